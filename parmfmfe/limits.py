"""Stated limits, each above any real use. Input past one is refused before anything is allocated for it."""

MAX_ORDER = 10
MAX_CELLS = 2**40  # after refinement
MAX_REFINE = 20  # which takes one quadrilateral to MAX_CELLS
FINEST_ACCURACY = 1e-9  # as the solver's tolerance is 1e-10
MAX_STEPS = 10**7
MAX_ITERATIONS = 2**31 - 1  # PETSc may count in 32 bits
MAX_FORMULA_LENGTH = 20_000  # characters
MAX_FORMULA_DEPTH = 100  # brackets, calls, signs and powers inside one another
MAX_CASE_BYTES = 2**23
MAX_CASE_DEPTH = 20  # tables and lists inside one another
MAX_INCLUDE_DEPTH = 32
BARRIER_SHARE = 1e-9  # of the largest permeability of a cell, which stands in for a zero along one direction
PADDING = 1e-5  # the least thickness of a cell where layers pinch out, as a share of a typical cell's
