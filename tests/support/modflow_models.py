"""Small MODFLOW 6 simulations, one for each option, written with FloPy.

MODFLOW's own answers to them are kept in tests/importers/modflow_answers.npz. To make that file again:

    python -m tests.support.modflow_models PATH_TO_MF6
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ANSWERS = Path(__file__).parent.parent / "importers" / "modflow_answers.npz"
LAYERS, ROWS, COLUMNS = SHAPE = (3, 5, 6)


def _uneven(low, high, shape=SHAPE, phase=0.0):
    """Values without a pattern, and the same on every machine."""
    steps = np.arange(np.prod(shape)).reshape(shape) ** 2 * 0.6180339887 + phase
    return np.round(low + (high - low) * (steps % 1), 4)


def _packages(**changes):
    """A confined steady model with stepped layers, as the arguments of FloPy's packages. None removes a package."""
    bottoms = np.array([20.0, 10.0, 0.0])[:, None, None] + _uneven(-2, 2)
    packages = {
        "tdis": {"perioddata": [(1.0, 1, 1.0)]},
        "gwf": {},
        "dis": {
            **{"nlay": LAYERS, "nrow": ROWS, "ncol": COLUMNS, "top": 32.0, "botm": bottoms},
            **{"delr": _uneven(60, 140, (COLUMNS,)), "delc": _uneven(50, 120, (ROWS,), 0.3)},
        },
        "ic": {"strt": 28.0},
        "npf": {"k": _uneven(1, 12), "k33": _uneven(0.002, 0.05, phase=0.4)},
        "chd": {"stress_period_data": [((0, row, 0), 27.0 + 0.4 * row) for row in range(ROWS)]},
        "wel": {"stress_period_data": [((2, 2, 4), -250.0), ((0, 3, 3), -30.0), ((0, 1, 0), -50.0)]},
        "rcha": {"recharge": 4e-4},
    }
    for name, given in changes.items():
        packages[name] = None if given is None else packages.get(name, {}) | given
    return packages


def _unconfined(npf=(), **changes):
    return _packages(npf={"icelltype": 1, **dict(npf)}, **changes)


def _transient(sto=(), **changes):
    periods = {"perioddata": [(1.0, 1, 1.0), (30.0, 3, 1.4), (10.0, 2, 1.0)]}
    storage = {"iconvert": 1, "ss": 2e-4, "sy": 0.02, "steady_state": {0: True}, "transient": {1: True}, **dict(sto)}
    wells = {"stress_period_data": {1: [((1, 2, 4), -900.0)], 2: [((0, 1, 2), 400.0)]}}
    return _unconfined(**{"tdis": periods, "sto": storage, "wel": wells} | changes)


def _dewatered(npf):
    """The lower layers are drained to below their tops."""
    drains = [((2, row, 5), 15.0, 900.0) for row in range(ROWS)]
    thin = {"k33": _uneven(0.0005, 0.002, phase=0.4)}
    return _unconfined(thin | npf, ghb={"stress_period_data": drains}, wel=None)


def _drying(npf=(), **changes):
    """The top layer dries in the east."""
    held = [((1, row, 0), 24.0) for row in range(ROWS)] + [((1, row, 5), 16.0) for row in range(ROWS)]
    given = {"chd": {"stress_period_data": held}, "wel": {"stress_period_data": [((0, 2, 4), -40.0)]}} | changes
    return _unconfined({"k33": 0.5, **dict(npf)}, **given)


def _on_polygons(polygons, points, **changes):
    """The base model on a DISV grid, with given heads in the west."""
    points, count = np.array(points, float), len(polygons)
    centres = np.array([points[ring].mean(axis=0) for ring in polygons])
    grid = {
        **{"nlay": 2, "ncpl": count, "nvert": len(points), "top": 32.0},
        "botm": np.array([[18.0], [0.0]]) + _uneven(-2, 2, (2, count)),
        "vertices": [(number, *point) for number, point in enumerate(points.tolist())],
        "cell2d": [(number, *centres[number], len(ring), *ring) for number, ring in enumerate(polygons)],
    }
    west, east = np.argsort(centres[:, 0], kind="stable")[[0, -1]].tolist()
    given = {
        "dis": None,
        "disv": grid | changes.pop("disv", {}),
        "npf": {"k": _uneven(1, 12, (2, count)), "k33": 0.05, "icelltype": 1, **changes.pop("npf", {})},
        "chd": {"stress_period_data": [((0, west), 28.0)]},
        "wel": {"stress_period_data": [((1, east), -150.0)]},
    }
    return _packages(**given | changes)


