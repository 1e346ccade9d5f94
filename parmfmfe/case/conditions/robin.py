"""The Robin condition, u.n = c (p - g): a leaky boundary of conductance c, with the pressure g beyond it."""

from parmfmfe.case.conditions.kind import ConditionKind, Terms, Values
from parmfmfe.case.form import Form


def _read(values: Values, form: Form) -> Terms:
    return {
        "conductance": values.coefficient("conductance", form.conductance),
        "pressure": values.data(form.pressure_key, form.pressure),
    }


ROBIN = ConditionKind(lambda form: {form.pressure_key: "beyond the boundary", "conductance": "of the boundary"}, _read)
