"""Immutable expression trees, in which equal subexpressions are one object.

Sharing makes equality and hashing those of identity, and keeps derivatives in proportion to their formula.
A long sum is a deep tree, so nothing that walks one may recurse.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

# Coordinates carry round-off, so "x == 0.3" has to allow for it.
EQUALITY_TOLERANCE = 1e-13

_ELEMENTARY = ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh", "hypot", "floor")
_INVERSE = ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
# Each operation on constants. Operations have NumPy's names, and truth is 0.0 or 1.0.
_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "power": math.pow,
    "mod": operator.mod,
    "abs": abs,
    "minimum": min,
    "maximum": max,
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": lambda a, b: math.isclose(a, b, rel_tol=EQUALITY_TOLERANCE),
    "logical_and": lambda a, b: bool(a and b),
    "logical_or": lambda a, b: bool(a or b),
    "logical_not": operator.not_,
    **{name: getattr(math, name) for name in _ELEMENTARY},
    **{"arc" + name: getattr(math, "a" + name) for name in _INVERSE},
}
TESTS = frozenset({"less", "less_equal", "equal", "logical_and", "logical_or", "logical_not"})
_JUMPS = TESTS | {"where", "floor", "mod"}


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A number, a variable, or an operation on other expressions. Build one with `number`, `variable` or `apply`.

    operation: "number", "variable", or the name of a NumPy function.
    constant: the value of a number, else None. Whatever holds no variable is folded into a number.
    has_jumps: it holds a test, `where`, `floor` or `%`, and so may be discontinuous.
    """

    operation: str
    operands: tuple[Expression, ...]
    constant: float | None
    variables: frozenset[str]
    has_jumps: bool

    def __add__(self, other: Expression | float) -> Expression:
        return apply("add", self, other)

    def __radd__(self, other: float) -> Expression:
        return apply("add", other, self)

    def __sub__(self, other: Expression | float) -> Expression:
        return apply("subtract", self, other)

    def __rsub__(self, other: float) -> Expression:
        return apply("subtract", other, self)

    def __mul__(self, other: Expression | float) -> Expression:
        return apply("multiply", self, other)

    def __rmul__(self, other: float) -> Expression:
        return apply("multiply", other, self)

    def __truediv__(self, other: Expression | float) -> Expression:
        return apply("divide", self, other)

    def __rtruediv__(self, other: float) -> Expression:
        return apply("divide", other, self)

    def __neg__(self) -> Expression:
        return apply("negative", self)

    def __repr__(self) -> str:
        return f"Expression({self._steps()})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_steps, (self._steps(),)

    def _steps(self) -> list[_Step]:
        """Return the tree as a flat list, in which operands are positions."""
        nodes = operands_first([self])
        position = {node: index for index, node in enumerate(nodes)}
        return [
            (
                node.operation,
                [position[operand] for operand in node.operands],
                min(node.variables) if node.operation == "variable" else node.constant,
            )
            for node in nodes
        ]


_Step = tuple[str, list[int], Any]
_LIVE: WeakValueDictionary[tuple[Any, ...], Expression] = WeakValueDictionary()


def number(value: float) -> Expression:
    """Return a constant."""
    value = float(value) + 0.0  # -0.0 and 0.0 are one key, so they must be one value
    return _LIVE.setdefault(("number", value), Expression("number", (), value, frozenset(), False))


def variable(name: str) -> Expression:
    """Return a variable."""
    return _LIVE.setdefault(("variable", name), Expression("variable", (), None, frozenset({name}), False))


def apply(operation: str, *arguments: Expression | float) -> Expression:
    """Return an operation on its arguments, with constants folded. An undefined constant becomes NaN."""
    operands = tuple(argument if isinstance(argument, Expression) else number(argument) for argument in arguments)
    simpler = _fold(operation, operands)
    if simpler is not None:
        return simpler
    variables = frozenset().union(*(operand.variables for operand in operands))
    has_jumps = operation in _JUMPS or any(operand.has_jumps for operand in operands)
    # A key that held the operands themselves would free a deep tree recursively.
    identities = [id(operand) for operand in operands]
    key = (operation, *(sorted(identities) if operation in ("add", "multiply") else identities))
    return _LIVE.setdefault(key, Expression(operation, operands, None, variables, has_jumps))


def operands_first(roots: Iterable[Expression]) -> list[Expression]:
    """Return the distinct subexpressions in topological order: each once, after all of its operands."""
    done: dict[Expression, None] = {}
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            done[node] = None
        elif node not in done:
            stack.append((node, True))
            stack.extend((operand, False) for operand in reversed(node.operands))
    return list(done)


def _from_steps(steps: list[_Step]) -> Expression:
    nodes: list[Expression] = []
    for operation, positions, leaf in steps:
        if positions:
            nodes.append(apply(operation, *(nodes[position] for position in positions)))
        else:
            nodes.append(variable(leaf) if operation == "variable" else number(leaf))
    return nodes[-1]


def _fold(operation: str, operands: tuple[Expression, ...]) -> Expression | None:
    """Return a simpler form of an operation, or None if it has none."""
    constants = [operand.constant for operand in operands]
    first, last = operands[0], operands[-1]
    if operation == "where":
        if first.constant is None:
            return last if operands[1] is last else None
        return first if math.isnan(first.constant) else operands[1] if first.constant else last
    known = [constant for constant in constants if constant is not None]
    if any(map(math.isnan, known)):
        return number(math.nan)
    if len(known) == len(constants):
        try:
            return number(_ON_CONSTANTS[operation](*known))
        except (ArithmeticError, ValueError):
            return number(math.nan)
    match (operation, *constants):
        case ("add", 0, _) | ("multiply", 1, _):
            return last
        case ("add" | "subtract", _, 0) | ("divide" | "power", _, 1) | ("multiply" | "divide", 0, _):
            return first
        case ("subtract", 0, _):
            return -last
        case ("power", _, 0):
            return number(1)
        case ("negative", _):
            return -1.0 * first
        case ("multiply", None, float()):
            return last * first
        case ("multiply", float(), None) if last.operation == "multiply" and last.operands[0].constant is not None:
            return (first * last.operands[0]) * last.operands[1]
    return _move_sign(operation, first, last)


def _move_sign(operation: str, a: Expression, b: Expression) -> Expression | None:
    """Hoist a negation out of a product, so that an enclosing sum becomes a difference. The result is the same bits."""
    negated_a, negated_b = (x.operation == "multiply" and x.operands[0].constant == -1 for x in (a, b))
    match operation:
        case "add" if negated_b:
            return a - -b
        case "add" if negated_a:
            return b - -a
        case "subtract" if negated_b:
            return a + -b
        case "multiply" if negated_a:
            return -(-a * b)
        case "multiply" if negated_b:
            return -(a * -b)
    return None
