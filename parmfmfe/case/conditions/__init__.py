"""Boundary conditions: a file for each kind, and the registry that lists them."""
