"""Darcy flow by the higher-order multipoint flux mixed finite element method."""
