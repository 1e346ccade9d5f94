"""The model that is solved is the one that was given, or the user is told."""

import h5py
import numpy as np
import pytest

import parmfmfe
from parmfmfe.case.load import load_case
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from parmfmfe.studies.check import check_case
from tests.support.cases import LEFT_TO_RIGHT, as_meshio, rough_grid, summary
from tests.support.shared import shared_path
from tests.support.transient import run
from tests.support.transport import solve


def test_a_side_stays_where_it_was_when_its_cells_are_dead(any_comm):
    points, cells = rough_grid((2, 2), roughness=0)
    case = {
        "mesh": {"file": as_meshio(points, cells[:3])},
        "medium": {"permeability": {"values": np.array([1.0, 0, 1])}},
    }
    found = solve(any_comm, case | {"boundary": LEFT_TO_RIGHT}).summary
    assert found["boundary_flux"] == {"xmin": 0, "xmax": 0}
    assert "nothing crosses it" in found["warnings"][0]


@pytest.mark.parametrize("cycles", [0.3, 1, 2, 20])
@pytest.mark.parametrize("kind", ["wells", "sources", "outflow"])
def test_a_rate_that_varies_within_a_step_moves_its_true_volume(kind, cycles):
    rate = f"1 + cos(2*pi*{cycles}*t)"
    case = {
        "mesh": {"cells": [2, 2]},
        "medium": {"permeability": 1, "storage": 1},
        "time": {"end": 2, "steps": 2, "initial": 0},
    }
    if kind == "sources":
        case["medium"]["source"] = f"where(x < 0.5, 2 * ({rate}), 0)"
    case |= {
        "wells": {"well": {"w": {"at": [0.3, 0.3], "radius": 1e-3, "rate": rate}}},
        "outflow": {"boundary": {"xmin": {"flux": rate}}},
    }.get(kind, {})
    found = summary(**case)
    exact = 2 + np.sin(4 * np.pi * cycles) / (2 * np.pi * cycles)
    assert found["total_volume"][kind] == pytest.approx(exact, rel=1e-8)
    assert abs(found["total_volume"]["storage"]) == pytest.approx(exact, rel=1e-8)
    assert found["total_rate"][kind] == pytest.approx(1 + np.cos(4 * np.pi * cycles))
    assert any("too fast" in text for text in found["warnings"]) == (cycles == 20)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("where(hypot(x - 50, y - 50) < 1, 1, 0)", "zero at every point"),
        ("exp(-hypot(x - 50, y - 50)^2)", "more points"),
        ("sin(x / 20)", None),
    ],
)
def test_a_source_that_the_samples_miss_gets_a_warning(source, words):
    mesh = {"cells": [10, 10], "size": [100, 100]}
    found = summary(mesh=mesh, medium={"permeability": 1, "source": source}, boundary={"xmin": {"pressure": 0}})
    assert [words in text for text in found["warnings"]] == [True] * bool(words)


def test_a_flux_that_the_samples_miss_gets_a_warning():
    boundary = {"xmin": {"pressure": 0}, "xmax": {"flux": "where(abs(y - 0.5) < 0.001, -1, 0)"}}
    assert (
        "zero at every point"
        in summary(mesh={"cells": [2, 2]}, medium={"permeability": 1}, boundary=boundary)["warnings"][0]
    )


def test_a_steady_probe_keeps_to_the_maximum_principle_and_says_so():
    found = parmfmfe.solve(shared_path("cases/steady-overshoot/case.toml")).summary
    assert found["probes"]["a"]["pressure"] == 1 and "cut off" in found["warnings"][0]


def test_a_pressure_that_is_cut_off_in_python_gets_a_warning():
    case = {
        "mesh": {"cells": [5, 1]},
        "medium": {"permeability": 1, "storage": 1},
        "boundary": {"xmin": {"pressure": 1}},
    }
    result = parmfmfe.solve(case | {"time": {"end": 1e-4, "steps": 5, "initial": 0}})
    assert result.summary["warnings"] == []
    assert result.pressure([[0.1, 0.5], [0.15, 0.5]]).min() == 0
    assert "cut off" in result.summary["warnings"][0]


def test_the_file_holds_the_permeability_that_was_solved_with(tmp_path):
    value = [1.0]
    result = parmfmfe.solve(
        {
            "mesh": {"cells": [2, 2]},
            "medium": {"permeability": lambda x: value[0] + 0 * x[:, 0]},
            "boundary": LEFT_TO_RIGHT,
        }
    )
    value[0] = 50.0
    result.write(tmp_path)
    with h5py.File(tmp_path / "solution.vtkhdf") as file:
        assert (file["VTKHDF/CellData/permeability"][:] == 1).all()


@pytest.mark.parametrize(("key", "unit"), [("permeability", 1), ("permeability", 1e-15), ("source", 1e-8)])
@pytest.mark.parametrize("marker", [1e30, 1e33])
def test_a_marker_in_an_active_cell_is_refused(key, unit, marker):
    medium = {"permeability": 1} | {key: unit * np.array([1, 2, marker, 3])}
    with pytest.raises(parmfmfe.ParmfmfeError, match=r"cell 3 at .* marker for missing data"):
        summary(mesh={"cells": [2, 2]}, medium=medium, boundary=LEFT_TO_RIGHT)


def test_resuming_refuses_a_region_that_moved_before_its_source_began(tmp_path):
    case = {
        "mesh": {"cells": [4, 1]},
        "medium": {"permeability": 1, "storage": 1},
        "region": {"pond": {"where": "x < 0.25", "source": "t"}},
        "time": {"end": 1, "steps": 2, "initial": 0},
    }
    run(case, folder=tmp_path)
    with pytest.raises(parmfmfe.ParmfmfeError, match="the regions of the sources"):
        run(case, "region.pond.where='x > 0.75'", folder=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"medium": {"permeability": 1}, "transport": {"time_of_flight": True}}, "no porosity"),
        ({"medium": {"porosity": 0.2}}, "no permeability"),
        (
            {
                "medium": {"permeability": 1, "storage": 1, "source": "sqrt(1 - t)"},
                "time": {"end": 2, "steps": 4, "initial": 0},
            },
            "finite",
        ),
    ],
)
def test_check_refuses_what_the_solve_would(tables, words):
    with pytest.raises(parmfmfe.ParmfmfeError, match=words):
        check_case(Communicator(), load_case({"mesh": {"cells": [2, 2]}} | tables), Progress())
