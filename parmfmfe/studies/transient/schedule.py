"""When time steps end, and when the case's formulas in t jump or bend."""

import numpy as np

from parmfmfe.case.model import Case, Exchange, Field, Formula
from parmfmfe.formulas.expression import Expression, evaluate
from parmfmfe.formulas.steps import STEPS, threshold
from parmfmfe.formulas.tree import apply, operands_first

# Two times that differ by less than this share are the same but for round-off.
SAME_TIME = 1e-12
# A search for a break looks at this many times at once.
_SAMPLES = 65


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
    for each in case.exchanges:
        for key, field in each.values.items() if isinstance(each, Exchange) else ():
            fields[f'the {key} of {each.kind} "{each.name}"'] = field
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
        nodes = operands_first(driving_formulas(case).values())
        known = {node: [time] for node in nodes if (time := threshold(node)) is not None}
        known |= {node: STEPS[node.operation].times for node in nodes if node.operation in STEPS}
        self._known = np.unique(np.concatenate([np.empty(0), *known.values()]))
        switches = (_switch(node) for node in nodes if node not in known)
        self._switches = [switch for switch in switches if switch is not None and switch.variables == {"t"}]

    def _known_within(self, low: float, high: float) -> np.ndarray:
        return self._known[slice(*self._known.searchsorted([low, high]))]

    def _changed(self, times: np.ndarray) -> np.ndarray:
        """Mark the times at which some switch stands otherwise than at the first."""
        values = np.nan_to_num(np.reshape(evaluate(self._switches, {"t": times}), (-1, len(times))))
        return (values != values[:, :1]).any(axis=0)

    def is_at(self, time: float) -> bool:
        around = time * np.array([1 - SAME_TIME, 1 + SAME_TIME])
        return bool(len(self._known_within(*around)) or (self._switches and self._changed(around).any()))

    def before(self, time: float) -> float:
        """Return the time at which to read the formulas for a step that ends at `time`."""
        return time * (1 - SAME_TIME) if self.is_at(time) else time

    def between(self, start: float, end: float, most: int) -> tuple[list[float], bool]:
        """Return the breaks that lie strictly between two times, and whether those are all.

        Those of tables and plain comparisons are known. The others are searched for, and left out if over `most`.
        """
        found: list[float] = []
        low, high = max(start * (1 + SAME_TIME), end * SAME_TIME), end * (1 - SAME_TIME)
        known = self._known_within(low, high)
        while self._switches and len(found) <= most and (time := self._first(low, high)) is not None:
            found.append(time)
            low = time * (1 + SAME_TIME)
        times = np.union1d(known, found if len(found) <= most else [])
        return times[np.diff(times, prepend=0) > SAME_TIME * times].tolist(), len(found) <= most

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
