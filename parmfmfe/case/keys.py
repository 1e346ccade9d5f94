"""Every key that a case may hold, by table."""

from parmfmfe.case.conditions.registry import condition_keys
from parmfmfe.text import suggest

_TOP = ("order", "quadrature", "scheme", "model", "date", "accuracy", "max_cells")
_MEDIUM = ("permeability", "conductivity", "source", "porosity", "storage", "water_table", "specific_yield")
_TABLES = {
    "mesh": (
        *("file", "cells", "size", "origin", "axes", "unit", "map", "refine"),
        *("thickness", "faults", "periodic", "permeability_axes", "surfaces", "layers", "crossing"),
    ),
    "fluid": ("viscosity", "density", "gravity"),
    "medium": _MEDIUM,
    "region": ("where", *_MEDIUM),
    "boundary": ("where", "line"),  # and the keys of its condition
    "interface": ("conductance", "multiplier", "sealed", "where", "line"),
    "well": ("at", "rate", "path", "screen", "radius", "skin", "pressure", "head"),
    "recharge": ("rate", "where"),
    "river": ("stage", "bottom", "conductance", "where", "line", "width"),
    "drain": ("elevation", "conductance", "where", "line", "width"),
    "evapotranspiration": ("rate", "surface", "depth", "where"),
    "exact": ("pressure", "head"),
    "time": ("end", "steps", "growth", "checkpoint_every", "initial", "report", "start"),
    "transport": ("time_of_flight", "particles", "direction", "max_time", "capture_zones"),
    "solver": ("tolerance", "max_iterations", "preconditioner", "max_newton_steps", "weighting"),
    "output": ("fields", "probes", "every", "sensitivity", "drawdown"),
}
EXCHANGE_TABLES = ("recharge", "river", "drain", "evapotranspiration")
# Tables that are written [well.NAME].
NAMED_TABLES = ("region", "boundary", "well", "interface", *EXCHANGE_TABLES)
KEYS = {
    "case": (*_TOP, *_TABLES),
    **_TABLES,
    "outline": ("file", "name", "unit"),
    "field": ("formula", "file", "cell_data", "values", "key", "unit", "table", "time", "time_unit", "date_format"),
}


def allowed_keys(kind: str) -> tuple[str, ...]:
    """Return the keys that a table of this kind may have."""
    return (*condition_keys(), *KEYS[kind]) if kind == "boundary" else KEYS[kind]


def explain_unknown_key(key: str, kind: str) -> str:
    """Return the cause and the fix for a key that a table of this kind does not have."""
    if kind != "case" and key.lower() in _TOP:
        return "this key is unknown here. Move it to the top of the case, above the first [table]."
    tables = [name for name in _TABLES if key.lower() in allowed_keys(name)]
    homes = [f"[{name}.NAME]" if name in NAMED_TABLES else f"[{name}]" for name in tables]
    hint = suggest(key, allowed_keys(kind))
    if homes:
        return f"this key is unknown here. It belongs in {' or '.join(homes)}.{hint}"
    return f"this key is unknown.{hint}"
