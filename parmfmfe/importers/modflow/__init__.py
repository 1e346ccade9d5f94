"""A MODFLOW 6 simulation becomes a case. FloPy is imported only when one is read."""

from parmfmfe.importers.modflow.reader import read_model

__all__ = ["read_model"]
