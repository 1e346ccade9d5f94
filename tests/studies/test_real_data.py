"""Public rock and meshes, against values from a separate implementation and from mathematics."""

import numpy as np
import pytest

import parmfmfe
from tests.support.cases import LINEAR, TENSORS, summary
from tests.support.shared import shared_path

MILLIDARCY = 9.869233e-16
FOOT = 0.3048
SPE10 = [
    *((np.s_[84], "y", k, value) for k, value in enumerate([96.824444, 105.88792, 107.43768, 107.99179], 1)),
    *((np.s_[0], "x", k, value) for k, value in enumerate([22.492569, 23.444554, 23.560737, 23.586178], 1)),
    *((np.s_[35:51, :60, :30], "y", k, value) for k, value in enumerate([43.226825, 51.130133], 1)),
]


@pytest.mark.parametrize(("part", "along", "order", "expected"), SPE10)
def test_spe10_in_field_units(any_comm, common_path, part, along, order, expected):
    rock = {key: values[part] for key, values in np.load(shared_path("data/spe10/model2_permeability.npz")).items()}
    cells = rock["kx"].shape[::-1]
    feet = np.multiply(cells, [20, 10, 2][: len(cells)])
    fields = ", ".join(f'{{ file = "k.npz", key = "{key}", unit = "mD" }}' for key in ["kx", "kx", "kz"][: len(cells)])
    if any_comm.rank == 0:
        np.savez(common_path / "k.npz", **rock)
        (common_path / "spe10.toml").write_text(
            f"order = {order}\n[mesh]\ncells = {list(cells)}\nsize = {[f'{length} ft' for length in feet]}\n"
            f'[fluid]\nviscosity = "2 cP"\n[medium]\npermeability = [{fields}]\n'
            f'[boundary.{along}min]\npressure = "201 bar"\n[boundary.{along}max]\npressure = "200 bar"\n'
        )
    any_comm.barrier()
    result = parmfmfe.solve(common_path / "spe10.toml").summary
    length = feet["xy".index(along)] * FOOT
    effective = result["boundary_flux"][f"{along}max"] * 2e-3 * length**2 / (result["volume"] * 1e5)
    assert effective / MILLIDARCY == pytest.approx(expected, rel=1e-6)
    assert result["mass_balance"] < 1e-8


@pytest.mark.parametrize(("folder", "dimension"), [("quad", 2), ("hex", 3)])
@pytest.mark.parametrize("order", [2, 3])
def test_linear_pressure_is_exact_on_gmsh_meshes(folder, dimension, order):
    paths = [path for path in shared_path(f"data/meshes/{folder}").glob("*.msh") if path.stat().st_size < 200_000]
    assert paths
    for path in paths:
        medium, exact = {"permeability": TENSORS[dimension]}, {"pressure": LINEAR[dimension]}
        errors = summary(order=order, mesh={"file": path}, medium=medium, exact=exact)["errors"]
        assert errors["velocity"] < 1e-8, path.name
