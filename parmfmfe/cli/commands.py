"""What each command does, once MPI has started. Each imports only what it needs."""

import json
import os
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from parmfmfe.case.model import Case
from parmfmfe.cli import report
from parmfmfe.cli.job import Job
from parmfmfe.cli.models import with_its_model
from parmfmfe.cli.terminal import Terminal
from parmfmfe.errors import NotConvergedError, ParmfmfeError
from parmfmfe.output.folder import publishing
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.startup import run_on_world
from parmfmfe.studies.same_input import require_same_input
from parmfmfe.version import SUMMARY_FORMAT

COMPILED_ORDERS = (1, 2, 3, 4)


def _solve(job: Job) -> None:
    from parmfmfe.output.outcome import planned_files, write_outcome
    from parmfmfe.studies.preparation import build_grid, build_problem
    from parmfmfe.studies.run import run_case

    case, terminal = job.case, job.terminal
    if job.arguments.resume and case.time is None:
        raise ParmfmfeError(f"{case.label}: the case has no [time], so it has no checkpoint. Leave out --resume.")
    folder = job.output_folder(*planned_files(case, job.folder, job.arguments.resume))
    problem = build_problem(build_grid(job.comm, case, terminal), case, terminal)
    try:
        outcome = run_case(problem, terminal, folder, job.arguments.resume)
    except NotConvergedError as error:
        if job.arguments.json:
            job.report({"format_version": SUMMARY_FORMAT, "solver": error.solver}, "")
        raise
    terminal.phase("output")
    terminal.status("writing the results")
    write_outcome(folder, outcome, terminal)
    job.report(outcome.summary, report.solve_report(case, outcome.summary, folder))


def _convergence(job: Job) -> None:
    from parmfmfe.studies.convergence import convergence_rows

    if job.arguments.refine is not None:
        job.terminal.warn("--refine has no effect here: the study refines 0 times, and on up to --levels less one.")
    folder, rows = job.output_folder("convergence.json"), []
    orders = job.arguments.orders or [job.case.order]
    for row in convergence_rows(job.comm, job.case, orders, job.arguments.levels, job.terminal):
        rows.append(row)
        if not job.arguments.json:
            job.terminal.report(report.convergence_line(row))
    result = {"format_version": SUMMARY_FORMAT, "rows": rows}
    with publishing(job.comm, folder) as pending:
        pending.write_text("convergence.json", json.dumps(result, indent=2) + "\n")
    job.report(result, f"\nWrote {folder / 'convergence.json'}")


def _check(job: Job) -> None:
    from parmfmfe.studies.check import check_case

    result = check_case(job.comm, job.case, job.terminal)
    job.report(result, report.check_report(job.arguments.case, result))


def _convert(job: Job) -> None:
    from parmfmfe.studies.convert import convert_mesh

    target = Path(job.arguments.target)
    cells = convert_mesh(job.comm, job.case, target, job.terminal)
    job.report({"file": str(target), "cells": cells}, f"Wrote {target}: {cells:,} cells.")


def _compare(job: Job) -> None:
    from parmfmfe.cli.compare import run_compare

    run_compare(job)


def _upscale(job: Job) -> None:
    from parmfmfe.cli.upscale import run_upscale

    run_upscale(job)


_CASE_COMMANDS: dict[str, Callable[[Job], None]] = {
    "solve": _solve,
    "compare": _compare,
    "convergence": _convergence,
    "check": _check,
    "convert": _convert,
    "upscale": _upscale,
}


def _compile(comm: Communicator, terminal: Terminal) -> None:
    from parmfmfe.kernels.cache import load_kernels
    from parmfmfe.studies.preparation import load_code
    from parmfmfe.studies.transport import transport_kernels

    for dimension in (2, 3):
        for order in COMPILED_ORDERS:
            load_code(comm, dimension, order, terminal, compile_all=True)
    load_kernels(comm, transport_kernels(), lambda: terminal.show("compiling for transport"))


def run_command(arguments: Namespace, case: Case | None, terminal: Terminal) -> int:
    """Start MPI, run the command on every rank, and return the exit status."""
    if arguments.command == "doctor" and not arguments.compile:
        from parmfmfe.cli.doctor import run_doctor

        return run_doctor(arguments.json)
    if arguments.json and (arguments.petsc or "PETSC_OPTIONS" in os.environ):
        terminal.reserve_standard_output()

    def work(comm: Communicator) -> None:
        terminal.is_printing = comm.rank == 0
        with ExitStack() as held:
            held.callback(terminal.clear)
            if case is None:
                _compile(comm, terminal)
            else:
                require_same_input(comm, case)
                imported = with_its_model(comm, arguments, case, terminal)
                _CASE_COMMANDS[arguments.command](Job(comm, arguments, imported, terminal, held))

    return run_on_world(work, arguments.petsc)
