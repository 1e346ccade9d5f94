"""Terms that are added to the pressure operator. To add one, write its file and give it a row in COUPLINGS."""

from collections.abc import Callable

from parmfmfe.case.model import Case
from parmfmfe.discretisation.couplings.base import Coupling
from parmfmfe.discretisation.couplings.exchanges import couple_exchanges
from parmfmfe.discretisation.couplings.links import couple_links
from parmfmfe.discretisation.couplings.unconfined_wells import couple_unconfined_wells
from parmfmfe.discretisation.couplings.wells import couple_wells
from parmfmfe.discretisation.grid import Grid
from parmfmfe.model.rock import Rock

# Each function is collective, and returns None if the case has no such term.
COUPLINGS: dict[str, Callable[[Case, Grid, Rock], Coupling | None]] = {
    "wells": lambda *given: couple_unconfined_wells(*given) or couple_wells(*given),
    "links": couple_links,
    "exchanges": couple_exchanges,
}
