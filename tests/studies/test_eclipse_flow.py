"""Flow on Eclipse grids: along dipping layers, past pinch-outs and sealed faults, and on every public sample."""

import numpy as np
import pytest

from parmfmfe.mesh.corner_point import reader
from tests.support.decks import BLOCKS, MILLIDARCY, catalogue, corner_depths, corner_point, keyword, section
from tests.support.shared import shared_path
from tests.support.transient import run

# Three layers in a box of 600 x 1 x 6. The middle one thins to nothing at x = 200, and comes back at x = 400.
X = np.linspace(0, 600, 13)
HALF_THICKNESS = np.maximum(abs(X - 300) - 100, 0) / 200
LENSES = section(X, [0 * X, 3 - HALF_THICKNESS, 3 + HALF_THICKNESS, 0 * X + 6])


def solve(path, axis="x", pressures=(1, 0), faults="refused", **tables):
    """Return the summary for a fluid of unit viscosity, driven between two opposite sides."""
    sides = {f"{axis}{end}": {"pressure": value} for end, value in zip(("min", "max"), pressures, strict=True)}
    case = {"mesh": {"file": str(path), "faults": faults}, "fluid": {"viscosity": "1 Pa*s"}, "boundary": sides}
    return run(case | tables).summary


def outflow(path, axis="x", **options):
    """Return the flow in units of mD m Pa / (Pa s)."""
    return solve(path, axis, **options)["boundary_flux"][f"{axis}max"] / MILLIDARCY


@pytest.fixture
def deck(tmp_path):
    def write(text):
        path = tmp_path / "model.grdecl"
        path.write_text(text)
        return path

    return write


@pytest.mark.parametrize("form", ["corners", "blocks"])
@pytest.mark.parametrize("vertical", [1, 0])
def test_a_dipping_slab_conducts_permx_along_its_layers(deck, form, vertical):
    dip, x = np.radians(10), np.linspace(0, 40, 5)
    grids = {
        "corners": section(x, np.array([[0], [2], [4]]) + np.tan(dip) * x),
        "blocks": "DIMENS\n4 1 2 /\nDX\n8*10 /\nDY\n8*1 /\nDZ\n8*2 /\n" + keyword("TOPS", np.tan(dip) * (x[1:] - 5)),
    }
    # The pressure falls by 1 for each metre down the dip.
    pressure = f"{np.sin(dip)} * z - {np.cos(dip)} * x"
    flow = outflow(deck(grids[form] + f"PERMX\n8*100 /\nPERMZ\n8*{vertical} /\n"), pressures=2 * [pressure])
    assert flow == pytest.approx(100 * 4 * np.cos(dip), rel=1e-6)


@pytest.mark.parametrize("refine", [0, 1])
def test_the_permeability_follows_layers_that_fan_out(deck, refine):
    """Without PERMZ each streamline keeps to its own sloping surface. One tensor for the cell would choke the flow."""
    path = deck(section([0, 10], [[0, -1], [2, 3]]) + "PERMX\n100 /\nPERMZ\n0 /\n")
    flow = outflow(path, mesh={"file": str(path), "refine": refine}, order=3)
    # A tube of slope s has the width 10 (1 + x / 10) ds, and conducts 100 / (1 + s^2) along x.
    assert flow == pytest.approx(100 * 2 * np.arctan(0.1) / np.log(2), rel=1e-3)


def test_a_region_replaces_the_layers_permeability(deck):
    region = {"left": {"where": "x < 10", "permeability": "50 mD"}}
    flow = outflow(deck(BLOCKS + "PERMX\n12*100 /\nPERMZ\n12*1 /\n"), region=region)
    assert flow == pytest.approx(40 * 10 / (10 / 50 + 20 / 100))


@pytest.mark.parametrize(("axis", "expected"), [("x", 100 * 6 / 600), ("z", 100 * 600 / 6)])
def test_pinch_outs_leave_darcys_law_exact_in_uniform_rock(deck, axis, expected):
    assert outflow(deck(LENSES + "PERMX\n36*100 /\n"), axis) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("axis", ["x", "z"])
@pytest.mark.parametrize("lens", [1000, 0.001])
def test_the_flow_does_not_depend_on_the_padding(deck, monkeypatch, axis, lens):
    path = deck(LENSES + f"PERMX\n12*1 12*{lens} 12*1 /\n")
    flow = outflow(path, axis)
    monkeypatch.setattr(reader, "PADDING", reader.PADDING / 10)
    thinner = outflow(path, axis)
    assert thinner != flow
    assert thinner == pytest.approx(flow, rel=2e-3)


def test_nothing_crosses_a_sealed_fault(deck):
    depths = corner_depths(np.broadcast_to(np.arange(3)[:, None, None], (3, 3, 3)))
    depths[..., 2:] += 0.5
    path = deck(corner_point([0, 1, 2], [[0], [1], [2]], depths) + "PERMX\n8*100 /\n")
    assert outflow(path, "x", faults="sealed") == pytest.approx(0, abs=1e-7)
    assert outflow(path, "y", faults="sealed") == pytest.approx(100 * 2 * 2 / 2)


def test_a_layer_without_permeability_is_left_out(deck):
    summary = solve(deck(BLOCKS + "PERMX\n6*0 6*100 /\n"))
    assert summary["boundary_flux"]["xmax"] / MILLIDARCY == pytest.approx(100 * 40 * 5 / 30)
    assert summary["cells"] == 6


@pytest.mark.parametrize(
    ("stem", "tolerance"), [("data/spe10/model1/SPE10_MODEL1", 1e-6), ("data/grdecl/spe9/SPE9", 0.02)]
)
def test_block_centred_and_corner_point_forms_agree(stem, tolerance):
    blocks, corners = (outflow(shared_path(f"{stem}{form}.DATA")) for form in ("", "_CP"))
    assert blocks == pytest.approx(corners, rel=tolerance)


@pytest.mark.parametrize("sample", catalogue(), ids=lambda sample: sample.name)
def test_sample_solves(sample):
    # A pressure that varies over all sides drives a flow in every fault block.
    summary = run(
        {
            "mesh": {"file": str(shared_path(sample.path)), "faults": "sealed" if sample.faulted else "refused"},
            "fluid": {"viscosity": "1 cP"},
            "medium": {} if "PERMX" in sample.keywords else {"permeability": "100 mD"},
            "boundary": {side: {"pressure": "x + y + z"} for side in ("xmin", "xmax", "top", "bottom")},
        }
    ).summary
    assert summary["volume"] == pytest.approx(sample.volume, rel=1e-3)
    assert summary["solver"]["converged"]
    assert 0 < summary["solver"]["iterations"] < 500
    assert summary["mass_balance"] < 1e-8


@pytest.mark.parametrize("name", ["k.npy", "k.inc"])
def test_a_field_needs_no_value_in_inactive_cells(deck, tmp_path, name):
    np.save(tmp_path / "k.npy", [np.nan] * 6 + [100] * 6)
    (tmp_path / "k.inc").write_text("PERMX\n3* NaN NaN NaN\n6*100 /\n")
    medium = {"permeability": {"file": str(tmp_path / name), "unit": "mD"}}
    assert outflow(deck(BLOCKS + "ACTNUM\n6*0 6*1 /\n"), medium=medium) == pytest.approx(100 * 40 * 5 / 30)
