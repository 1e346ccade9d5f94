"""The Dirichlet condition, p = g. In a mixed method it is the natural one: it enters the right-hand side."""

from parmfmfe.case.conditions.kind import ConditionKind, Terms, Values
from parmfmfe.case.form import Form


def _read(values: Values, form: Form) -> Terms:
    return {"pressure": values.data(form.pressure_key, form.pressure)}


DIRICHLET = ConditionKind(lambda form: {form.pressure_key: "on the boundary"}, _read)