def _squares(squares):
    """Polygons and points of squares (x, y, side), each listing every vertex on its sides."""
    points = sorted({(x + i * side, y + j * side) for x, y, side in squares for i in (0, 1) for j in (0, 1)})
    polygons = []
    for x, y, side in squares:
        offsets = (np.array(points) - (x + side / 2, y + side / 2)).T
        ring = np.flatnonzero(np.abs(offsets).max(axis=0) == side / 2)
        polygons.append(ring[np.argsort(-np.arctan2(*offsets[::-1, ring]))].tolist())
    return polygons, points


def _quadtree_cells():
    squares = [(x, y, 120) for x in range(0, 480, 120) for y in range(0, 360, 120) if (x, y) != (240, 120)]
    squares += [(240, 120, 60), (300, 120, 60), (240, 180, 60)]
    return _squares(squares + [(x, y, 30) for x in (300, 330) for y in (180, 210)])


def _honeycomb():
    """Hexagons, whose vertices are moved a little."""
    turns = -np.arange(6) * np.pi / 3
    centres = [(90.0 * i, 60 * np.sqrt(3) * (j + i % 2 / 2)) for i in range(5) for j in range(3)]
    corners = np.round(np.array(centres)[:, None] + 60 * np.stack([np.cos(turns), np.sin(turns)], axis=1), 3) + 0.0
    points, numbers = np.unique(corners.reshape(-1, 2), axis=0, return_inverse=True)
    return numbers.reshape(-1, 6).tolist(), points + _uneven(-8, 8, points.shape)


def _mixed_polygons():
    """A square, triangles, and a cell shaped like an L."""
    points = [(x, y) for y in (0, 100, 200) for x in (0, 100, 200, 300)]
    return [[0, 4, 5, 1], [4, 8, 9], [4, 9, 5], [1, 5, 9, 10, 6, 7, 3, 2], [6, 10, 11], [6, 11, 7]], points


def _domain(*cells, value):
    domain = np.ones(SHAPE, int)
    for cell in cells:
        domain[cell] = value
    return domain


_WALL = [((layer, row, 2), (layer, row, 3), 0.004) for layer in range(2) for row in range(4)]
_BARRIERS = [*_WALL, ((2, 1, 1), (2, 2, 1), -0.1), ((2, 3, 3), (2, 3, 4), 0.0), ((0, 0, 2), (0, 0, 3), 0.01)]
_NEWTON = {"newtonoptions": "NEWTON UNDER_RELAXATION"}
_SEGMENTS = [
    ((0, row, column), 28.0 + row, 2e-3, 5.0, 0.2, 0.6, 0.5, 0.1, 0.8) for row in range(5) for column in (2, 5)
]
_SERIES = {
    "filename": "rates.ts",
    "timeseries": [
        (0.0, -10.0, 26.0, 1.0),
        (7.0, -500.0, 29.0, 0.2),
        (15.0, 3e30, 3e30, 0.6),
        (22.0, -100.0, 25.0, 2.0),
        (41.0, 90.0, 27.0, 1.0),
    ],
    "time_series_namerecord": [("steps", "line", "ends")],
    "interpolation_methodrecord": [("stepwise", "linear", "linearend")],
    "sfacrecord": [(2.0, 1.0, 0.5)],
}
_ARRAY_SERIES = {
    "filename": "rain.tas",
    "tas_array": {0.0: _uneven(0, 1e-3, SHAPE[1:]), 15.0: 3e-3, 41.0: _uneven(0, 2e-3, SHAPE[1:], 0.5)},
    "time_series_namerecord": "rain",
    "interpolation_methodrecord": "linear",
    "sfacrecord": 0.5,
}


def _binary(data, name):
    return {"filename": f"{name}.bin", "binary": True, "data": data, "factor": 1.0}


