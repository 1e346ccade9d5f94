"""The Python interface, which the top of the package exports."""

from parmfmfe.api.result import Result
from parmfmfe.api.solving import solve
from parmfmfe.results.faces import FaceFluxes

__all__ = ["FaceFluxes", "Result", "solve"]
