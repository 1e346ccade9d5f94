"""The Neumann condition, a given normal velocity. In a mixed method it is the essential one."""

from parmfmfe.case.conditions.kind import ConditionKind, Terms, Values
from parmfmfe.case.form import Form
from parmfmfe.formulas.units import VELOCITY


def _read(values: Values, form: Form) -> Terms:
    return {"flux": values.data("flux", VELOCITY)}


NEUMANN = ConditionKind(lambda form: {"flux": "through the boundary"}, _read)
