"""Georeferenced grids of values, which are sampled by position."""
