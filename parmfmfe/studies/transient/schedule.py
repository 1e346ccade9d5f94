"""When time steps end, and when the case's formulas in t jump or bend."""

import numpy as np

from parmfmfe.case.model import Case, Field, Formula, Time
from parmfmfe.formulas.expression import Expression, evaluate
from parmfmfe.formulas.tree import apply, operands_first

# Two times that differ by less than this share are the same but for round-off.
SAME_TIME = 1e-12
# A search for a break looks at this many times at once.
_SAMPLES = 65


def step_end(time: Time, step: int) -> float:
    """Return the time at which a step ends. The first is step 1."""
    if step == time.steps:
        return time.end
    if time.ends:
        return time.ends[step - 1] if step else 0.0
    if time.growth == 1:
        return time.end * step / time.steps
    logarithm = np.log(time.growth)
    return float(time.end * np.expm1(step * logarithm) / np.expm1(time.steps * logarithm))


def driving_formulas(case: Case) -> dict[str, Expression]:
    """Return the formulas that drive the flow, the only ones that may hold t, under names fit for a message."""
    fields: dict[str, Field | None] = {"the source": case.medium.source, "the exact solution": case.exact}
    for region in case.regions:
        fields[f'the source of region "{region.name}"'] = region.medium.source
    for boundary in case.boundaries:
        fields[f'the {case.pressure_word} of boundary "{boundary.name}"'] = boundary.pressure
        fields[f'the flux of boundary "{boundary.name}"'] = boundary.flux
    for well in case.wells:
        fields[f'the {case.pressure_word} of well "{well.name}"'] = well.pressure
        fields[f'the rate of well "{well.name}"'] = well.rate
    return {name: field.expression for name, field in fields.items() if isinstance(field, Formula)}


def _switch(node: Expression) -> Expression | None:
    """Return an expression that is constant for as long as the node's own operation is smooth."""
    match node.operation:
        case "less" | "less_equal" | "floor":
            return node
        case "mod":
            return apply("floor", apply("divide", *node.operands))
        case "minimum" | "maximum":
            return apply("less", *node.operands)
        case "abs":
            return apply("less", *node.operands, 0)
    return None


class Breaks:
    """The times at which a formula switches from one smooth piece to another, such as when a pump stops."""

    def __init__(self, case: Case) -> None:
        switches = map(_switch, operands_first(driving_formulas(case).values()))
        self._switches = [switch for switch in switches if switch is not None and switch.variables == {"t"}]

    def _changed(self, times: np.ndarray) -> np.ndarray:
        """Mark the times at which some switch stands otherwise than at the first."""
        values = np.nan_to_num(np.reshape(evaluate(self._switches, {"t": times}), (-1, len(times))))
        return (values != values[:, :1]).any(axis=0)

    def is_at(self, time: float) -> bool:
        return bool(self._changed(time * np.array([1 - SAME_TIME, 1 + SAME_TIME])).any())

    def before(self, time: float) -> float:
        """Return the time at which to read the formulas for a step that ends at `time`."""
        return time * (1 - SAME_TIME) if self.is_at(time) else time

    def between(self, start: float, end: float, most: int) -> list[float]:
        """Return the first `most` breaks that lie strictly between two times."""
        found: list[float] = []
        low = max(start * (1 + SAME_TIME), end * SAME_TIME)
        while len(found) < most and (time := self._first(low, end * (1 - SAME_TIME))) is not None:
            found.append(time)
            low = time * (1 + SAME_TIME)
        return found

    def _first(self, low: float, high: float) -> float | None:
        found = None
        while high - low > 1e-3 * SAME_TIME * high:
            times = np.linspace(low, high, _SAMPLES)
            index = int(self._changed(times).argmax())
            if index == 0:
                break
            low, high = times[index - 1 : index + 1].tolist()
            found = high
        return found
