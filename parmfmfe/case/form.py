"""The two forms in which a case may state Darcy's law: pressure and permeability, or head and conductivity."""

from dataclasses import dataclass

from parmfmfe.formulas import units
from parmfmfe.formulas.units import Quantity


@dataclass(frozen=True)
class Form:
    """The two keys and four quantities by which the groundwater form differs from the pressure form."""

    pressure_key: str
    permeability_key: str
    pressure: Quantity
    permeability: Quantity
    storage: Quantity
    conductance: Quantity


PRESSURE_FORM = Form(
    "pressure", "permeability", units.PRESSURE, units.PERMEABILITY, units.COMPRESSIBILITY, units.CONDUCTANCE
)
GROUNDWATER_FORM = Form("head", "conductivity", units.HEAD, units.CONDUCTIVITY, units.SPECIFIC_STORAGE, units.FREQUENCY)
FORMS = (PRESSURE_FORM, GROUNDWATER_FORM)
