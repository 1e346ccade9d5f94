"""Solving the pressure system: preconditioned CG in PETSc or SciPy, inside iterative refinement."""
