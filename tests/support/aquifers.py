"""Small groundwater models, in metres and days."""

import numpy as np

HILL = {
    "mesh": {
        "cells": [5, 4, 2],
        "size": [1500, 1200, 1],
        "map": ["x", "y", "(1 - z) * (0.01 * x + 3 * sin(x / 300) * sin(y / 400)) + 50 * z"],
    },
    "medium": {"conductivity": [5, 5, 0.5], "water_table": True, "specific_yield": 0.1, "porosity": 0.25},
    "boundary": {"xmin": {"head": 20}},
    "recharge": {"rain": {"rate": 5e-4}},
    "river": {
        "main": {
            "line": [[0, 100], [1500, 900]],
            "width": 10,
            "stage": "21 + x / 200",
            "bottom": 20,
            "conductance": 0.1,
        }
    },
    "drain": {"ditch": {"where": "y > 900", "elevation": 24, "conductance": 1e-3}},
    "evapotranspiration": {"grass": {"rate": 1e-3, "surface": 28, "depth": 2}},
    "well": {"pump": {"at": [1000, 200], "radius": 0.1, "rate": -300}},
    "output": {"probes": {"a": [700, 700, 12]}},
}


def strip(**mesh):
    return {"mesh": {"size": [1000, 30]} | mesh, "medium": {"conductivity": 10, "water_table": True}}


def dupuit(dimension=2, layers=1):
    across = [1] * (dimension - 2)
    return strip(cells=[20, *across, layers], size=[1000, *across, 30]) | {
        "boundary": {"xmin": {"head": 20}, "xmax": {"head": 10}},
        "recharge": {"rain": {"rate": 0.002}},
    }


def dupuit_head(x):
    return np.sqrt(400 - 0.3 * x + 0.0002 * x * (1000 - x))


def imbalance(summary):
    gains, losses = (sum(line[key] for line in summary["budget"].values()) for key in ("in", "out"))
    return abs(gains - losses) / gains
