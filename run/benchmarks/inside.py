"""Measurements that reach inside the solver, on Example 2. Usage: -m benchmarks.inside NAME ORDER REFINE"""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parmfmfe.case.load import load_case
from parmfmfe.discretisation.assembled import assemble
from parmfmfe.discretisation.forcing import forcing_at
from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.system import assemble_system
from parmfmfe.parallel.launch import start_petsc, world
from parmfmfe.progress import Progress
from parmfmfe.solvers.flow import FlowSolver
from parmfmfe.solvers.petsc import sparse_matrix
from parmfmfe.studies.preparation import build_grid, build_problem
from parmfmfe.studies.steady import solve_flow


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def streaming(problem: Problem) -> dict[str, float]:
    """Time one application of S, and the fastest of three ways to read as many bytes as it stores."""
    operator = assemble_system(problem).operator
    pressure = np.random.default_rng(0).random(problem.mesh.owned * problem.element.pressure_count)
    result, stream = np.zeros_like(pressure), np.ones(operator.stored_bytes // 8)
    works = [lambda: operator.apply(pressure, result), stream.sum, stream.max, lambda: stream @ stream]
    apply, *reads = np.median([[_seconds(work) for work in works] for _ in range(9)], axis=0)
    return {"apply": apply, "stream": min(reads), "sum": reads[0], "bytes_each": stream.nbytes / len(pressure)}


def assembled(problem: Problem) -> dict[str, float]:
    """Time CG with GAMG's defaults on the assembled S, set-up included and assembly not, and our solve alike."""
    petsc, solver = start_petsc(), FlowSolver(problem, problem.case.solver, Progress())
    operator, forcing = solver.system.operator, forcing_at(problem)
    velocity = operator.velocity(np.zeros(forcing.source.shape), forcing.load)
    rows, numbers = assemble(problem.layout, operator.inverses), problem.numbering.pressure_numbers(slice(None))
    matrix = sparse_matrix(problem.comm, replace(rows, columns=numbers.ravel()[rows.columns]))
    solution, right = matrix.createVecs()
    right.array[:] = (forcing.source - velocity.reshape(len(velocity), -1) @ problem.element.divergence_matrix().T).flat
    krylov = petsc.KSP().create()
    krylov.setOperators(matrix)
    krylov.setType("cg")
    krylov.getPC().setType("gamg")
    krylov.setNormType(petsc.KSP.NormType.UNPRECONDITIONED)
    krylov.setTolerances(rtol=1e-10)
    krylov.setFromOptions()
    problem.comm.barrier()
    theirs = _seconds(lambda: krylov.solve(right, solution))
    assert krylov.getConvergedReason() > 0
    with solver:
        return {"theirs": theirs, "ours": _seconds(lambda: solver.solve(forcing))}


def traffic(problem: Problem) -> dict[str, float]:
    """Count what the busiest rank sends in one iteration: the operator's halo, and PETSc's own messages."""
    log, comm, halo = start_petsc().Log, problem.comm, problem.mesh.halo
    log.begin()
    iterations = solve_flow(problem, Progress()).flow.solver["iterations"]
    counts = log.Event("KSPSolve").getPerfInfo()
    # PETSc adds up what a rank sends and what it receives.
    return {
        "halo_bytes": comm.max(8 * len(halo.sent_cells) * problem.element.pressure_count),
        "halo_messages": comm.max(int(np.count_nonzero(np.diff(halo.sent_starts)))),
        "multigrid_bytes": comm.max(counts["messageLength"] / 2 / iterations),
        "multigrid_messages": comm.max(counts["numMessages"] / 2 / iterations),
        "reductions": comm.max(counts["numReductions"] / iterations),
    }


def main() -> None:
    name, order, refine = sys.argv[1:]
    comm, progress = world(), Progress()
    case = load_case("example2", [f"order={order}", f"mesh.refine={refine}"])
    problem = build_problem(build_grid(comm, case, progress), case, progress)
    result = {"streaming": streaming, "assembled": assembled, "traffic": traffic}[name](problem)
    if comm.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main()
