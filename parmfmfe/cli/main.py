"""The `parmfmfe` command. It imports nothing heavy until the arguments and the case have proved sound."""

import argparse
import atexit
import contextlib
import gc
import io
import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from parmfmfe.cli.arguments import parse_arguments
from parmfmfe.cli.terminal import Terminal
from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel.launch import launched_rank, launcher, leave_to_first_rank
from parmfmfe.parallel.startup import abort_through_launcher, fail_on_world

if TYPE_CHECKING:
    from parmfmfe.case.model import Case


def _is_mesh_file(name: str) -> bool:
    if not os.path.isfile(name):
        return False
    from parmfmfe.mesh.reading import FORMATS

    return name.lower().endswith((".h5", *(suffix for each in FORMATS for suffix in each.suffixes)))


def _is_wanted_as_mesh(arguments: argparse.Namespace) -> bool:
    """Tell whether the command takes only the grid of a model that could also be read as a mesh."""
    return arguments.command in ("check", "convert", "upscale") and _is_mesh_file(arguments.case)


def _load_case(arguments: argparse.Namespace) -> "Case":
    from dataclasses import replace

    from parmfmfe.case.imported import is_model_name
    from parmfmfe.case.load import example_names, load_case

    overrides = list(arguments.set)
    overrides += [f"order={arguments.order}"] if arguments.order is not None else []
    overrides += [f"mesh.refine={arguments.refine}"] if arguments.refine is not None else []
    overrides += [f"scheme={arguments.scheme}"] if arguments.scheme is not None else []
    overrides += [f"accuracy={arguments.accuracy}"] if getattr(arguments, "accuracy", None) is not None else []
    name = arguments.case
    is_case = name.lower().endswith(".toml") or (name.lower() in example_names() and not os.path.isfile(name))
    is_case = is_case or (is_model_name(name) and not _is_wanted_as_mesh(arguments))
    is_mesh = arguments.command in ("check", "convert", "upscale") and not is_case
    source = {"mesh": {"file": name}} if is_mesh else name
    if not is_case and not is_mesh and _is_mesh_file(name):
        raise ParmfmfeError(
            f'{name}: this is a mesh, not a case. Name it in a case file, as file = "{os.path.basename(name)}" under '
            f"[mesh]. `parmfmfe check {name}` shows its names, and `parmfmfe example` has cases to start from."
        )
    case = load_case(source, overrides, needs_viscosity=arguments.command != "upscale")
    return replace(case, name=os.path.splitext(os.path.basename(name))[0]) if is_mesh else case


def _run(words: Sequence[str], terminal: Terminal) -> int:
    with contextlib.redirect_stdout(io.StringIO()) if launched_rank() else contextlib.nullcontext():
        arguments = parse_arguments(words)
    try:
        case = _load_case(arguments) if "case" in arguments else None
    except ParmfmfeError as error:  # Ranks may see different files, so the others may have gone on to start MPI.
        if (status := fail_on_world(error)) is None:
            raise
        return status
    if arguments.command == "example":
        from parmfmfe.cli.example import run_example

        return run_example(arguments.name) if launched_rank() == 0 else 0
    if arguments.command in ("plot", "export"):
        from parmfmfe.cli.plot import run_export, run_plot

        run = run_plot if arguments.command == "plot" else run_export
        return run(arguments, terminal) if launched_rank() == 0 else 0

    # Each rank has a core of its own at best. This must come before NumPy's first import.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # The libraries make many objects and little garbage, so searching them would only slow the start and the exit.
    gc.set_threshold(100_000)
    from parmfmfe.cli.commands import run_command

    status = run_command(arguments, case, terminal)
    gc.freeze()
    return status


def main(words: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A mesh's names need not be in the locale's alphabet.
    terminal = Terminal(is_printing=launched_rank() == 0)
    status = 1
    try:
        status = _run(sys.argv[1:] if words is None else words, terminal)
    except ParmfmfeError as error:
        if not terminal.is_printing:  # MPI cannot tell whether rank 0 has met the same mistake.
            leave_to_first_rank(error.exit_status)
        print(f"parmfmfe: error: {error}", file=sys.stderr, flush=True)
        status = error.exit_status
    except KeyboardInterrupt:
        status = 130
    except SystemExit as request:
        status = int(bool(request.code))
        raise
    finally:
        if status and launcher():
            atexit.register(abort_through_launcher, status)  # After any traceback is out.
    return status
