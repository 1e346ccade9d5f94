"""Choosing the sections to run."""

import argparse
import contextlib
import tempfile
from pathlib import Path

from benchmarks import hard, real, scaling, speed

SECTIONS = "speed, hard, scaling, spe10=FILE.npz with kx and kz in mD, and real or any of its rows: "


def main() -> None:
    parser = argparse.ArgumentParser("run/benchmark")
    parser.add_argument("sections", nargs="*", help=SECTIONS + ", ".join(real.MEASURES))
    parser.add_argument("--rounds", type=int, default=3, help="how often the contenders alternate")
    parser.add_argument("--peer", type=Path, required=True, help="the environment that holds NGSolve, or will")
    parser.add_argument("--data", type=Path, required=True, help="the folder with spe10/, decks/ and modflow/")
    parser.add_argument("--mf6", default="mf6", help="MODFLOW 6's program")
    arguments = parser.parse_args()
    words = arguments.sections or ["speed", "hard"]
    rows = [name for name in real.MEASURES if name in words or "real" in words]
    program = str(Path(arguments.mf6).absolute()) if "/" in arguments.mf6 else arguments.mf6
    sources = real.Sources(arguments.data.absolute(), arguments.peer.absolute(), program)
    sections = {
        "speed": lambda _: speed.run(arguments.peer, arguments.rounds),
        "hard": lambda _: hard.run(),
        "scaling": lambda _: scaling.run(),
        "spe10": hard.run_spe10,
    }
    chosen = [word.partition("=") for word in words if word not in ("real", *rows)]
    if any(name not in sections or (name == "spe10") != Path(file).is_file() for name, _, file in chosen):
        parser.error(f"the sections are {SECTIONS}{', '.join(real.MEASURES)}")
    work = [(sections[name], Path(file).absolute()) for name, _, file in chosen]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for section, file in work:
            section(file)
        real.run(rows, sources, arguments.rounds)


main()
