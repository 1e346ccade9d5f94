"""Two-point flux, against its transmissibilities worked out by hand."""

import numpy as np
import pytest

from tests.support.cases import LEFT_TO_RIGHT, summary


@pytest.mark.parametrize("dimension", [2, 3])
def test_half_cells_add_in_series(dimension):
    axes = [[0, 1, 3, 7], [0, 1, 2], [0, 1]][:dimension]
    medium = {"permeability": np.tile([1.0, 10, 100], 2)}
    result = summary(scheme="two-point", mesh={"axes": axes}, medium=medium, boundary=LEFT_TO_RIGHT)
    assert (result["scheme"], result["order"]) == ("two-point", 1)
    assert result["boundary_flux"]["xmax"] == pytest.approx(2 / (1 / 1 + 2 / 10 + 4 / 100))


def test_a_sheared_grid_has_the_schemes_own_error():
    """A . d / |d|^2 is 2 for each half of a unit cell, however it is sheared along x, so no flow crosses the rows."""
    mesh = {"cells": [3, 3], "size": [3, 3], "map": ["x + y", "y"]}
    result = summary(scheme="two-point", mesh=mesh, medium={"permeability": 1}, boundary=LEFT_TO_RIGHT)
    assert result["boundary_flux"]["xmax"] == pytest.approx(1)
