"""Parse the text of a formula into an expression tree. No part of it is ever run as code."""

import math
import re
from functools import partial, reduce

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.numerals import UNSIGNED, to_float, with_plain_signs
from parmfmfe.formulas.tree import Expression, apply, number, operands_first, variable
from parmfmfe.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH
from parmfmfe.text import excerpt, suggest

VARIABLES = ("x", "y", "z", "t")
_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
# A function's operation and its number of arguments, where None is two or more.
FUNCTIONS: dict[str, tuple[str, int | None]] = {
    **{name: (name, 1) for name in ("abs", "floor", "sqrt", "exp", "log", "log10", *_CIRCULAR)},
    **{prefix + name: ("arc" + name, 1) for prefix in ("a", "arc") for name in _CIRCULAR},
    "atan2": ("arctan2", 2),
    "arctan2": ("arctan2", 2),
    "where": ("where", 3),
    "min": ("minimum", None),
    "max": ("maximum", None),
    "hypot": ("hypot", None),
}

# How tightly each kind of operator binds.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(8)
_BINARY = {
    "or": (_OR, "logical_or"),
    "and": (_AND, "logical_and"),
    "+": (_SUM, "add"),
    "-": (_SUM, "subtract"),
    "*": (_PRODUCT, "multiply"),
    "/": (_PRODUCT, "divide"),
    "%": (_PRODUCT, "mod"),
    "**": (_POWER, "power"),
    "^": (_POWER, "power"),
}
_COMPARISONS = {
    "<": lambda a, b: apply("less", a, b),
    ">": lambda a, b: apply("less", b, a),
    "<=": lambda a, b: apply("less_equal", a, b),
    ">=": lambda a, b: apply("less_equal", b, a),
    "==": lambda a, b: apply("equal", a, b),
    "!=": lambda a, b: apply("logical_not", apply("equal", a, b)),
}
_HINTS = {
    "=": 'Write "==" to compare.',
    "&": 'Write "and".',
    "|": 'Write "or".',
    "!": 'Write "not".',
    ",": "A formula takes decimal points, since commas separate a function's arguments.",
    "if": "Write where(test, a, b).",
    ")": "No bracket is open here.",
}
_TOKEN = re.compile(rf"{UNSIGNED}|[^\W\d]\w*|\*\*|[<>=!]=|\S")
_NUMBER = re.compile(UNSIGNED)


def parse_formula(text: str, place: str) -> Expression:
    """Return the tree of a formula in x, y, z and t. `place` starts each message."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise ParmfmfeError(
            f"{place}: the formula has {len(text)} characters, and the limit is {MAX_FORMULA_LENGTH}. "
            "Give the values in a file."
        )
    expression = _Parser(text, place).whole()
    if any(node.constant is not None and not math.isfinite(node.constant) for node in operands_first([expression])):
        raise ParmfmfeError(
            f"{place}: {excerpt(text)} is not a finite number. "
            "Look for a division by zero, an overflow, or a root or logarithm of a negative number."
        )
    return expression


class _Parser:
    """Precedence climbing over the tokens of one formula. The empty token is its end."""

    def __init__(self, text: str, place: str) -> None:
        self.text, self.place = text, place
        self.tokens = [(match[0].lower(), match.start()) for match in _TOKEN.finditer(with_plain_signs(text))]
        self.tokens.append(("", len(text)))
        self.position = 0
        self.depth = 0

    @property
    def token(self) -> str:
        return self.tokens[self.position][0]

    def whole(self) -> Expression:
        expression = self._expression(_OR)
        self._expect("")
        return expression

    def _expression(self, loosest: int) -> Expression:
        """Parse an expression whose operators have a precedence of at least `loosest`."""
        if self.depth > MAX_FORMULA_DEPTH:
            raise self._error(f"it is nested more than {MAX_FORMULA_DEPTH} deep, which is the limit. Flatten it.")
        self.depth += 1
        left = self._operand()
        while True:
            if self.token in _COMPARISONS and loosest <= _COMPARISON:
                left = self._comparisons(left)
            elif self.token in _BINARY and loosest <= _BINARY[self.token][0]:
                binding, operation = _BINARY[self._take()]
                # Powers alone group from the right.
                left = apply(operation, left, self._expression(binding if binding == _POWER else binding + 1))
            else:
                self.depth -= 1
                return left

    def _comparisons(self, left: Expression) -> Expression:
        """Read a chain such as 0 < x < 1, which holds if each of its links does."""
        links = []
        while self.token in _COMPARISONS:
            compare = _COMPARISONS[self._take()]
            right = self._expression(_SUM)
            links.append(compare(left, right))
            left = right
        return reduce(partial(apply, "logical_and"), links)

    def _operand(self) -> Expression:
        token = self.token
        if _NUMBER.fullmatch(token):
            return number(to_float(self._take()))
        if token in VARIABLES:
            return variable(self._take())
        if token in FUNCTIONS:
            return self._call()
        if token not in ("pi", "+", "-", "not", "("):
            if token.isidentifier() and token not in _BINARY:
                raise self._error(
                    f"the name {excerpt(token)} is unknown.{suggest(token, [*VARIABLES, 'pi', *FUNCTIONS])}"
                )
            raise self._error(f"a value is missing {f'before {excerpt(token)}' if token else 'at the end'}.")
        match self._take():
            case "pi":
                return number(math.pi)
            case "+":
                return self._expression(_SIGN)
            case "-":
                return -self._expression(_SIGN)
            case "not":
                return apply("logical_not", self._expression(_NOT))
        inner = self._expression(_OR)
        self._expect(")")
        return inner

    def _call(self) -> Expression:
        name = self._take()
        operation, count = FUNCTIONS[name]
        if self.token != "(":
            raise self._error(f"{name} is a function. Write {name}(...).")
        arguments: list[Expression] = []
        while not arguments or self.token == ",":
            self._take()
            arguments.append(self._expression(_OR))
        self._expect(")")
        if count is None and len(arguments) >= 2:
            return reduce(partial(apply, operation), arguments)
        if len(arguments) != count:
            wanted = "1 argument" if count == 1 else f"{count or '2 or more'} arguments"
            raise self._error(f"{name} takes {wanted}, not {len(arguments)}.")
        return apply(operation, *arguments)

    def _take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1][0]

    def _expect(self, wanted: str) -> None:
        if not self.token and wanted:
            raise self._error(f'a closing "{wanted}" is missing.')
        if self.token != wanted:
            hint = _HINTS.get(
                self.token, 'Write "*" to multiply, and give a unit as { formula = "...", unit = "..." }.'
            )
            raise self._error(f"{excerpt(self.token)} cannot stand here. {hint}")
        self._take()

    def _error(self, cause: str) -> ParmfmfeError:
        column = self.tokens[self.position][1] + 1
        return ParmfmfeError(f"{self.place}: in the formula {excerpt(self.text)}, at character {column}, {cause}")
