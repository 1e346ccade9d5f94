"""Symbolic derivatives, from which an exact pressure gives its velocity and its source."""

import math
from collections.abc import Callable

from parmfmfe.formulas.steps import STEPS
from parmfmfe.formulas.tree import TESTS, Expression, apply, number, operands_first

# f'(a), given a and f = f(a).
_SLOPES: dict[str, Callable[[Expression, Expression], Expression]] = {
    "abs": lambda a, f: apply("where", apply("less", a, 0), -1, 1),
    "sqrt": lambda a, f: 0.5 / f,
    "exp": lambda a, f: f,
    "log": lambda a, f: 1 / a,
    "log10": lambda a, f: (1 / math.log(10)) / a,
    "sin": lambda a, f: apply("cos", a),
    "cos": lambda a, f: -apply("sin", a),
    "tan": lambda a, f: 1 + f * f,
    "sinh": lambda a, f: apply("cosh", a),
    "cosh": lambda a, f: apply("sinh", a),
    "tanh": lambda a, f: 1 - f * f,
    "arcsin": lambda a, f: 1 / apply("sqrt", 1 - a * a),
    "arccos": lambda a, f: -1 / apply("sqrt", 1 - a * a),
    "arctan": lambda a, f: 1 / (1 + a * a),
    "arcsinh": lambda a, f: 1 / apply("sqrt", a * a + 1),
    "arccosh": lambda a, f: 1 / apply("sqrt", a * a - 1),
    "arctanh": lambda a, f: 1 / (1 - a * a),
}


def derivative(expression: Expression, name: str) -> Expression:
    """Return the partial derivative by the variable `name`. Kinks and jumps are differentiated piece by piece."""
    rates: dict[Expression, Expression] = {}
    for node in operands_first([expression]):
        if (
            name not in node.variables
            or node.operation in TESTS
            or node.operation == "floor"
            or node.operation in STEPS
        ):
            rates[node] = number(0)
        elif node.operation == "variable":
            rates[node] = number(1)
        else:
            rates[node] = _chain_rule(node, [rates[operand] for operand in node.operands])
    return rates[expression]


def _chain_rule(f: Expression, rates: list[Expression]) -> Expression:
    """Return the derivative of f(a) or f(a, b), given the derivatives da and db of its operands."""
    if f.operation == "where":
        return apply("where", f.operands[0], rates[1], rates[2])
    if len(rates) == 1:
        return rates[0] * _SLOPES[f.operation](f.operands[0], f)
    (a, b), (da, db) = f.operands, rates
    match f.operation:
        case "add" | "subtract":
            return apply(f.operation, da, db)
        case "multiply":
            return da * b + a * db
        case "divide":
            return (da - f * db) / b
        case "mod":
            return da - apply("floor", a / b) * db
        case "minimum":
            return apply("where", apply("less_equal", a, b), da, db)
        case "maximum":
            return apply("where", apply("less_equal", b, a), da, db)
        case "hypot":
            return (a * da + b * db) / f
        case "arctan2":
            return (b * da - a * db) / (a * a + b * b)
    by_base = b * apply("power", a, b - 1) * da
    return by_base if db.constant == 0 else by_base + f * apply("log", a) * db
