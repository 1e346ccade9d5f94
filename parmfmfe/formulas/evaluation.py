"""Evaluate expression trees on arrays of points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from parmfmfe.formulas.steps import STEPS, with_tables
from parmfmfe.formulas.tree import EQUALITY_TOLERANCE, TESTS, Expression, apply, operands_first

_LARGEST_MULTIPLIED_POWER = 32


@dataclass(frozen=True)
class _Plan:
    """Expressions compiled to a straight-line program over numbered registers.

    constants: (registers,), the initial value of each. inputs: each variable's register and name.
    steps: a function, its operands' registers, its result's, and the registers that are dead afterwards.
    """

    constants: list[float | None]
    inputs: list[tuple[int, str]]
    steps: list[tuple[Callable[..., Any], list[int], int, list[int]]]
    outputs: list[int]


def evaluate(
    expressions: Sequence[Expression], values: Mapping[str, Any], faster: Mapping[str, Callable[..., Any]] | None = None
) -> list[Any]:
    """Return each expression's value, computing whatever they share once.

    values: an array or a float for each variable, which broadcast together.
    faster: functions to use in place of NumPy's of the same name.
    A result has the broadcast shape of the variables that it holds, so a constant is a float. It may be one of
    `values` or another result, so do not write into it. Where it is undefined it is NaN or infinite, with no warning.
    """
    return _run(_plan(tuple(expressions), tuple((faster or {}).items())), values)


def _run(plan: _Plan, values: Mapping[str, Any]) -> list[Any]:
    import numpy as np

    registers: list[Any] = list(plan.constants)
    for register, name in plan.inputs:
        registers[register] = np.asarray(values[name], dtype=np.float64)[()]
    with np.errstate(all="ignore"):
        for function, operands, result, finished in plan.steps:
            registers[result] = function(*[registers[operand] for operand in operands])
            for register in finished:
                registers[register] = None
    return [registers[register] for register in plan.outputs]


@lru_cache(maxsize=64)
def _plan(expressions: tuple[Expression, ...], faster: tuple[tuple[str, Callable[..., Any]], ...]) -> _Plan:
    return _compile(with_tables(expressions, lambda part, times: _run(_compile([part], ()), {"t": times})[0]), faster)


def _compile(expressions: Sequence[Expression], faster: tuple[tuple[str, Callable[..., Any]], ...]) -> _Plan:
    roots = _without_small_powers(expressions)
    nodes = operands_first(roots)
    register = {node: index for index, node in enumerate(nodes)}
    last_reader = {operand: node for node in nodes for operand in node.operands}
    kept = set(roots)
    steps = [
        (
            dict(faster).get(node.operation) or _function(node.operation),
            [register[operand] for operand in node.operands],
            register[node],
            [register[operand] for operand in node.operands if last_reader[operand] is node and operand not in kept],
        )
        for node in nodes
        if node.operands
    ]
    inputs = [(register[node], min(node.variables)) for node in nodes if node.operation == "variable"]
    return _Plan([node.constant for node in nodes], inputs, steps, [register[root] for root in roots])


def _without_small_powers(expressions: Sequence[Expression]) -> list[Expression]:
    """Rewrite small whole powers as products, and the half as a root, which are many times faster than `pow`."""
    rewritten: dict[Expression, Expression] = {}
    for node in operands_first(expressions):
        operands = [rewritten[operand] for operand in node.operands]
        exponent = operands[1].constant if node.operation == "power" else None
        if exponent is not None and exponent.is_integer() and abs(exponent) <= _LARGEST_MULTIPLIED_POWER:
            product = _product(operands[0], int(abs(exponent)))
            rewritten[node] = product if exponent > 0 else 1 / product
        elif exponent == 0.5:
            rewritten[node] = apply("sqrt", operands[0])
        else:
            rewritten[node] = apply(node.operation, *operands) if operands else node
    return [rewritten[expression] for expression in expressions]


def _product(base: Expression, exponent: int) -> Expression:
    if exponent == 1:
        return base
    if exponent % 2:
        return _product(base, exponent - 1) * base
    half = _product(base, exponent // 2)
    return half * half


def _function(operation: str) -> Callable[..., Any]:
    import numpy as np

    if operation in STEPS:
        return STEPS[operation]
    function = getattr(np, operation)
    if operation == "equal":
        return lambda a, b: 1.0 * (np.abs(a - b) / EQUALITY_TOLERANCE <= np.maximum(np.abs(a), np.abs(b)))
    if operation in TESTS:
        return lambda *operands: function(*operands).astype(np.float64)
    if operation == "where":
        return lambda test, a, b: np.where(test != 0, a, b)[()]
    return function
