"""Formulas as trees: build them, differentiate them and evaluate them. NumPy is imported only to evaluate."""

from parmfmfe.formulas.calculus import derivative
from parmfmfe.formulas.evaluation import evaluate
from parmfmfe.formulas.tree import Expression, number, variable

__all__ = ["Expression", "derivative", "evaluate", "number", "variable"]
