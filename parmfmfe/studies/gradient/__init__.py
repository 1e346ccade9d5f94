"""The derivative of numbers in the summary by the logarithm of each cell's permeability, by the adjoint method."""

from parmfmfe.studies.gradient.adjoint import cell_gradient
from parmfmfe.studies.gradient.outputs import check_outputs

__all__ = ["cell_gradient", "check_outputs"]
