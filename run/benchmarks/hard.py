"""Iterations on hard rock and hard meshes, on 2 ranks."""

from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from benchmarks.jobs import heading, measure, parmfmfe, row, solving_seconds

SIZES = (32, 64, 128, 256)
KERSHAW = "y + 0.95*(0.5 - abs(y - 0.5))*max(-1, min(1, where(x < 0.375, 16*x - 5, max(4 - 8*x, 16*x - 11))))"


def _solve(mesh: dict[str, Any], permeability: Any, along: str, order: int, preconditioner: str) -> dict[str, Any]:
    case = {
        "order": order,
        "mesh": mesh,
        "medium": {"permeability": permeability},
        "boundary": {f"{along}min": {"pressure": 1}, f"{along}max": {"pressure": 0}},
        "solver": {"preconditioner": preconditioner},
        "output": {"fields": False},
    }
    Path("hard.toml").write_text(tomli_w.dumps(case))
    return measure(parmfmfe("hard.toml", "--json", ranks=2))


def run() -> None:
    turn = np.array([[np.cos(angle := np.radians(40)), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    cases: dict[str, tuple[dict[str, Any], Any]] = {
        "Ratio 1000, rotated by 40 degrees": ({}, (turn * [1, 1e-3] @ turn.T).tolist()),
        "Kershaw mesh": ({"map": ["x", KERSHAW]}, 1),
        "Cells of aspect ratio 1000": ({"size": [1000, 1]}, 1),
        "Random checkerboard, contrast 1e8": ({}, {"file": "checkerboard.npy"}),
    }
    heading("Case", "Order", "`auto` chose", *(f"{size} x {size}" for size in SIZES))
    for title, (mesh, permeability) in cases.items():
        for order in (2, 3):
            counts = []
            for size in SIZES:
                np.save("checkerboard.npy", np.random.default_rng(0).choice([1, 1e-8], size**2))
                box = {"cells": [size, size], **mesh}
                auto, gamg = (_solve(box, permeability, "x", order, name)["solver"] for name in ("auto", "gamg"))
                counts.append(f"{auto['iterations']} ({gamg['iterations']})")
            row(title, order, f"{auto['preconditioner']}, {auto['matrix']}", *counts)


def run_spe10(file: Path) -> None:
    """The file has `kx` and `kz` of SPE10 model 2 in mD, shaped (85, 220, 60)."""
    feet = {"x": 1200, "y": 2200, "z": 170}
    mesh = {"cells": [60, 220, 85], "size": list(feet.values())}
    permeability = [{"file": str(file), "key": key} for key in ("kx", "kx", "kz")]
    heading(
        "Order", "Along", "Preconditioner", "Effective permeability, mD", "Iterations", "Solving, s", "Whole, s", "GB"
    )
    for order in (1, 2):
        for along, name in (("x", "auto"), ("y", "auto"), ("z", "auto"), ("y", "gamg")):
            result = _solve(mesh, permeability, along, order, name)
            effective = result["boundary_flux"][f"{along}max"] * feet[along] ** 2 / result["volume"]
            costs = solving_seconds(result), result["wall"], result["peak_memory"]["sum"] / 1e9
            row(
                order,
                along,
                name,
                f"{effective:.8g}",
                result["solver"]["iterations"],
                *(f"{cost:.1f}" for cost in costs),
            )
