"""Darcy flow by the higher-order multipoint flux mixed finite element method.

    import parmfmfe
    result = parmfmfe.solve("example2")
    print(result.summary["errors"], result.velocity([0.5, 0.5, 0.5]))

The names in `__all__` are the whole public interface. The subpackages may change with any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from parmfmfe.errors import ParmfmfeError
from parmfmfe.version import VERSION as __version__

if TYPE_CHECKING:
    from parmfmfe.api import FaceFluxes, Model, Result, solve

__all__ = ["FaceFluxes", "Model", "ParmfmfeError", "Result", "__version__", "solve"]


def __getattr__(name: str) -> Any:
    # The solver's libraries take a second to load, which `parmfmfe --help` should not wait for.
    if name in __all__:
        return getattr(import_module("parmfmfe.api"), name)
    raise AttributeError(f"module 'parmfmfe' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
