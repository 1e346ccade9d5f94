"""Choosing the sections to run."""

import argparse
import contextlib
import tempfile
from pathlib import Path

from benchmarks import hard, scaling, speed


def main() -> None:
    parser = argparse.ArgumentParser("run/benchmark")
    parser.add_argument("sections", nargs="*", help="speed, hard, scaling, or spe10=FILE.npz with kx and kz in mD")
    parser.add_argument("--rounds", type=int, default=3, help="how often the contenders alternate")
    parser.add_argument("--peer", type=Path, required=True, help="the environment that holds NGSolve, or will")
    arguments = parser.parse_args()
    sections = {
        "speed": lambda _: speed.run(arguments.peer, arguments.rounds),
        "hard": lambda _: hard.run(),
        "scaling": lambda _: scaling.run(),
        "spe10": hard.run_spe10,
    }
    chosen = [word.partition("=") for word in arguments.sections or ["speed", "hard"]]
    if any(name not in sections or (name == "spe10") != Path(file).is_file() for name, _, file in chosen):
        parser.error("the sections are speed, hard, scaling, and spe10=FILE.npz with a file that exists")
    work = [(sections[name], Path(file).absolute()) for name, _, file in chosen]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for section, file in work:
            section(file)


main()
