"""What a run has to say while it works, and how long each of its phases takes."""

import time

PHASES = ("start", "mesh", "setup", "solve", "recover", "errors", "output")


class Progress:
    """Keeps the clock, the notes and the warnings, and prints nothing. The command line overrides `show`."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.current = "start"
        self._seconds = dict.fromkeys(PHASES, 0.0)
        self._since = time.perf_counter()

    def phase(self, name: str) -> None:
        """Charge the time from now on to the named phase."""
        now = time.perf_counter()
        self._seconds[self.current] = self._seconds.get(self.current, 0.0) + now - self._since
        self.current, self._since = name, now

    def seconds(self) -> dict[str, float]:
        """Return this rank's time in each phase so far, and their total."""
        self.phase(self.current)
        return {**self._seconds, "total": sum(self._seconds.values())}

    def note(self, *texts: str) -> None:
        """Record what was done to the user's input."""
        self._record("note", self.notes, texts)

    def warn(self, *texts: str) -> None:
        """Record what may make the answer differ from the one that the user expects."""
        self._record("warning", self.warnings, texts)

    def _record(self, kind: str, known: list[str], texts: tuple[str, ...]) -> None:
        for text in texts:
            if text not in known:
                known.append(text)
                self.show(f"{kind}: {text}")

    def show(self, line: str) -> None:
        """Print a line that stays."""

    def status(self, text: str) -> None:
        """Say how far the work has come. It may be called often."""
