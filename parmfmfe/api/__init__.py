"""The Python interface, which the top of the package exports."""

from parmfmfe.api.model import Model
from parmfmfe.api.result import Result
from parmfmfe.api.solving import solve
from parmfmfe.results.faces import FaceFluxes

__all__ = ["FaceFluxes", "Model", "Result", "solve"]
