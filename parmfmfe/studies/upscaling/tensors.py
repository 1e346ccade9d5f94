"""The effective permeability of a case's rock, as a whole and in coarse blocks."""

from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.case.model import Case, Formula, Medium, Tensor
from parmfmfe.discretisation.grid import Grid, make_grid
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.expression import number
from parmfmfe.mesh.distributed import distribute, in_slices
from parmfmfe.mesh.patches import Contact
from parmfmfe.model.inner_faces import find_inner_faces
from parmfmfe.model.plausibility import refuse_markers
from parmfmfe.model.rock import Rock
from parmfmfe.progress import Progress
from parmfmfe.studies.upscaling.blocks import LOOSE, Blocks, check_counts, divide
from parmfmfe.studies.upscaling.flows import BlockFlows, Watcher
from parmfmfe.studies.upscaling.shapes import Shapes, measure_shapes


@dataclass(frozen=True, eq=False)
class Upscaled:
    """A tensor for each block, with the first axis running fastest.

    tensors: (blocks, d, d), in SI, along x, y and z. axes: (blocks, d, d), as in `Shapes`.
    along_axes: (blocks, d), the tensor's diagonal in those axes.
    """

    counts: tuple[int, ...]
    tensors: np.ndarray
    axes: np.ndarray
    along_axes: np.ndarray


def _rock_alone(case: Case, progress: Progress) -> Case:
    """Return the case with nothing but its mesh and permeability, for a unit viscosity and thickness."""
    if case.simulation:
        raise ParmfmfeError(
            f"{case.label}: a MODFLOW grid is a staircase of cells, which has no sides to upscale between. "
            "Give the conductivity on a mesh of your own."
        )
    media = (case.medium, *(region.medium for region in case.regions))
    ignored = {
        "boundaries": case.boundaries,
        "wells": case.wells,
        "sources": any(medium.source for medium in media),
        "gravity": case.fluid.gravity,
        "[exact]": case.exact,
        "[time]": case.time,
        "[transport]": case.transport,
    }
    if names := [name for name, given in ignored.items() if given]:
        progress.note(f"Upscaling sets its own conditions, and ignores the case's {', '.join(names)}.")
    medium, *others = (Medium(each.permeability, None, None, None) for each in media)
    return replace(
        case,
        mesh=replace(case.mesh, thickness=None),
        fluid=replace(case.fluid, viscosity=1.0, gravity=None),
        medium=medium,
        regions=tuple(replace(region, medium=each) for region, each in zip(case.regions, others, strict=True)),
        boundaries=(),
        wells=(),
        exchanges=(),
        exact=None,
        time=None,
        transport=None,
    )


def _unwrapped(grid: Grid) -> Grid:
    """Return the grid with no periodic sides, since upscaling sets its own conditions. Collective."""
    mesh, patches = grid.mesh, grid.mesh.patches
    if patches is None or not mesh.comm.any((patches.contact == Contact.PERIODIC).any()):
        return grid
    mesh = replace(mesh, patches=patches.take(patches.contact != Contact.PERIODIC))
    return make_grid(distribute(mesh.comm, in_slices(mesh, mesh.cells.take(slice(mesh.owned)))), grid.element.order)


def upscale(
    grid: Grid,
    case: Case,
    conditions: str,
    counts: tuple[int, ...] | None,
    progress: Progress,
    watcher: Watcher | None = None,
) -> tuple[Upscaled, Upscaled | None]:
    """Upscale the whole rock, and any blocks, under "fixed", "linear" or "periodic" conditions. Collective."""
    grid = _unwrapped(grid)
    mesh = grid.mesh
    counts = check_counts(mesh, counts) if counts else None
    case = _rock_alone(case, progress)
    rock = Rock(mesh, case)
    rock.regions.require_cells()
    refuse_markers(rock)
    find_inner_faces(rock.fields, grid.topology, case)  # An interface may miss a block, but not the whole mesh.
    progress.note(*rock.notes, *rock.fields.notes)
    progress.warn(*case.warnings, *rock.fields.warnings)
    whole = _upscale_blocks(grid, case, rock, conditions, (1,) * mesh.dimension, progress, watcher)
    if not counts:
        return whole, None
    return whole, whole if counts == whole.counts else _upscale_blocks(
        grid, case, rock, conditions, counts, progress, watcher
    )


def _upscale_blocks(
    grid: Grid,
    case: Case,
    rock: Rock,
    conditions: str,
    counts: tuple[int, ...],
    progress: Progress,
    watcher: Watcher | None,
) -> Upscaled:
    progress.phase("setup")
    progress.status("finding the sides")
    mesh, d = grid.mesh, grid.mesh.dimension
    blocks = divide(mesh, grid.topology, counts)
    shapes = measure_shapes(mesh, blocks)
    if not mesh.catalogue.grid_shape:
        _remark_on_outline(rock, conditions, blocks, shapes, progress)
    is_live = rock.largest[: mesh.owned] > 0
    tensors, along_axes = np.zeros((blocks.count, d, d)), np.zeros((blocks.count, d))
    if mesh.comm.any(is_live.any()):
        flows = BlockFlows(
            grid, case, blocks, is_live, progress, shapes.normals if conditions == "periodic" else None, watcher
        )
        if conditions != "fixed":
            moments = flows.moments() if conditions == "linear" else flows.periodic_moments()
            tensors = _ratio(moments, shapes.volume[:, None, None])
            along_axes = np.einsum("bai,bij,baj->ba", shapes.axes, tensors, shapes.axes).clip(min=0)
        else:
            conductances = np.stack([flows.conductances(axis) for axis in range(d)], axis=1).clip(min=0)
            del flows
            factors = _shape_factors(grid, case, blocks, shapes, progress)
            along_axes = _ratio(conductances, factors)
            # Where a block pinches out before its far side, no rock could carry such a flow, and that tells nothing.
            is_pinched = (factors <= 0) & (shapes.filled > 0)[:, None]
            if mesh.catalogue.grid_shape and mesh.comm.any(
                (kept := is_live & is_pinched.any(axis=1)[blocks.of_cell]).any()
            ):
                linear = _ratio(BlockFlows(grid, case, blocks, kept, progress).moments(), shapes.volume[:, None, None])
                along_axes[is_pinched] = np.einsum("bai,bij,baj->ba", shapes.axes, linear, shapes.axes)[is_pinched]
            tensors = np.einsum("bai,baj,ba->bij", shapes.axes, shapes.axes, along_axes)
    source = _stand_ins(grid, blocks, shapes, progress)
    return Upscaled(counts, tensors[source], shapes.axes[source], along_axes[source])


