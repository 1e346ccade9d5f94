"""MODFLOW 6 on a block of SPE10, with flow along y. Usage: -m benchmarks.modflow MF6 FILE.npz CUTS

Each cell is cut CUTS times along each axis. `seconds` is MODFLOW's whole process and nothing of this script. To give it
its best chance, all its input is binary, it writes no heads, and it uses CG with a modified incomplete factorisation.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

CELL_FEET = (2.0, 10.0, 20.0)  # By layer, row and column.
ARRAY_HEADER = np.dtype([("steps", "<i4", 2), ("times", "<f8", 2), ("text", "S16"), ("shape", "<i4", 3)])
GHB_ROW = np.dtype([("cell", "<i4", 3), ("head", "<f8"), ("conductance", "<f8")])


def _write_blocks(path: Path, blocks: dict[str, list[str]]) -> None:
    lines = [line for name, body in blocks.items() for line in (f"BEGIN {name}", *body, f"END {name.split()[0]}")]
    path.write_text("\n".join(lines) + "\n")


def _write_array(path: Path, values: np.ndarray) -> str:
    """Write a value for each cell, and return the line that reads it."""
    header = np.array(((1, 1), (1, 1), b"ARRAY".rjust(16), (values.size, 1, 1)), ARRAY_HEADER)
    path.write_bytes(header.tobytes() + values.astype("<f8").tobytes())
    return f"OPEN/CLOSE {path.name} (BINARY)"


def _end_faces(horizontal: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return general-head rows that hold the first face along y at 1 and the last at 0, through half a cell each."""
    is_end = np.zeros(horizontal.shape, bool)
    is_end[:, [0, -1]] = True
    rows = np.empty(is_end.sum(), GHB_ROW)
    rows["cell"] = 1 + np.argwhere(is_end)
    rows["head"] = rows["cell"][:, 1] == 1
    rows["conductance"] = 2 * horizontal[is_end].astype(float) * sizes[0] * sizes[2] / sizes[1]
    return rows


def write_simulation(folder: Path, horizontal: np.ndarray, vertical: np.ndarray, sizes: np.ndarray) -> None:
    """horizontal, vertical: (layers, rows, columns), the conductivities. sizes: a cell's, in the same order."""
    layers, rows, columns = horizontal.shape
    ends = _end_faces(horizontal, sizes)
    ends.tofile(folder / "ends.bin")
    bottoms = [f"CONSTANT {bottom}" for bottom in -sizes[0] * np.arange(1, layers + 1)]
    arrays = [_write_array(folder / name, each) for name, each in (("k.bin", horizontal), ("k33.bin", vertical))]
    packages = {
        "dis": {
            "options": ["NOGRB"],
            "dimensions": [f"NLAY {layers}", f"NROW {rows}", f"NCOL {columns}"],
            "griddata": [
                f"DELR\nCONSTANT {sizes[2]}",
                f"DELC\nCONSTANT {sizes[1]}",
                "TOP\nCONSTANT 0",
                "BOTM LAYERED",
                *bottoms,
            ],
        },
        "npf": {"griddata": ["ICELLTYPE\nCONSTANT 0", "K", arrays[0], "K33", arrays[1]]},
        "ic": {"griddata": ["STRT\nCONSTANT 0.5"]},
        "ghb": {"dimensions": [f"MAXBOUND {len(ends)}"], "period 1": ["OPEN/CLOSE ends.bin (BINARY)"]},
        "oc": {"options": ["BUDGETCSV FILEOUT rates.csv"]},
    }
    closure = ["INNER_MAXIMUM 20000", "INNER_DVCLOSE 1e-8", "INNER_RCLOSE 1e-4"]
    simulation = {
        "nam": {"packages": [f"{kind}6 rock.{kind}" for kind in packages]},
        "tdis": {"dimensions": ["NPER 1"], "perioddata": ["1 1 1"]},
        "ims": {
            "nonlinear": ["OUTER_DVCLOSE 1e-7", "OUTER_MAXIMUM 5"],
            "linear": [*closure, "LINEAR_ACCELERATION CG", "RELAXATION_FACTOR 0.97"],
        },
    }
    for kind, blocks in (packages | simulation).items():
        _write_blocks(folder / f"rock.{kind}", blocks)
    parts = {"timing": ["TDIS6 rock.tdis"], "models": ["GWF6 rock.nam rock"], "exchanges": []}
    _write_blocks(folder / "mfsim.nam", parts | {"solutiongroup 1": ["IMS6 rock.ims rock"]})


def main() -> None:
    program, rock, cuts = sys.argv[1], np.load(sys.argv[2]), int(sys.argv[3])
    horizontal, vertical = (np.kron(rock[key], np.ones((cuts,) * 3)) for key in ("kx", "kz"))
    sizes = np.array(CELL_FEET) / cuts
    with tempfile.TemporaryDirectory() as folder:
        write_simulation(Path(folder), horizontal, vertical, sizes)
        started = time.perf_counter()
        subprocess.run([program], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - started
        inflow = np.loadtxt(Path(folder, "rates.csv"), delimiter=",", skiprows=1)[1]
    height, length, width = sizes * horizontal.shape
    peak = 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    print(json.dumps({"seconds": seconds, "permeability": inflow * length / (height * width), "peak_memory": peak}))


if __name__ == "__main__":
    main()
