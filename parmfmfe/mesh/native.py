"""Our own HDF5 mesh, which ranks write and read in slices. docs/results.md describes the format."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.connections import DISTANT, Connections
from parmfmfe.mesh.patches import Contact, Patches
from parmfmfe.mesh.slices import WALL, Catalogue, Cells, MeshSlice
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import Route, fetch_rows, holder_of
from parmfmfe.parallel.files import staging
from parmfmfe.parallel.shared_hdf5 import shared_file
from parmfmfe.parallel.stored import open_stored, read_attributes

FORMAT = "parmfmfe mesh"
FORMAT_VERSION = 2
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_REMEDY = "Copy it again, or make it anew with `parmfmfe convert`."


def is_native(path: Path) -> bool:
    """Tell whether the file is a mesh of ours, whole or not."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            start = file.read(4096)
    except (OSError, ValueError):
        return False
    if not start.startswith(_HDF5_SIGNATURE):
        return False
    if FORMAT.encode() in start:  # As it is in any file that we wrote, even one that HDF5 can no longer open.
        return True
    import h5py

    try:
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            return read_attributes(file).get("format") == FORMAT
    except (OSError, RuntimeError, ValueError, TypeError, KeyError):
        return False


def _checksum(comm: Communicator, rows: np.ndarray) -> int:
    """Return the sum, modulo 2^64, of (2i + 1) times the bits of entry i of an array in slices. Collective."""
    words = rows.astype(np.float64 if rows.dtype.kind == "f" else np.int64, copy=False).ravel().view(np.uint64)
    first = int(comm.starts(len(words))[comm.rank])
    return comm.sum(np.arange(2 * first + 1, 2 * (first + len(words)), 2, dtype=np.uint64) @ words)


def _points(comm: Communicator, mesh: MeshSlice) -> np.ndarray:
    """Return this rank's even share of the vertices' coordinates, with zeros for unused numbers. Collective."""
    dimension, starts = mesh.catalogue.dimension, comm.even_starts(mesh.catalogue.vertex_bound)
    vertices, first_use = np.unique(mesh.cells.vertices, return_index=True)
    route = Route(comm, holder_of(starts, vertices))
    points = np.zeros((starts[comm.rank + 1] - starts[comm.rank], dimension))
    points[route.send(vertices) - starts[comm.rank]] = route.send(mesh.cells.corners.reshape(-1, dimension)[first_use])
    return points


def write_native(comm: Communicator, path: Path, mesh: MeshSlice) -> None:
    """Write a mesh, which replaces any earlier file only once it is complete. Collective."""
    # Names may hold any character, so they stand in the catalogue and not in the names of datasets.
    catalogue = {**asdict(mesh.catalogue), "cell_data": list(mesh.cell_data), "rock": list(mesh.rock)}
    del catalogue["label"], catalogue["vertex_bound"]
    text = json.dumps(catalogue, default=int).encode()
    arrays = {
        "catalogue": np.frombuffer(text if comm.rank == 0 else b"", np.uint8),
        "points": _points(comm, mesh),
        **{f"cells/{name}": getattr(mesh.cells, name) for name in ("vertices", "origin", "tag", "face_tags")},
        **{f"cell_data/{index}": rows for index, rows in enumerate(mesh.cell_data.values())},
        **{f"rock/{name}": rows for name, rows in mesh.rock.items()},
    }
    if mesh.connections is not None and comm.any(len(mesh.connections)):
        arrays |= {f"connections/{name}": rows for name, rows in vars(mesh.connections).items()}
    if mesh.patches is not None and comm.any(len(mesh.patches)):
        arrays |= {f"patches/{name}": rows for name, rows in vars(mesh.patches).items()}
    if mesh.cells.root is not None and mesh.cells.extent is not None:
        arrays |= {"cells/root": mesh.cells.root, "cells/extent": mesh.cells.extent}
    with staging(comm, path.parent) as stage, shared_file(comm, stage.path(path.name)) as file:
        file.set_attributes("/", {"format": FORMAT, "format_version": FORMAT_VERSION})
        for name, rows in arrays.items():
            file.write_array(name, comm.starts(len(rows))[comm.rank] + np.arange(len(rows)), rows)
        file.set_attributes("checksums", {name: np.uint64(_checksum(comm, rows)) for name, rows in arrays.items()})


class _SliceReader:
    """Reads this rank's even share of each dataset, and raises ValueError for one that cannot be right."""

    def __init__(self, comm: Communicator, file: Any) -> None:
        self.comm, self.file = comm, file
        self.slices: dict[str, np.ndarray] = {}

    def read(self, name: str, dtype: Any, shape: tuple[int | None, ...], bounds: range | None = None) -> np.ndarray:
        """shape: with None for any length. bounds: what the entries, if whole numbers, may be."""
        dataset = self.file[name]
        fits = dataset.ndim == len(shape) and all(
            wanted in (None, length) for wanted, length in zip(shape, dataset.shape, strict=True)
        )
        if not fits or not dataset.size or not np.can_cast(dataset.dtype, dtype, "same_kind"):
            raise ValueError(f"{name} has the shape {dataset.shape} and the type {dataset.dtype}")
        if not dataset.compression and dataset.id.get_storage_size() < dataset.nbytes:
            raise ValueError(f"{name} was not written to its end")
        rows = dataset[slice(*self.comm.even_starts(len(dataset))[self.comm.rank : self.comm.rank + 2])]
        if bounds is not None and rows.size and not bounds.start <= rows.min() <= rows.max() < bounds.stop:
            raise ValueError(f"{name} has entries outside {bounds.start} to {bounds.stop - 1}")
        self.slices[name] = rows.astype(dtype, copy=False)
        return self.slices[name]


