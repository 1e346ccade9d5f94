"""The one exception type for everything that a user can cause or cure."""


class ParmfmfeError(Exception):
    """Bad input or set-up. The message names the file, the place, the cause and the fix."""

    exit_status = 2


class NotConvergedError(ParmfmfeError):
    """The solver stopped above its tolerance. `solver` is the summary's account of the attempt."""

    exit_status = 3

    def __init__(self, message: str, solver: dict[str, object] | None = None) -> None:
        super().__init__(message)
        self.solver = solver
