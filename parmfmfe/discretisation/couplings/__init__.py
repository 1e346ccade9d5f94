"""Symmetric terms that are added to the pressure operator."""
