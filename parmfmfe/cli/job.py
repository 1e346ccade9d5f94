"""What every command that takes a case is given."""

import json
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parmfmfe.case.model import Case
from parmfmfe.cli.terminal import Terminal
from parmfmfe.output.folder import check_writable
from parmfmfe.parallel.communicator import Communicator


@dataclass(frozen=True)
class Job:
    """One command on one case: its ranks, its parsed arguments, and the terminal that it prints to."""

    comm: Communicator
    arguments: Namespace
    case: Case
    terminal: Terminal

    def output_folder(self) -> Path:
        """Return the folder for results, once it has proved writable. Collective."""
        folder = Path(self.arguments.output or Path("results") / self.case.name).expanduser()
        check_writable(self.comm, folder)
        return folder

    def report(self, result: dict[str, Any], text: str) -> None:
        """Print the result as JSON if --json was given, and otherwise the text."""
        self.terminal.report(json.dumps(result, indent=2) if self.arguments.json else text)