def _stand_ins(grid: Grid, blocks: Blocks, shapes: Shapes, progress: Progress) -> np.ndarray:
    """Return the block whose tensor each takes: if its layers have no thickness, the nearest above or below.

    Such layers are no barrier in the fine model, so they must be none in the coarse one. Collective.
    """
    mesh, source = grid.mesh, np.arange(blocks.count)
    shape, is_empty = mesh.catalogue.grid_shape, shapes.filled == 0
    if not shape or "top" not in mesh.catalogue.boundaries or mesh.dimension == 2 or not is_empty.any():
        return source
    has_vanished, plan = np.ones(blocks.count, bool), blocks.count // blocks.counts[2]
    if "ACTNUM" in mesh.cell_data:  # Then a block may be empty because it is inactive, unless cells connect across it.
        flags = mesh.cell_data["ACTNUM"][:, 0]
        index = np.unravel_index(mesh.comm.starts(len(flags))[mesh.comm.rank] + np.flatnonzero(flags), shape, order="F")
        places = [index[axis] * count // shape[axis] for axis, count in enumerate(blocks.counts)]
        marks = np.bincount(np.ravel_multi_index(places, blocks.counts, order="F"), minlength=blocks.count)
        above = np.flatnonzero(grid.topology.is_shared(slice(mesh.owned))[:, 5])
        below = mesh.halo.extend(blocks.of_cell)[grid.topology.cells_across(above)[:, 5]]
        for step in range(plan, blocks.count, plan):
            between = blocks.of_cell[above] + step
            marks[between[between < below]] = 1
        has_vanished = mesh.comm.sum(marks) > 0
    layers = np.arange(blocks.counts[2])[:, None]
    filled = ~is_empty.reshape(-1, plan)
    before = np.maximum.accumulate(np.where(filled, layers, -1))
    nearest = np.where(before >= 0, before, filled.argmax(axis=0)) * plan + np.arange(plan)
    if count := np.count_nonzero(is_taken := is_empty & has_vanished & ~is_empty[nearest.ravel()]):
        progress.note(
            f"In {count:,} of the blocks the layers have no thickness. Each takes the rock of the one above or below."
        )
    return np.where(is_taken, nearest.ravel(), source)


def _shape_factors(grid: Grid, case: Case, blocks: Blocks, shapes: Shapes, progress: Progress) -> np.ndarray:
    """Return the conductance of each block along its axes if its permeability were 1: (blocks, d).

    That is area over length in a rectangular block. In any other it takes a solve.
    """
    factors = shapes.lengths.prod(axis=1, keepdims=True) / shapes.lengths**2
    if (is_odd := ~shapes.is_rectangular & (shapes.filled > 0)).any():
        unit = Tensor((Formula(number(1), case.label),), case.label)
        uniform = replace(case, medium=Medium(unit, None, None, None), regions=(), interfaces=())
        flows = BlockFlows(
            replace(grid, mesh=replace(grid.mesh, connections=None)), uniform, blocks, is_odd[blocks.of_cell], progress
        )
        solved = np.stack([flows.conductances(axis) for axis in range(grid.mesh.dimension)], axis=1)
        # Holes and faults hinder that solve too, yet must lower the result. Area over length stands in for it then.
        factors[is_odd] = np.maximum(solved, factors * shapes.is_obstructed[:, None])[is_odd]
    return factors


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)


def _remark_on_outline(rock: Rock, conditions: str, blocks: Blocks, shapes: Shapes, progress: Progress) -> None:
    """Say what comes of a mesh that does not fill its bounding box, or of blocks that are finer than its cells."""
    mesh = rock.mesh
    if blocks.count > 1:
        if empty := np.count_nonzero(shapes.filled == 0):
            progress.warn(f"{empty:,} of {blocks.count:,} blocks hold the centre of no cell. Their {rock.word} is 0.")
    elif conditions != "linear" and not shapes.has_sides.all():
        axis = "xyz"[shapes.has_sides[0].argmin()]
        raise ParmfmfeError(
            f"{rock.label}: {conditions} conditions need two opposite sides, but {mesh.catalogue.label} has no outer "
            f"face in {axis}min, or none in {axis}max. Use --conditions linear, or give the sides those names."
        )
    elif mesh.comm.any((blocks.roles == LOOSE).any()):
        treatment = "closed" if conditions != "linear" else "given the linear pressure too, even around holes"
        progress.note(f"The mesh does not fill its bounding box. The outer faces within the box are {treatment}.")
