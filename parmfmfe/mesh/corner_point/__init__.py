"""Eclipse grids and their rock, from a GRDECL file or a whole deck."""

from parmfmfe.mesh.corner_point.reader import read_eclipse

__all__ = ["read_eclipse"]
