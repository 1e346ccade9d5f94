"""The entries of `summary.json`. All functions here are collective."""

from dataclasses import asdict
from typing import Any

from parmfmfe.case.report_units import report_units
from parmfmfe.discretisation.budget import find_budget
from parmfmfe.discretisation.problem import Problem
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.mesh.measures import cell_volumes
from parmfmfe.output.versions import library_versions
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.memory import peak_memory
from parmfmfe.progress import Progress
from parmfmfe.results.readings import Probes, boundary_fluxes, well_readings
from parmfmfe.results.solution import Solution
from parmfmfe.version import SUMMARY_FORMAT


def mesh_volume(mesh: Mesh) -> float:
    """Return the volume of a 3D mesh, or the area of a 2D one."""
    return mesh.comm.sum(float(cell_volumes(mesh.cells.corners[: mesh.owned]).sum()))


def model_entries(problem: Problem) -> dict[str, Any]:
    mesh, comm = problem.mesh, problem.comm
    return {
        "format_version": SUMMARY_FORMAT,
        "case": problem.case.name,
        "ranks": comm.size,
        "scheme": problem.case.scheme,
        "order": problem.element.order,
        "dimension": mesh.dimension,
        "cells": mesh.global_count,
        "pressure_unknowns": mesh.global_count * problem.element.pressure_count,
        "volume": mesh_volume(mesh) * problem.rock.thickness,
        "units": {kind: asdict(unit) for kind, unit in report_units(problem.case, "permeability" in mesh.rock).items()},
        "partition": {
            "cells_min": comm.min(mesh.owned),
            "cells_max": comm.max(mesh.owned),
            "ghost_cells_max": comm.max(len(mesh.cells) - mesh.owned),
        },
    }


def flow_entries(solution: Solution, probes: Probes) -> dict[str, Any]:
    problem, flow = solution.problem, solution.flow
    return {
        "solver": flow.solver,
        "boundary_flux": boundary_fluxes(problem, flow),
        "budget": find_budget(problem, solution.conductances.along_axes, flow),
        "mass_balance": flow.mass_balance,
        "probes": probes.read(solution),
        "wells": well_readings(problem, flow),
    }


def closing_entries(comm: Communicator, progress: Progress) -> dict[str, Any]:
    return {
        "notes": progress.notes,
        "warnings": progress.warnings,
        "versions": comm.broadcast(library_versions()),
        "peak_memory": peak_memory(comm),
        "seconds": max(comm.allgather(progress.seconds()), key=lambda seconds: seconds["total"]),
    }