MODELS = {
    "confined": _packages(),
    "unconfined": _unconfined(),
    "feet_and_years": _transient(
        tdis={"time_units": "years", "perioddata": [(1.0, 1, 1.0), (30.0, 2, 1.0), (9.0, 1, 1.0)]},
        dis={"length_units": "feet"},
        hfb={"stress_period_data": _WALL},
    ),
    "rotated": _packages(
        dis={"xorigin": 5e5, "yorigin": 6e6, "angrot": 25.0}, npf={"k22": 0.7, "angle1": _uneven(-80, 80)}
    ),
    "three_angles": _packages(
        npf={
            "k22": 0.5,
            "k33": 0.1,
            "k22overk": True,
            "k33overk": True,
            "angle1": 30.0,
            "angle2": _uneven(-20, 20),
            "angle3": 15.0,
        }
    ),
    "logarithmic": _unconfined({"alternative_cell_averaging": "logarithmic"}),
    "amt_lmk": _unconfined({"alternative_cell_averaging": "amt-lmk"}),
    "amt_hmk_newton": _unconfined({"alternative_cell_averaging": "amt-hmk"}, gwf=_NEWTON),
    "thickstrt": _packages(
        npf={"icelltype": [-1, 0, 1], "thickstrt": True, "alternative_cell_averaging": "amt-hmk"},
        hfb={"stress_period_data": _WALL},
    ),
    "variablecv": _dewatered({"cvoptions": [(True,)]}),
    "dewatered": _dewatered({"cvoptions": [(True, "dewatered")]}),
    "perched": _dewatered({"perched": True, "cvoptions": [(True, "dewatered")]}),
    "dry_cells": _drying(evta={"surface": 25.0, "rate": 5e-4, "depth": 12.0}),
    "dry_fixed_cell": _drying(rcha={"fixed_cell": True}),
    "rewet": _drying(
        {"rewet_record": [("wetfct", 0.5, "iwetit", 1, "ihdwet", 0)], "wetdry": -0.5}, ic={"strt": [10.0, 24.0, 24.0]}
    ),
    "dry_newton": _drying(gwf=_NEWTON, wel={"stress_period_data": [((1, 2, 3), -40.0)]}),
    "highest_cell_saturation": _drying({"highest_cell_saturation": True}, gwf=_NEWTON, wel=None),
    "auto_flow_reduce": _unconfined(
        gwf=_NEWTON, wel={"auto_flow_reduce": 0.7, "stress_period_data": [((0, 2, 4), -300.0)]}
    ),
    "barriers": _unconfined(hfb={"stress_period_data": _BARRIERS}),
    "barriers_newton": _unconfined(gwf=_NEWTON, hfb={"stress_period_data": _BARRIERS}),
    "barriers_by_period": _transient(hfb={"stress_period_data": {0: _WALL[:2], 1: _WALL, 2: []}}),
    "removed_cells": _packages(dis={"idomain": _domain((0, 0, 3), (1, 2, 2), (0, 4, 5), value=0)}),
    "passed_through": _packages(dis={"idomain": _domain((1, 2, 4), (1, 2, 3), (1, 0, 0), (0, 4, 5), value=-1)}),
    "head_dependent": _unconfined(
        riv={"stress_period_data": [((0, row, 4), 29.0, 40.0, 23.0 + 1.4 * row) for row in range(ROWS)]},
        drn={"stress_period_data": [((0, 0, column), 25.0 + column, 60.0) for column in range(COLUMNS)]},
        ghb={
            "stress_period_data": [((1, 4, 5), 26.0, 30.0, 2.0), ((1, 4, 5), 29.0, 10.0, 0.5)],
            "auxiliary": ["m"],
            "auxmultname": "m",
        },
        evt={"stress_period_data": _SEGMENTS, "nseg": 3, "surf_rate_specified": True},
    ),
    "drain_depth": _unconfined(
        drn={
            "stress_period_data": [((0, 2, 2), 26.0, 200.0, 3.0), ((0, 4, 4), 28.0, 90.0, -3.0)],
            "auxiliary": ["d"],
            "auxdepthname": "d",
        }
    ),
    "drain_depth_newton": _unconfined(
        gwf=_NEWTON,
        drn={"stress_period_data": [((0, 2, 2), 26.0, 200.0, 3.0)], "auxiliary": ["d"], "auxdepthname": "d"},
    ),
    "storage": _transient(),
    "storage_newton": _transient(gwf=_NEWTON),
    "storage_coefficient": _transient({"storagecoefficient": True, "iconvert": [1, 0, 0], "ss": 3e-3}),
    "ss_confined_only": _transient({"ss_confined_only": True, "ss": 2e-3}),
    "changing_heads": _transient(
        {"steady_state": {2: True}, "transient": {0: True}},
        chd={
            "stress_period_data": {
                0: [((0, 0, 0), 29.0)],
                1: [],
                2: [((0, 4, 5), 27.0), ((0, 3, 5), 30.0), ((1, 3, 5), 24.0)],
            }
        },
        wel={"stress_period_data": {0: [((1, 2, 4), -200.0)], 2: []}},
    ),
    "time_series": _transient(
        wel={
            "stress_period_data": [((1, 2, 4), "steps", "ends"), ((0, 1, 2), -20.0, 2.0)],
            "auxiliary": ["m"],
            "auxmultname": "m",
            "timeseries": _SERIES,
        },
        chd={"stress_period_data": [((0, 2, 0), "line")], "timeseries": _SERIES | {"filename": "heads.ts"}},
    ),
    "array_series": _transient(rcha={"recharge": "TIMEARRAYSERIES rain", "timearrayseries": _ARRAY_SERIES}),
    "array_series_dropped": _transient(
        rcha={"recharge": {0: "TIMEARRAYSERIES rain"}, "irch": {2: 0}, "timearrayseries": _ARRAY_SERIES}
    ),
    "arrays_by_period": _transient(
        rcha={
            "recharge": {0: 4e-4, 2: _uneven(0, 3e-3, SHAPE[1:])},
            "irch": {0: _uneven(0, 2.9, SHAPE[1:]).astype(int)},
            "auxiliary": ["a", "m"],
            "auxmultname": "m",
            "aux": {0: [7.0, _uneven(0, 2, SHAPE[1:])]},
        },
        evta={"surface": {0: 30.0}, "rate": {0: 5e-4, 1: 2e-3}, "depth": {0: 6.0}},
    ),
    "binary": _packages(
        npf={"k": _binary(_uneven(1, 12), "k"), "k33": {"data": _uneven(1, 9), "factor": 0.003, "filename": "k33.txt"}},
        wel={"stress_period_data": {0: {"filename": "wells.bin", "binary": True, "data": [((2, 2, 4), -250.0)]}}},
        rcha={"recharge": {0: _binary(_uneven(0, 1e-3, SHAPE[1:]), "rain")}},
    ),
    "quadtree": _on_polygons(*_quadtree_cells(), disv={"angrot": 40.0}, npf={"k22": 2.0, "angle1": 20.0}),
    "quadtree_barrier": _on_polygons(
        *_quadtree_cells(), gwf=_NEWTON, hfb={"stress_period_data": [((0, 4), (0, 11), 0.002), ((0, 0), (0, 3), 0.01)]}
    ),
    "hexagons": _on_polygons(*_honeycomb()),
    "mixed_polygons": _on_polygons(*_mixed_polygons()),
}


