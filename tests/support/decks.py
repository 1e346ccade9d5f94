"""Eclipse decks for tests: small ones built from arrays, and the catalogue of public ones."""

import struct
from typing import NamedTuple

import numpy as np

from parmfmfe.element.geometry import cell_volumes
from parmfmfe.mesh.corner_point import read_eclipse
from tests.support.shared import SHARED

MILLIDARCY = 9.869233e-16

# 3 x 2 x 2 cells of 10 x 20 x 5.
BLOCKS = "DIMENS\n3 2 2 /\nDX\n12*10 /\nDY\n12*20 /\nDZ\n12*5 /\nTOPS\n6*1000 /\n"


def keyword(name, values):
    return f"{name}\n{' '.join(map(repr, np.ravel(values).tolist()))} /\n"


def corner_depths(surfaces):
    """Spread surfaces (nz + 1, ny + 1, nx + 1) to the corners of cells, (2 nz, 2 ny, 2 nx)."""
    return np.asarray(surfaces, float).repeat(2, 0).repeat(2, 1).repeat(2, 2)[1:-1, 1:-1, 1:-1].copy()


def corner_point(x, y, depths):
    """Return a grid on upright pillars. x and y broadcast to (ny + 1, nx + 1); depths is (2 nz, 2 ny, 2 nx)."""
    x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
    nz, ny, nx = (size // 2 for size in depths.shape)
    pillars = np.stack([x, y, 0 * x, x, y, 0 * x + 1], axis=-1)
    return f"SPECGRID\n{nx} {ny} {nz} 1 F /\n" + keyword("COORD", pillars) + keyword("ZCORN", depths)


def section(x, surfaces):
    """Return a grid one cell wide, from the depths of its surfaces (nz + 1, nx + 1) at the positions x."""
    return corner_point(x, [[0], [1]], corner_depths(np.asarray(surfaces)[:, None].repeat(2, 1)))


def read_deck(folder, text, **options):
    path = folder / "model.data"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_eclipse(path, **options)


def model(grid, wells, head="", fluid="PVTW\n200 1 0 1 0 /\nDENSITY\n800 1000 1 /\n", datum="1000 200"):
    """Return a whole deck. `grid` starts with its DIMENS or SPECGRID, and `wells` is its schedule."""
    return (
        f"RUNSPEC\n{head}\nSTART\n1 JAN 2020 /\nGRID\n{grid}PROPS\n{fluid}SOLUTION\nEQUIL\n{datum} /\nSCHEDULE\n{wells}"
    )


def binary(arrays, order=">", block=1000):
    """Return the bytes of a file of named arrays, such as an EGRID. Floats are written in double precision."""

    def record(body):
        return struct.pack(f"{order}i", len(body)) + body + struct.pack(f"{order}i", len(body))

    data = b""
    for name, values in arrays.items():
        values = np.ravel(values)
        kind, code = {"f": ("DOUB", "f8"), "i": ("INTE", "i4"), "U": ("CHAR", "S8")}[values.dtype.kind]
        values = (np.char.ljust(values, 8) if kind == "CHAR" else values).astype(order + code)
        data += record(struct.pack(f"{order}8si4s", name.ljust(8).encode(), len(values), kind.encode()))
        data += b"".join(record(values[start : start + block].tobytes()) for start in range(0, len(values), block))
    return data


def volume(mesh):
    return cell_volumes(mesh.points[mesh.cells]).sum()


class Sample(NamedTuple):
    name: str
    path: str
    shape: tuple
    active: int
    volume: float
    keywords: list
    notes: str
    faulted: bool


def catalogue():
    """Return the public grids, with their volumes in cubic metres."""
    path = SHARED / "data/README.md"
    table = path.read_text().split("## grdecl/")[1].split("\n## ")[0] if path.exists() else ""
    samples = []
    for line in table.splitlines():
        if line.startswith("| `"):
            name, shape, active, listed, keywords, notes = (column.strip(" `") for column in line.split("|")[1:7])
            samples.append(
                Sample(
                    name=name.split("/")[-1],
                    path=f"data/grdecl/{name}",
                    shape=tuple(map(int, shape.split(" x "))),
                    active=int(active),
                    volume=float(listed) * (0.3048**3 if "FIELD" in keywords else 1),
                    keywords=keywords.split(", "),
                    notes=notes,
                    faulted="non-matching" in notes,
                )
            )
    return samples
