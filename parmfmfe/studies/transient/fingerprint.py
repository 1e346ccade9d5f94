"""What tells one model from another, whatever its files are called and however many ranks hold it."""

import hashlib
from dataclasses import dataclass

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.storage import drainable_capacity
from parmfmfe.formulas.expression import Expression
from parmfmfe.formulas.tree import operands_first
from parmfmfe.model.exchanges import STAGE
from parmfmfe.model.integrals import integrate
from parmfmfe.parallel.exchange import Route, fetch_rows, holder_of
from parmfmfe.studies.transient.schedule import driving_formulas

# Another partition or processor may change a number by this share of itself, plus this share of the largest.
_OF_ITSELF, _OF_LARGEST = 1e-11, 1e-14
# Checkpoints of the first release lack these blends.
SOURCE_REGIONS, INNER_FACES, CONNECTIONS = LATER_BLENDS = (
    "the regions of the sources",
    "the faults and interfaces",
    "the connections between cells",
)


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """Both map the name of something in the model, as a message would call it, to what stands for it.

    settings: texts, which must be equal. cells: (owned,) blends of a cell's values, equal but for round-off.
    """

    settings: dict[str, str]
    cells: dict[str, np.ndarray]

    def other_setting(self, settings: dict[str, str]) -> str | None:
        """Return the name of the first setting that differs."""
        return next((name for name in self.settings | settings if self.settings.get(name) != settings.get(name)), None)


