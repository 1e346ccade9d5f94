"""An Eclipse deck as a case: its grid as a simulator connects it, one fluid, and the wells of one date."""

from parmfmfe.importers.eclipse.model import has_wells, read_model

__all__ = ["has_wells", "read_model"]
