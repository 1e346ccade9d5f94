"""From a case's [mesh] to the distributed mesh."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from parmfmfe.case.model import Box, Case, EvenAxis, MeshSettings
from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import determinants_at_centres
from parmfmfe.element.validity import classify_cells
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.expression import evaluate
from parmfmfe.kernels.cache import load_kernels
from parmfmfe.mesh.box import make_box
from parmfmfe.mesh.distributed import Mesh, describe_point, distribute
from parmfmfe.mesh.measures import MEASURE_KERNELS, distortions
from parmfmfe.mesh.native import is_native, read_native
from parmfmfe.mesh.overlaps import find_overlaps
from parmfmfe.mesh.patches import Contact, Patches
from parmfmfe.mesh.periodic import periodic_patches, side_faces
from parmfmfe.mesh.refine import refine
from parmfmfe.mesh.slices import MeshSlice, share_from_first, slice_whole
from parmfmfe.model.fields import AXES
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from parmfmfe.studies.layering import layered
from parmfmfe.studies.size import require_room, require_room_for_mesh

# Order 1 loses its velocity on cells that are further than this from a parallelogram.
DISTORTED = 0.05


def unrefined_mesh(comm: Communicator, settings: MeshSettings, progress: Progress) -> MeshSlice:
    """Make or read the mesh, apply its map, and make any layers under it. Collective."""
    source = settings.source
    if isinstance(source, Box):
        require_room_for_mesh(comm, math.prod(source.shape), len(source.shape))
        axes = [
            np.linspace(axis.first, axis.last, axis.cells + 1) if isinstance(axis, EvenAxis) else np.array(axis)
            for axis in source.axes
        ]
        if any(np.diff(axis).min() < 1e3 * np.spacing(np.abs(axis).max()) for axis in axes):
            raise ParmfmfeError(
                f"{settings.place}: some cells are lost in the round-off of their position. Move the origin."
            )
        mesh = make_box(comm, axes, "the box")
    elif isinstance(source, MeshSlice):
        mesh = _with_faults(comm, source, settings)
    else:
        progress.status("reading the mesh")
        mesh = _read(comm, settings)
    if settings.map is not None:
        mesh = _mapped(comm, mesh, settings)
    if settings.layering:
        mesh = layered(comm, mesh, settings.layering, settings.unit or 1.0)
    progress.note(*mesh.catalogue.notes)
    progress.warn(*mesh.catalogue.warnings)
    return _made_periodic(comm, mesh, settings) if settings.periodic else mesh


def _read(comm: Communicator, settings: MeshSettings) -> MeshSlice:
    source = settings.source
    label = source.name if isinstance(source, Path) else "the mesh"
    if isinstance(source, Path) and comm.broadcast(comm.rank == 0 and is_native(source)):
        return _with_faults(comm, _in_metres(read_native(comm, source, label), settings), settings)
    whole = None
    with comm.together():
        if comm.rank == 0:
            from parmfmfe.mesh.reading import read_mesh

            whole = slice_whole(read_mesh(source, settings.unit, settings.faults, settings.permeability_axes), label)
    return share_from_first(comm, whole)


def _with_faults(comm: Communicator, mesh: MeshSlice, settings: MeshSettings) -> MeshSlice:
    """Apply the case's `faults` to a mesh that knows its faults already. By default they stay open or sealed."""
    if mesh.patches is None or settings.faults is None:
        return mesh
    if settings.faults != "refused":
        contact = Contact.FAULT if settings.faults == "open" else Contact.SEALED
        return replace(mesh, patches=mesh.patches.with_faults(contact))
    if comm.any((mesh.patches.contact == Contact.FAULT).any()):
        raise ParmfmfeError(
            f'{settings.place}: {mesh.catalogue.label} has faces that do not match. Make `faults` "open" or "sealed".'
        )
    return mesh


def _made_periodic(comm: Communicator, mesh: MeshSlice, settings: MeshSettings) -> MeshSlice:
    tables = [mesh.patches]
    for axis in settings.periodic:
        name = AXES[axis]
        if axis >= mesh.catalogue.dimension:
            raise ParmfmfeError(f'{settings.place}: the mesh is 2D, so it cannot be periodic in "z". Remove that.')
        tables.append(patches := periodic_patches(comm, mesh.cells, side_faces(comm, mesh, axis), axis))
        if not comm.any(len(find_overlaps(comm, patches)[0])):
            raise ParmfmfeError(
                f'{settings.place}: the mesh cannot be periodic in "{name}", since no face of its side {name}min lies '
                f"opposite one of {name}max. Give it two plane sides that face each other."
            )
    return replace(mesh, patches=Patches.join(tables, comm))


