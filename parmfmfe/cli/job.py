"""What every command that takes a case is given."""

import json
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parmfmfe.case.model import Case
from parmfmfe.cli.terminal import Terminal
from parmfmfe.output.folder import claiming
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.studies.same_input import input_files


@dataclass(frozen=True)
class Job:
    """One command on one case: its ranks, its parsed arguments, and the terminal that it prints to.

    held: what the job lets go of when it ends.
    """

    comm: Communicator
    arguments: Namespace
    case: Case
    terminal: Terminal
    held: ExitStack

    @property
    def folder(self) -> Path:
        """Where the results go."""
        return Path(self.arguments.output or Path("results") / self.case.name).expanduser()

    def output_folder(self, *names: str) -> Path:
        """Return the folder, once it is this job's alone and files of these names can be written there. Collective."""
        self.held.enter_context(claiming(self.comm, self.folder, names, input_files(self.case)))
        return self.folder

    def report(self, result: dict[str, Any], text: str) -> None:
        """Print the result as JSON if --json was given, and otherwise the text."""
        self.terminal.report(json.dumps(result, indent=2) if self.arguments.json else text)