def write_model(packages, folder):
    """Write a simulation, and return its name file."""
    from flopy import mf6

    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation, nper=len(packages["tdis"]["perioddata"]), **packages["tdis"])
    mf6.ModflowIms(
        simulation,
        outer_dvclose=1e-9,
        inner_dvclose=1e-11,
        outer_maximum=500,
        inner_maximum=500,
        linear_acceleration="bicgstab",
    )
    flow = mf6.ModflowGwf(simulation, modelname="site", **packages["gwf"])
    for name in sorted(packages.keys() - {"tdis", "gwf"}, key=lambda name: (not name.startswith("dis"), name)):
        if packages[name] is not None:
            kind = mf6.ModflowUtlobs if name == "obs" else getattr(mf6, f"ModflowGwf{name}")
            kind(flow, pname=name, **packages[name])
    mf6.ModflowGwfoc(flow, head_filerecord="mf6.hds", budgetcsv_filerecord="mf6.csv", saverecord=[("head", "all")])
    simulation.write_simulation(silent=True)
    return Path(folder) / "mfsim.nam"


def read_heads(path):
    """Return all the heads of a file, (times, cells)."""
    from flopy.utils import HeadFile

    with HeadFile(path) as file:
        return np.array([file.get_data(totim=time).ravel() for time in file.get_times()])


def modflow_answers(program, name):
    """Run MODFLOW, and return its heads and each package's rates in and out, (steps, 2), under keys for ANSWERS."""
    with tempfile.TemporaryDirectory() as folder:
        write_model(MODELS[name], folder)
        ran = subprocess.run([program], cwd=folder, capture_output=True, text=True)
        assert ran.returncode == 0, ran.stdout[-1500:]
        answers = {f"{name}/heads": read_heads(Path(folder) / "mf6.hds")}
        header, *rows = (line.split(",") for line in (Path(folder) / "mf6.csv").read_text().splitlines())
    for column, values in zip(header, np.array(rows, float).T, strict=True):
        if "(" in column:
            package, direction = column.lower().partition("(")[2].split(")_")
            rates = answers.setdefault(f"{name}/budget/{package}", np.zeros((len(rows), 2)))
            rates[:, int(direction == "out")] += values
    return answers


if __name__ == "__main__":
    np.savez_compressed(
        ANSWERS, **{key: value for name in MODELS for key, value in modflow_answers(sys.argv[1], name).items()}
    )
