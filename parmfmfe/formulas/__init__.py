"""Formulas and units: parsing, differentiating and evaluating."""
