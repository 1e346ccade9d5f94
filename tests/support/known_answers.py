"""Steady problems whose reported numbers are known from mathematics, for judging `accuracy`."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from tests.support.cases import LEFT_TO_RIGHT, as_meshio, rough_grid, rough_mesh

SIDES = ("xmin", "xmax", "ymin", "ymax")


@dataclass
class Known:
    """answers: a path in the summary -> its true value. spread: the range of the pressure."""

    case: dict
    target: float
    answers: dict
    spread: float = 1.0

    def error(self, summary):
        """Return the worst error, of flows over the total flow and of pressures over their range."""
        total = sum(each["in"] for each in summary["budget"].values())
        return max(
            abs(reduce(dict.get, path.split("."), summary) - value)
            / (self.spread if path.endswith(("pressure", "head")) else total)
            for path, value in self.answers.items()
        )


def through(case, target, flow, side="xmax"):
    return Known({"boundary": LEFT_TO_RIGHT} | case, target, {f"boundary_flux.{side}": flow})


def square(permeability, cells=(4, 4), **mesh):
    return {"mesh": {"cells": list(cells), "size": [1] * len(cells), **mesh}, "medium": {"permeability": permeability}}


def checkerboard(contrast, target, cells=(4, 4)):
    return through(square(f"where((x - 0.5) * (y - 0.5) > 0, {contrast}, 1)", cells), target, contrast**0.5)


def four_blocks(a, b, c, d, target):
    """The formula of Mortola and Steffe, for blocks in order around the centre."""
    flow = np.sqrt(
        (b + c) * (d + a) * (a * b * c + b * c * d + c * d * a + d * a * b) / ((a + b) * (c + d) * (a + b + c + d))
    )
    return through(square(f"where(y < 0.5, where(x < 0.5, {a}, {b}), where(x < 0.5, {d}, {c}))", (6, 2)), target, flow)


def sheet_pile(target, cells=(16, 4)):
    case = square(1, cells, size=[4, 1, 1][: len(cells)])
    return through(
        case | {"boundary": {"ymax": {"pressure": 1}, "xmin": {"where": "y < 0.5", "pressure": 0}}}, target, 1, "xmin"
    )


def two_blocks(target, dimension=2):
    """Six layers, thrown by a fault. The flow is from a conforming mesh graded into every corner."""
    points, cells = rough_grid((10, 6, 1)[:dimension], roughness=0)
    points = points * [100, 12, 1][:dimension]
    mesh = as_meshio(np.vstack([points, points + [100, 3.2, 0][:dimension]]), np.vstack([cells, cells + len(points)]))
    rock = np.tile(np.repeat([200.0, 5, 50, 1, 400, 20], 10), 2)
    return through({"mesh": {"file": mesh, "faults": "open"}, "medium": {"permeability": rock}}, target, 5.998)


def bend(target):
    """A channel that turns by a right angle, whose corner counts as 1 - 2 ln(2) / pi squares."""
    case = square("where(x < 1 or y < 1, 1, 0)", (4, 4), size=[4, 4])
    return through(
        case | {"boundary": {"ymax": {"pressure": 1}, "xmax": {"pressure": 0}}}, target, 1 / (7 - 2 * np.log(2) / np.pi)
    )


def opposite_corners(target):
    """A quarter turn exchanges the held and the closed parts of the outline, so the flow is 1."""
    boundary = {
        "a": {"where": "x < 0.5 and y < 0.5", "pressure": 1},
        "b": {"where": "x > 0.5 and y > 0.5", "pressure": 0},
    }
    return through(square(1, (6, 6)) | {"boundary": boundary}, target, 1, "b")


def harmonic(wave, target, mesh, **keys):
    """p = sin(w x) exp(-w y)."""
    probes = {"a": [0.31, 0.17], "b": [0.83, 0.42]}
    case = {"mesh": mesh, "medium": {"permeability": 1}, "output": {"probes": probes}, **keys}
    case["boundary"] = {side: {"pressure": f"sin({wave}*x) * exp(-{wave}*y)"} for side in SIDES}
    answers = {f"probes.{name}.pressure": np.sin(wave * x) * np.exp(-wave * y) for name, (x, y) in probes.items()}
    across, along = 1 - np.exp(-wave), 1 - np.cos(wave)
    flows = (across, -across * np.cos(wave), -along, along * np.exp(-wave))
    answers |= {f"boundary_flux.{side}": flow for side, flow in zip(SIDES, flows, strict=True)}
    return Known(case, target, answers, np.ptp(np.sin(np.linspace(0, wave, 99))))


def mound(target, cells):
    """A unit source in a square that is held at 0."""
    case = square(1, cells) | {
        "boundary": {side: {"pressure": 0} for side in SIDES},
        "output": {"probes": {"top": [0.5, 0.5]}},
    }
    case["medium"]["source"] = 1
    return Known(case, target, {"probes.top.pressure": 0.0736713533, "boundary_flux.xmin": 0.25}, 0.0736713533)


def wells(target, places, rates, held=False, cells=10):
    """Line sources in an endless plane, with their own pressure on the boundary."""
    radius, probe = 0.05, [61.0, 47.0]
    formula = " + ".join(
        f"-{q}*log(hypot(x - {x}, y - {y}) / 60) / (2*pi)" for (x, y), q in zip(places, rates, strict=True)
    )

    def pressure(point):
        return -np.log(np.linalg.norm(np.subtract(places, point), axis=1).clip(radius) / 60) @ rates / (2 * np.pi)

    case = square(1, (cells, cells), size=[100, 100]) | {"boundary": {side: {"pressure": formula} for side in SIDES}}
    case |= {"well": {}, "output": {"probes": {"a": probe}}}
    answers = {"probes.a.pressure": pressure(probe)}
    for n, (at, rate) in enumerate(zip(places, rates, strict=True)):
        control = {"pressure": pressure(at)} if held else {"rate": rate}
        case["well"][f"w{n}"] = {"at": at, "radius": radius, **control}
        answers |= {f"wells.w{n}.rate": rate, f"wells.w{n}.pressure": pressure(at)}
    return Known(
        case, target, answers, np.ptp([pressure(at) for at in [*places, [0, 0], [100, 100], [0, 100], [100, 0]]])
    )


def short_screen(target):
    """A screen of 4 m at the top of 20 m. A series gives 0.171 for one pressure along it."""
    case = square(1, (21, 21, 10), size=[420, 420, 20])
    case["boundary"] = {side: {"pressure": "-log(hypot(x - 210, y - 210) / 210) / (2*pi*20)"} for side in SIDES}
    case["well"] = {"w": {"path": [[210, 210, 20], [210, 210, 16]], "radius": 0.1, "rate": 1}}
    return Known(case, target, {"wells.w.pressure": 0.171}, 0.171)


def graded_heads(target):
    case = {
        "mesh": {"cells": [4, 1], "size": [100, 1]},
        "medium": {"conductivity": "1 + 9 * x / 100"},
        "boundary": {"xmin": {"head": 10}, "xmax": {"head": 4}},
        "output": {"probes": {"a": [30, 0.5]}},
    }
    answers = {"boundary_flux.xmax": 0.54 / np.log(10), "probes.a.head": 10 - 6 * np.log10(3.7)}
    return Known(case, target, answers, 6)


def catalogue():
    """Return the problems by name. A rhombus, like a square with equal diagonal entries, is its own dual."""
    box = {"cells": [4, 4]}
    return {
        "checkerboard 2": checkerboard(2, 1e-4),
        "checkerboard 5, order 3": through(checkerboard(5, 0).case | {"order": 3}, 2e-3, 5**0.5),
        "checkerboard 10": checkerboard(10, 1e-3),
        "checkerboard 30, flat cells": checkerboard(30, 0.01, (2, 16)),
        "checkerboard 100": checkerboard(100, 0.02),
        "checkerboard 1000": checkerboard(1000, 0.2),
        "checkerboard 10, 3D": checkerboard(10, 0.01, (2, 2, 2)),
        "four blocks": four_blocks(1, 20, 3, 100, 0.01),
        "four blocks, rising": four_blocks(1, 10, 100, 1000, 1e-3),
        "four blocks, one tight": four_blocks(1e-4, 1, 1, 1, 1e-3),
        "sheet pile": sheet_pile(1e-3),
        "sheet pile, long cells": sheet_pile(0.01, (2, 8)),
        "sheet pile, 3D": sheet_pile(5e-3, (8, 2, 1)),
        "two blocks": two_blocks(1e-3),
        "two blocks, 1%": two_blocks(0.01),
        "bend": bend(1e-3),
        "opposite corners": opposite_corners(3e-3),
        "rhombus": through(square(1, map=["x + 0.8*y", "0.6*y"]), 1e-3, 1),
        "full tensor": through(square([[1, 0.9], [0.9, 1]]), 0.01, 0.19**0.5),
        "full tensor, rough mesh": through(
            square([[1, 0.5], [0.5, 1]]) | {"mesh": {"file": rough_mesh((5, 5))}}, 1e-3, 0.75**0.5
        ),
        "graded rock": through(square("exp(6*x)", (3, 1)), 1e-5, 6 / (1 - np.exp(-6))),
        "jump inside a cell": through(square("where(x < 0.37, 1, 10)", (4, 1)), 0.01, 1 / (0.37 + 0.063)),
        "harmonic": harmonic(2, 1e-3, box),
        "harmonic, short waves": harmonic(9, 1e-3, box),
        "harmonic, order 2": harmonic(4, 1e-3, box, order=2),
        "harmonic, rough mesh": harmonic(3, 1e-4, {"file": rough_mesh((4, 4))}),
        "mound": mound(1e-3, (3, 3)),
        "mound, long cells": mound(1e-4, (2, 9)),
        "well off centre": wells(0.01, [[23.0, 31.0]], [1.0]),
        "well on a pressure": wells(3e-3, [[42.0, 58.0]], [1.0], held=True),
        "doublet": wells(5e-3, [[33.0, 52.0], [71.0, 38.0]], [1.0, -1.0]),
        "three wells, coarse": wells(
            0.02, [[12.0, 18.0], [55.0, 77.0], [83.0, 24.0]], [1.0, -2.0, 0.5], held=True, cells=4
        ),
        "well on a vertex, 0.1%": wells(1e-3, [[40.0, 60.0]], [1.0]),
        "doublet on pressures, 0.1%": wells(1e-3, [[27.0, 44.0], [66.0, 63.0]], [1.0, -0.5], held=True, cells=5),
        "heads in graded rock": graded_heads(1e-4),
    }
