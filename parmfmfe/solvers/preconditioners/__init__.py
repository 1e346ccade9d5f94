"""Preconditioners for the pressure system, one to a file."""
