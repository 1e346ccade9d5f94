"""Public data that lies beside the checkout, and is no part of it."""

import os
from pathlib import Path

import pytest

SHARED = Path(os.environ.get("PARMFMFE_SHARED", Path(__file__).resolve().parents[3] / "shared"))


def shared_path(name):
    path = SHARED / name
    if not path.exists():
        # run/test counts the skips that begin with these words.
        pytest.skip(f"needs outside data: {name} under PARMFMFE_SHARED")
    return path