def _in_metres(mesh: MeshSlice, settings: MeshSettings) -> MeshSlice:
    """Apply the case's unit to one of our own meshes, unless its conversion has applied one already."""
    if settings.unit is None:
        return mesh
    if mesh.catalogue.unit is None:
        cells = replace(mesh.cells, corners=mesh.cells.corners * settings.unit)
        return replace(mesh, cells=cells, catalogue=replace(mesh.catalogue, unit=settings.unit))
    if not any(math.isclose(settings.unit, unit, rel_tol=1e-5) for unit in (1.0, mesh.catalogue.unit)):
        raise ParmfmfeError(f"{settings.place}: {mesh.catalogue.label} was converted to metres already. Remove `unit`.")
    return mesh


def _mapped(comm: Communicator, mesh: MeshSlice, settings: MeshSettings) -> MeshSlice:
    assert settings.map is not None
    corners, dimension = mesh.cells.corners, mesh.catalogue.dimension
    formulas = [formula.expression for formula in settings.map]
    if len(formulas) != dimension or not all(each.variables <= set(AXES[:dimension]) for each in formulas):
        raise ParmfmfeError(
            f"{settings.place}: the mesh is {dimension}D, so `map` must be {dimension} formulas in "
            f"{', '.join(AXES[:dimension])}."
        )
    moved = np.empty_like(corners)
    tangled, turned = np.empty((2, len(corners)), bool)
    with np.errstate(all="ignore"):
        for chunk in chunks(len(corners), 3**dimension):
            for axis, values in enumerate(evaluate(formulas, dict(zip(AXES, corners[chunk].T, strict=False)))):
                moved[chunk, :, axis] = np.transpose(values)
            tangled[chunk], right_handed = classify_cells(moved[chunk])
            turned[chunk] = right_handed != (determinants_at_centres(corners[chunk]) > 0)
    # A mirror turns every cell over. A fold turns some.
    tangled |= turned & comm.any((~turned).any())
    with comm.together():
        if tangled.any():
            cell = tangled.argmax()
            raise ParmfmfeError(
                f"{settings.place}: `map` leaves cell {mesh.cells.origin[cell] + 1}, which was at "
                f"{describe_point(corners[cell].mean(axis=0))}, tangled or flat. Make it finite, and gentler."
            )
    connections = None if mesh.connections is None else mesh.connections.by_geometry()
    return replace(mesh, cells=replace(mesh.cells, corners=moved), connections=connections)


def refined_count(cells: int, dimension: int, levels: int) -> int:
    return cells << dimension * levels


def refined_mesh(comm: Communicator, mesh: MeshSlice, levels: int) -> Mesh:
    """Refine, and then partition, so that a few coarse cells still spread over many ranks. Collective."""
    for _ in range(levels):
        mesh = refine(comm, mesh)
    return distribute(comm, mesh)


def build_mesh(comm: Communicator, case: Case, progress: Progress) -> Mesh:
    """Return the mesh that a case is solved on. Collective."""
    progress.phase("mesh")
    source, levels = case.mesh.source, case.mesh.refine
    if isinstance(source, Box):
        require_room(comm, case, refined_count(math.prod(source.shape), len(source.shape), levels), len(source.shape))
    coarse = unrefined_mesh(comm, case.mesh, progress)
    dimension = coarse.catalogue.dimension
    if case.mesh.layering or not isinstance(source, Box):
        require_room(comm, case, refined_count(comm.sum(len(coarse.cells)), dimension, levels), dimension)
    progress.status("refining and partitioning")
    mesh = refined_mesh(comm, coarse, levels)
    if case.order == 1 and case.scheme == "multipoint":
        warn_of_distortion(mesh, progress)
    return mesh


def cell_distortions(mesh: Mesh) -> np.ndarray:
    """Return how far each owned cell is from a parallelogram. Collective."""
    load_kernels(mesh.comm, MEASURE_KERNELS, lambda: None)
    return distortions(mesh.cells.corners[: mesh.owned])


def warn_of_distortion(mesh: Mesh, progress: Progress) -> None:
    """Warn that order 1 will not do, if the cells are distorted. Collective."""
    if mesh.comm.any((cell_distortions(mesh) > DISTORTED).any()):
        progress.warn(
            "The mesh has distorted cells. At order 1 the velocity in such cells can be "
            "wrong by 10%, however small they are. Use order 2 or higher."
        )
