"""Tensor-product quadrature rules on [0, 1]^d. Points run x fastest."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre


@dataclass(frozen=True, eq=False)
class Rule:
    """A quadrature rule with n points along each axis.

    line: (n,), the points along one axis. points: (n^d, d). weights: (n^d,), which add up to 1.
    """

    line: np.ndarray
    points: np.ndarray
    weights: np.ndarray


def lattice(line: np.ndarray, dimension: int) -> np.ndarray:
    """Return every d-tuple of the entries of `line`, (n^d, d), with the first running fastest."""
    indices = np.indices((len(line),) * dimension).reshape(dimension, -1)[::-1]
    return line[indices.T]


def _product(line: np.ndarray, weights: np.ndarray, dimension: int) -> Rule:
    return Rule(line, lattice(line, dimension), lattice(weights, dimension).prod(axis=1))


@cache
def gauss(count: int, dimension: int) -> Rule:
    """Return the Gauss rule with `count` points a direction, exact to degree 2 count - 1."""
    points, weights = legendre.leggauss(count)
    return _product((points + 1) / 2, weights / 2, dimension)


@cache
def lobatto(count: int, dimension: int) -> Rule:
    """Return the Gauss-Lobatto rule with `count` points a direction, exact to degree 2 count - 3."""
    polynomial = legendre.Legendre.basis(count - 1)
    inner = polynomial.deriv().roots().real  # From NumPy 2.5 their type is complex.
    inner -= polynomial.deriv()(inner) / polynomial.deriv(2)(inner)  # One Newton step restores the last digits.
    points = np.concatenate([[-1.0], (inner - inner[::-1]) / 2, [1.0]])
    return _product((points + 1) / 2, 1 / (count * (count - 1) * polynomial(points) ** 2), dimension)


@cache
def trapezoid(intervals: int, dimension: int) -> Rule:
    """Return the composite trapezoid rule."""
    weights = np.full(intervals + 1, 1 / intervals)
    weights[[0, -1]] /= 2
    return _product(np.linspace(0, 1, intervals + 1), weights, dimension)


@dataclass(frozen=True, eq=False)
class Rules:
    """The quadrature rules that the method does not prescribe: for sources, boundary data and error norms."""

    source: Rule
    boundary: Rule
    error: Rule


def choose_rules(name: str, order: int, dimension: int) -> Rules:
    """Return the "accurate" rules, or the "published" ones that lie behind the paper's tables."""
    if name == "published":
        return Rules(
            source=lobatto(order + 1, dimension),
            boundary=gauss(order, dimension - 1),
            error=trapezoid(order + 2, dimension),
        )
    return Rules(
        source=gauss(order + 1, dimension),
        boundary=gauss(order + 2, dimension - 1),
        error=gauss(order + 2, dimension),
    )
