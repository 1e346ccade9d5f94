"""Step functions of t, as one operation of an expression however many steps they have."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from parmfmfe.formulas.tree import Expression, apply, operands_first, variable

# A formula with fewer switches than this is evaluated as it is written.
_WORTH_A_TABLE = 8


@dataclass(frozen=True, eq=False)
class Steps:
    """times: (n,), ascending. values: (2n + 1,), before the first time, at it, after it, at the second, and so on."""

    times: Any
    values: Any

    def __call__(self, time: Any) -> Any:
        return self.values[self.times.searchsorted(time) + self.times.searchsorted(time, "right")]


# By the name of their operation, which is a digest of their numbers.
STEPS: dict[str, Steps] = {}


def _as_expression(steps: Steps) -> Expression:
    name = "steps " + hashlib.sha256(steps.times.tobytes() + steps.values.tobytes()).hexdigest()
    STEPS[name] = steps
    return apply(name, variable("t"))


def step_function(times: Sequence[float], values: Sequence[float], before: float) -> Expression:
    """Return the function that takes each value from its time until the next."""
    import numpy as np

    levels = np.r_[before, values].astype(float)
    changes = np.diff(levels) != 0
    return _as_expression(Steps(np.array(times, float)[changes], np.r_[before, levels[1:][changes].repeat(2)]))


def threshold(node: Expression) -> float | None:
    """Return the time at which a comparison of a multiple of t with a number changes, or None for any other node."""
    if node.operation not in ("less", "less_equal") or node.variables != {"t"}:
        return None
    side, other = sorted(node.operands, key=lambda operand: operand.constant is not None)
    if other.constant is None or side.operation == "variable":
        return other.constant
    kinds = [operand.operation for operand in side.operands]
    if (side.operation, *kinds) == ("multiply", "number", "variable"):
        return other.constant / (side.operands[0].constant or 1)
    if (side.operation, *kinds) == ("divide", "variable", "number"):
        return other.constant * (side.operands[1].constant or 1)
    return None


def with_tables(expressions: Sequence[Expression], values_at: Callable[[Expression, Any], Any]) -> list[Expression]:
    """Replace each long part that only switches at given times, such as a sum of rates by period, with a table.

    values_at: evaluates such a part at an array of times.
    """
    import numpy as np

    nodes = operands_first(expressions)
    switches = {node: time for node in nodes if (time := threshold(node)) is not None}
    if len(switches) < _WORTH_A_TABLE:
        return list(expressions)
    stepwise: set[Expression] = set()
    for node in nodes:
        if node in switches or (node.operation != "variable" and stepwise.issuperset(node.operands)):
            stepwise.add(node)
    largest = {*expressions, *(part for node in nodes if node not in stepwise for part in node.operands)} & stepwise
    rewritten: dict[Expression, Expression] = {}
    for node in nodes:
        times = np.unique(
            [switches[each] for each in operands_first([node]) if each in switches] if node in largest else []
        )
        if len(times) >= _WORTH_A_TABLE:
            samples = np.interp(np.arange(-1, 2 * len(times)) / 2, np.arange(len(times)), times, -np.inf, np.inf)
            rewritten[node] = _as_expression(Steps(times, values_at(node, samples)))
        elif node in stepwise or not node.operands:
            rewritten[node] = node
        else:
            rewritten[node] = apply(node.operation, *(rewritten[operand] for operand in node.operands))
    return [rewritten[expression] for expression in expressions]