def differs(problem: Problem, ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Compare two blends. Collective."""
    largest = problem.comm.max(float(np.abs(ours).max(initial=0.0)))
    return problem.comm.any(not np.allclose(theirs, ours, _OF_ITSELF, _OF_LARGEST * largest))


def _digest(expression: Expression) -> str:
    digests: dict[Expression, str] = {}
    for node in operands_first([expression]):
        parts = [digests[operand] for operand in node.operands] or [*node.variables] or [f"{node.constant:.13g}"]
        parts = sorted(parts) if node.operation in ("add", "multiply") else parts
        digests[node] = hashlib.sha256(" ".join([node.operation, *parts]).encode()).hexdigest()
    return digests[expression]


def _blend(values: np.ndarray) -> np.ndarray:
    """Add up each cell's values with weights that all differ, so that exchanging two values shows."""
    rows = values.reshape(len(values), int(np.prod(values.shape[1:])))
    return rows @ np.sqrt(np.arange(rows.shape[1]) + np.pi)


def _settings(problem: Problem) -> dict[str, str]:
    case, mesh, rock = problem.case, problem.mesh, problem.rock
    assert case.time is not None
    settings = {
        "the mesh": (mesh.dimension, mesh.global_count, rock.thickness),
        "the order": (case.order, case.quadrature),
        "the time steps": (case.time.end, case.time.steps, case.time.growth),
        "the fluid": (case.pressure_word, rock.viscosity, rock.weight.tolist()),
        "the wells": sorted((well.name, well.at, well.path, well.radius, well.skin) for well in case.wells),
        "the probes": sorted(case.output.probes.items()),
        "the names of the boundaries": sorted(problem.outer.named),
        "the initial state": case.time.initial == "steady",
    }
    if case.time.reports:
        settings["the times to report"] = [f"{case.time.step_end(step):.12g}" for step in sorted(case.time.reports)]
    if problem.water_table:
        settings["the weighting"] = case.solver.weighting
    if case.simulation:
        settings |= {"the scheme": case.scheme, "the MODFLOW model": case.simulation.digest}
    formulas = {name: _digest(expression) for name, expression in driving_formulas(case).items()}
    return {name: repr(value) for name, value in settings.items()} | formulas


def _conditions(problem: Problem) -> dict[str, np.ndarray]:
    """Blend which faces each condition holds on, and its values there at t = 0."""
    mesh, outer, boundaries = problem.mesh, problem.outer, problem.boundaries
    shape = (len(mesh.cells), 2 * mesh.dimension)
    names, values, resistances, fluxes = np.zeros((4, *shape))
    for number, name in enumerate(sorted(outer.named)):
        names[outer.cells[outer.named[name]], outer.faces[outer.named[name]]] += np.sqrt(number + np.pi)
    names[outer.cells, outer.faces] += 1
    for faces in boundaries.potentials(0.0):
        values[faces.cells, faces.face] = _blend(faces.values)
    for faces in boundaries.resistances():
        resistances[faces.cells, faces.face] = _blend(np.log1p(np.minimum(faces.values, 1e300)))
    prescribed = boundaries.prescribed_velocity(0.0)
    fluxes[prescribed.cells, 0] = _blend(prescribed.values)
    found = {"faces": names, "values": values, "conductances": resistances, "fluxes": fluxes}
    return {f"the boundary {name}": _blend(each[: mesh.owned]) for name, each in found.items()}


def _varying_sources(problem: Problem) -> np.ndarray:
    """Blend which formula in t is each cell's source. Its values at t = 0 may all be the same."""
    formulas = [piece.expressions[0] for piece in problem.rock.source.pieces]
    marks = np.array([int(_digest(each)[:8], 16) if "t" in each.variables else 0 for each in formulas], float)
    return marks[problem.rock.source.choice[: problem.mesh.owned]]


def _inner_faces(problem: Problem) -> np.ndarray:
    """Blend each cell's barriers, and the cells that it overlaps."""
    mesh, barriers = problem.mesh, problem.barriers
    marks = np.zeros((len(mesh.cells), 2 * mesh.dimension))
    for joints, side in ((barriers.shared, 0), (barriers.overlaps, 0), (barriers.overlaps, 1)):
        values = np.log1p(joints.barrier) + np.pi / (1 + joints.multiplier)
        if joints is barriers.overlaps:
            values *= np.log(2.0 + mesh.cells.number[joints.cells[:, 1 - side]])
        np.add.at(marks, (joints.cells[:, side], joints.faces[:, side]), values)
    return _blend(marks[: mesh.owned])


def _connections(problem: Problem) -> np.ndarray:
    """Blend the transmissibilities of a simulator's model, by the first cell of each pair. Collective."""
    mesh, comm, table = problem.mesh, problem.comm, problem.mesh.connections
    if table is None:
        return np.zeros(mesh.owned)
    table, starts = table.take(table.transmissibility > 0), comm.even_starts(mesh.catalogue.origin_count)
    table = table.map(Route(comm, holder_of(starts, table.origins[:, 0])).send)
    values = np.abs(np.log(table.transmissibility)) * np.log(2.0 + table.origins[:, 1])
    sums = np.bincount(table.origins[:, 0] - starts[comm.rank], values, np.diff(starts)[comm.rank]).astype(float)
    return fetch_rows(comm, sums, mesh.cells.origin[: mesh.owned])


def _groundwater(problem: Problem) -> dict[str, np.ndarray]:
    """Blend the water table, and where each river and the like acts, with its terms at t = 0. Collective."""
    found, exchanges = {}, problem.exchanges
    if table := problem.water_table:
        found["the water table"] = table.is_unconfined.astype(float)
        found["the specific yield"] = _blend(drainable_capacity(problem))
    if exchanges and not problem.case.simulation:
        terms = np.nan_to_num(exchanges.terms(0.0), posinf=0, neginf=0)
        for item, (each, bound) in enumerate(zip(exchanges.exchanges, exchanges.bound, strict=True)):
            rows = exchanges.item == item
            parts = {"cells": bound.shares, "rates": terms[:STAGE, rows], "levels": terms[STAGE:, rows]}
            for name, values in parts.items():
                blend = _blend(values if values.ndim == 2 else values.swapaxes(0, 1))
                found[f'the {name} of {each.kind} "{each.name}"'] = (
                    np.bincount(bound.cells, blend, problem.mesh.owned) + 0.0
                )
    return found


def take_fingerprint(problem: Problem, capacity: np.ndarray, given: np.ndarray | None) -> Fingerprint:
    """capacity, given: the storage and the initial pressure, as `initial` finds them. Collective."""
    mesh, rock, points = problem.mesh, problem.rock, problem.element.gauss.points
    mobility = np.empty(mesh.owned)
    with problem.comm.together():
        for chunk in chunks(mesh.owned, len(points)):
            factor = rock.given_mobility_factor(chunk, points)
            mobility[chunk] = _blend(np.broadcast_to(factor, (len(factor), len(points), *factor.shape[2:])))
        conditions = _conditions(problem)
    cells = {
        "the mesh": _blend(mesh.cells.corners[: mesh.owned]),
        f"the {rock.word}": mobility,
        # Both are taken per volume, in which the round-off of far-off coordinates cancels.
        "the storage": _blend(capacity / (volumes := integrate(problem.rock, problem.element))),
        "the source": _blend(integrate(problem.rock, problem.element, rock.source) / volumes),
        SOURCE_REGIONS: _varying_sources(problem),
        INNER_FACES: _inner_faces(problem),
        CONNECTIONS: _connections(problem),
        "the initial state": np.zeros(mesh.owned) if given is None else _blend(given),
    }
    return Fingerprint(_settings(problem), cells | conditions | _groundwater(problem))
