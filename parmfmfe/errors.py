"""The one exception type for everything that a user can cause or cure."""


class ParmfmfeError(Exception):
    """Bad input or set-up. The message names the file, the place, the cause and the fix."""

    exit_status = 2


class NotConvergedError(ParmfmfeError):
    """The solver stopped above its tolerance."""

    exit_status = 3
