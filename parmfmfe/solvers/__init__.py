"""Solving the pressure system: preconditioned CG in PETSc or SciPy, inside a loop on the true residual."""
