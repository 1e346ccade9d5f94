"""Progress on standard error: one line that rewrites itself on a terminal, plain lines in a job log."""

import os
import shutil
import sys
import time
from typing import TextIO

from parmfmfe.errors import ParmfmfeError
from parmfmfe.progress import Progress

# Seconds between two reports of progress.
TERMINAL_INTERVAL = 0.1
LOG_INTERVAL = 10.0


class Terminal(Progress):
    """Prints progress, warnings and reports. is_printing: true on the one rank that prints, and false on the rest."""

    def __init__(self, is_printing: bool) -> None:
        super().__init__()
        self.is_printing = is_printing
        self._output: TextIO = sys.stdout
        self._is_live = sys.stderr.isatty()
        self._started = self._last_status = time.monotonic()
        self._has_status = False

    def clear(self) -> None:
        """Take the line of progress off the terminal."""
        if self._has_status:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._has_status = False

    def show(self, line: str) -> None:
        if self.is_printing:
            self.clear()
            print(f"parmfmfe: {line}", file=sys.stderr, flush=True)

    def status(self, text: str) -> None:
        now = time.monotonic()
        if not self.is_printing or now - self._last_status < (TERMINAL_INTERVAL if self._is_live else LOG_INTERVAL):
            return
        self._last_status = now
        line = f"[{now - self._started:5.0f} s] {text}"
        if self._is_live:
            print(f"\r\x1b[K{line[: shutil.get_terminal_size().columns - 1]}", end="", file=sys.stderr, flush=True)
            self._has_status = True
        else:
            print(line, file=sys.stderr, flush=True)

    def report(self, text: str) -> None:
        """Print a result on standard output."""
        if self.is_printing:
            self.clear()
            try:
                print(text, file=self._output, flush=True)
            except BrokenPipeError:
                raise
            except OSError as error:
                os.dup2(os.open(os.devnull, os.O_WRONLY), self._output.fileno())  # Python would try again as it exits.
                raise ParmfmfeError(f"Cannot print the report: {error.strerror}. Send the output elsewhere.") from None

    def reserve_standard_output(self) -> None:
        """Keep standard output for the reports, and send what libraries print there to standard error."""
        self._output = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)
