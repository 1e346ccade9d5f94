"""Formulas against Python's own evaluation, and their derivatives against finite differences."""

import math
import pickle
from collections import Counter

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.expression import derivative, evaluate
from parmfmfe.formulas.parser import FUNCTIONS, parse_formula
from parmfmfe.formulas.tree import operands_first
from parmfmfe.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)
PYTHON = {
    **{name: getattr(math, name.replace("arc", "a")) for name in FUNCTIONS.keys() - {"abs", "min", "max", "where"}},
    "where": lambda test, a, b: a if test else b,
    "pi": math.pi,
}
POINT = {"x": 0.3719, "y": 0.8123, "z": 1.4531, "t": 2.2247}
LEAVES = st.sampled_from(["x", "y", "z", "t", "pi", "2.0", "3.0", "0.7", "1.5e-1", ".45"])


def parse(text):
    return parse_formula(text, "here")


def value(text, **point):
    return evaluate([parse(text)], POINT | point)[0]


def python_value(text, **point):
    return eval(text, dict(PYTHON), POINT | point)


def formulas(*patterns):
    def extend(inner):
        return st.builds(str.format, st.sampled_from(patterns), inner, inner, inner)

    return st.recursive(LEAVES, extend, max_leaves=12)


SMOOTH = ("{} + {}", "{} - {}", "{}*{}", "{} / (2 + ({})**2)", "-{}", "({})", "({})**3", "sin({})", "cos({})")
ROUGH = ("{} / {}", "+{}", "abs({})", "min({}, {}, {})", "max({}, {})", "hypot({}, {})", "tanh({})", "2**-({})")


@seeded
@given(formulas(*SMOOTH, *ROUGH, "where({} < 0.613, {}, {})", "where(not x > y and {} >= 0.613 or z < 1, {}, {})"))
def test_value_is_pythons(text):
    try:
        expected = python_value(text)
    except ArithmeticError:
        assume(False)
    assume(abs(expected) < 1e6)
    assert value(text) == pytest.approx(expected, rel=1e-9, abs=1e-10)


@seeded
@given(formulas(*SMOOTH), st.sampled_from("xyzt"))
def test_derivative_matches_finite_differences(text, name):
    step = 1e-6
    above, below = (python_value(text, **{name: POINT[name] + shift}) for shift in (step, -step))
    assume(abs(above) < 1e3)
    (found,) = evaluate([derivative(parse(text), name)], POINT)
    assert found == pytest.approx((above - below) / (2 * step), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_and_its_slope(name):
    arguments = ["1 + x*y" if name.endswith("cosh") else "x*y", "z - x", "x**2"][: FUNCTIONS[name][1] or 2]
    text = f"{name}({', '.join(arguments)})"
    slope = (python_value(text, x=POINT["x"] + 1e-6) - python_value(text, x=POINT["x"] - 1e-6)) / 2e-6
    assert value(text) == pytest.approx(float(python_value(text)))
    assert evaluate([derivative(parse(text), "x")], POINT)[0] == pytest.approx(slope, abs=1e-7)


@pytest.mark.parametrize(
    "text",
    ["-x**2", "2**3**2", "x**y", "x**-2", "x**0.5", "-z % y", "z % -x", "x - y - z", "x/y/z", "x < y < z", "x < z < y"],
)
def test_operators_bind_as_in_python(text):
    assert value(text) == pytest.approx(float(python_value(text)))
    assert value(text.replace("**", "^").upper()) == pytest.approx(float(python_value(text)))


def test_equality_allows_for_round_off():
    assert value("x == 0.3", x=np.array([0.1 + 0.2, 0.3001])).tolist() == [1, 0]


def test_constants_fold_and_equal_parts_are_one():
    assert parse("2*sin(pi/2) + 0*x").constant == 2
    assert parse("sin(x*y)") is parse("sin(y * x)")
    assert parse("x + -y") is parse("x - y")


def test_whole_powers_are_products_and_functions_are_called_once(monkeypatch):
    calls = Counter()
    for name in ("power", "sin", "cos"):
        original = getattr(np, name)
        monkeypatch.setattr(np, name, lambda *a, name=name, f=original: calls.update([name]) or f(*a))
    p = parse("x^7*y^-3 + cos(x*y)")
    laplacian = sum(derivative(derivative(p, axis), axis) for axis in "xy")
    x, y = POINT["x"], POINT["y"]
    expected = 42 * x**5 / y**3 + 12 * x**7 / y**5 - (x * x + y * y) * math.cos(x * y)
    assert evaluate([p, laplacian], POINT)[1] == pytest.approx(expected)
    assert calls == {"cos": 1}


def test_the_longest_sum_is_differentiated_evaluated_and_pickled():
    terms = MAX_FORMULA_LENGTH // 10
    expression = parse("+".join(f"{n}*x*x" for n in range(terms)))
    assert pickle.loads(pickle.dumps(expression)) is expression
    slope = derivative(expression, "x")
    assert evaluate([slope], {"x": 1.0})[0] == terms * (terms - 1)
    assert len(operands_first([slope])) < 10 * terms


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os')", "is unknown"),
        ("x.real", "cannot stand here"),
        ("sine(x)", 'Did you mean "sin"'),
        ("2x", 'Write "\\*"'),
        ("x = 1", '"=="'),
        ("(x", "is missing"),
        ("where(x, 1)", "takes 3 arguments"),
        ("9**9**9", "not a finite number"),
        ("x + 1/0", "not a finite number"),
        ("(" * (MAX_FORMULA_DEPTH + 1) + "x" + ")" * (MAX_FORMULA_DEPTH + 1), "limit"),
        ("x+" * MAX_FORMULA_LENGTH, "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_explained(text, cause):
    with pytest.raises(ParmfmfeError, match=f"^here: .*{cause}"):
        parse(text)
