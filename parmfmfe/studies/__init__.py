"""Whole jobs, from a case to its results."""
