"""The nodes of VTK's Lagrange quadrilaterals and hexahedra."""

from functools import cache

import numpy as np

from parmfmfe.element.quadrature import lattice

CELL_TYPES = {2: 70, 3: 72}

# VTK lists the nodes corner by corner, then edge by edge, face by face, and last the interior. Along each axis, such a
# part lies at the near end (0), at the far end (1), or between them (-).
_PARTS = {
    2: "00 10 11 01  -0 1- -1 0-  --",
    3: "000 100 110 010 001 101 111 011  -00 1-0 -10 0-0 -01 1-1 -11 0-1 00- 10- 11- 01-  0-- 1-- -0- -1- --0 --1  ---",
}


def lagrange_points(degree: int, dimension: int) -> np.ndarray:
    """Return the equally spaced nodes of the reference cell, ((degree + 1)^d, d), x fastest."""
    return lattice(np.linspace(0, 1, degree + 1), dimension)


@cache
def vtk_order(degree: int, dimension: int, mirrored: bool) -> np.ndarray:
    """Return the index in `lagrange_points` of each of VTK's nodes, for the cell as it is or mirrored along x."""
    steps = lattice(np.arange(degree + 1), dimension)
    ends = np.select([steps == 0, steps == degree], ["0", "1"], "-")
    parts = _PARTS[dimension].split()
    order = np.argsort([parts.index("".join(node)) for node in ends], kind="stable")
    return order + degree - 2 * steps[order, 0] if mirrored else order