def _connections(reader: _SliceReader, origin_count: int) -> Connections:
    count = len(reader.file["connections/origins"])
    origins = reader.read("connections/origins", np.int64, (count, 2), range(origin_count))
    kind = reader.read("connections/kind", np.int8, (count,), range(DISTANT + 1))
    names = ("multiplier", "barrier", "transmissibility")
    values = [reader.read(f"connections/{name}", np.float64, (count,)) for name in names]
    if (origins[:, 0] >= origins[:, 1]).any() or any((column < 0).any() for column in values):
        raise ValueError("connections has a pair whose lower cell is not first, or a negative value")
    return Connections(origins, kind, *values)


def _patches(reader: _SliceReader, cell_count: int, dimension: int) -> Patches:
    count = len(reader.file["patches/cell"])
    bounds = {"cell": cell_count, "face": 2 * dimension, "surface": 2**62, "side": 2, "contact": len(Contact)}
    columns = {name: reader.read(f"patches/{name}", np.int64, (count,), range(end)) for name, end in bounds.items()}
    chart = reader.read("patches/chart", np.float64, (count, 2 ** (dimension - 1), dimension - 1))
    if not np.isfinite(chart).all():
        raise ValueError("patches/chart has coordinates that are not finite")
    return Patches(**columns, chart=chart)


def _catalogue(stored: dict[str, Any], label: str, vertex_bound: int) -> Catalogue:
    if stored["dimension"] not in (2, 3):
        raise ValueError(f"the dimension is {stored['dimension']}")
    boundaries, regions = (
        {name: tuple(map(int, tags)) for name, tags in stored.get(key, {}).items()} for key in ("boundaries", "regions")
    )
    grid_shape = tuple(map(int, stored.get("grid_shape") or ())) or None
    notes, warnings = (tuple(stored.get(key, ())) for key in ("notes", "warnings"))
    unit = float(stored["unit"]) if stored.get("unit") else None
    dimension, origin_count = int(stored["dimension"]), int(stored["origin_count"])
    return Catalogue(
        label, dimension, vertex_bound, origin_count, boundaries, regions, grid_shape, notes, warnings, unit
    )


def read_native(comm: Communicator, path: Path, label: str) -> MeshSlice:
    """Return this rank's even share of the mesh. Collective."""
    with comm.together(), open_stored(path, FORMAT, FORMAT_VERSION, _REMEDY) as file:
        reader = _SliceReader(comm, file)
        reader.read("catalogue", np.uint8, (None,))
        stored = json.loads(file["catalogue"][()].tobytes())
        catalogue = _catalogue(stored, label, len(file["points"]))
        dimension, count, origins = catalogue.dimension, len(file["cells/vertices"]), catalogue.origin_count
        points = reader.read("points", np.float64, (None, dimension))
        if not np.isfinite(points).all():
            raise ValueError("points has coordinates that are not finite")
        vertices = reader.read("cells/vertices", np.int64, (count, 2**dimension), range(catalogue.vertex_bound))
        origin = reader.read("cells/origin", np.int64, (count,), range(origins))
        tag = reader.read("cells/tag", np.int32, (count,), range(2**31))
        face_tags = reader.read("cells/face_tags", np.int32, (count, 2 * dimension), range(WALL, 2**31))
        cell_data = {
            name: reader.read(f"cell_data/{index}", np.float64, (origins, None))
            for index, name in enumerate(stored.get("cell_data", ()))
        }
        widths = {"permeability": dimension**2, "layer_permeability": 3, "porosity": 1}
        rock = {
            name: reader.read(f"rock/{name}", np.float64, (origins, widths[name])) for name in stored.get("rock", ())
        }
        if "layer_permeability" in rock and (dimension != 3 or "permeability" not in rock):
            raise ValueError("rock/layer_permeability needs three dimensions and rock/permeability")
        connections = _connections(reader, origins) if "connections" in file else None
        patches = _patches(reader, count, dimension) if "patches" in file else None
        root = extent = None
        if "root" in file["cells"]:
            root = reader.read("cells/root", np.int64, (count,), range(2**62))
            extent = reader.read("cells/extent", np.float64, (count, 2, dimension))
        checksums = {name: int(total) for name, total in file["checksums"].attrs.items()} if "checksums" in file else {}
    for name, rows in reader.slices.items():
        if name in checksums and _checksum(comm, rows) != checksums[name]:
            raise ParmfmfeError(f"{path}: the file is damaged ({name} has changed since it was written). {_REMEDY}")
    corners = fetch_rows(comm, points, vertices.ravel()).reshape(*vertices.shape, dimension)
    number = comm.even_starts(count)[comm.rank] + np.arange(len(vertices))
    cells = Cells(number, vertices, corners, origin, tag, face_tags, root, extent)
    return MeshSlice(catalogue, cells, cell_data, rock, connections, patches)
