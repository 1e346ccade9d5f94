"""Starting a job and timing it, and printing tables."""

import json
import os
import subprocess
import sys
import time
from typing import Any


def python(*words: object, ranks: int = 1) -> list[str]:
    return [*(["mpirun", "-n", str(ranks)] if ranks > 1 else []), sys.executable, *map(str, words)]


def parmfmfe(*words: object, ranks: int = 1) -> list[str]:
    return python("-m", "parmfmfe", *words, ranks=ranks)


def example2(order: int, refine: int, ranks: int, fields: bool = False) -> list[str]:
    options = ["--order", order, "--refine", refine, "--set", f"output.fields={str(fields).lower()}", "--json"]
    return parmfmfe("example2", *options, ranks=ranks)


def measure(command: list[str], status: int = 0, **variables: str) -> dict[str, Any]:
    """Run a command. Return the JSON that it prints, if any, with its `wall` seconds and its `stderr`."""
    started = time.perf_counter()
    finished = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)
    wall = time.perf_counter() - started
    if finished.returncode != status:
        sys.exit(f"{' '.join(command)} ended with status {finished.returncode}:\n{finished.stderr}")
    result = json.loads(finished.stdout) if finished.stdout.startswith("{") else {}
    return result | {"wall": wall, "stderr": finished.stderr}


def solving_seconds(summary: dict[str, Any]) -> float:
    return sum(summary["seconds"][phase] for phase in ("setup", "solve", "recover"))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*titles: object) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))
