"""Formulas as trees: build them, differentiate them and evaluate them. NumPy is imported only to evaluate."""

from parmfmfe.case.calculus import derivative
from parmfmfe.case.evaluation import evaluate
from parmfmfe.case.tree import Expression, number, variable

__all__ = ["Expression", "derivative", "evaluate", "number", "variable"]
