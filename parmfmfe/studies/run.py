"""Solving a case: the flow, steady or transient, and then all that the case asks of it."""

from pathlib import Path

from parmfmfe.discretisation.system import DarcySystem
from parmfmfe.output.outcome import Outcome
from parmfmfe.progress import Progress
from parmfmfe.studies.steady import run_steady


def run_case(system: DarcySystem, progress: Progress, folder: Path | None = None, resume: bool = False) -> Outcome:
    """Collective. A transient run keeps its checkpoints in `folder`, if there is one; nothing else is written."""
    case = system.rock.case
    transport = None
    if case.transport:
        from parmfmfe.studies.transport import TransportStudy

        transport = TransportStudy(system, progress)
    outcome: Outcome
    if case.time:
        from parmfmfe.studies.transient import run_transient

        outcome = run_transient(system, progress, folder, resume)
    else:
        outcome = run_steady(system, progress)
    if transport:
        transport.add_to(outcome)
    return outcome
