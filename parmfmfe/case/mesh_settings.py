"""Read the [mesh] table."""

import itertools
import math
from dataclasses import replace
from typing import Any, Literal

from parmfmfe.case.document import is_meshio
from parmfmfe.case.fields import Scope, read_formula
from parmfmfe.case.model import Box, EvenAxis, MeshSettings, ModelFile
from parmfmfe.case.section import Entry, Section
from parmfmfe.case.surfaces import read_layering
from parmfmfe.formulas.units import LENGTH
from parmfmfe.limits import MAX_CELLS, MAX_REFINE

_FAULTS: tuple[Literal["open", "sealed", "refused"], ...] = ("open", "sealed", "refused")


def read_mesh_settings(case: Section, transient: bool, model: ModelFile | None = None) -> tuple[MeshSettings, Scope]:
    """Return [mesh], and the scope that it gives to the case's fields."""
    if "mesh" not in case and not model:
        raise case.entry.error('the case has no [mesh]. Add one, with file = "..." or cells = [10, 10].')
    mesh = case.section("mesh")
    unit = mesh["unit"].unit(LENGTH) if "unit" in mesh else None
    if model and (key := mesh.one_of("file", "cells", "axes")):
        raise mesh[key].error("the case's `model` brings its own mesh. Remove one of the two.")
    source = model.path if model else _read_source(mesh, unit or 1.0)
    refine = mesh.get("refine", 0).integer(0, MAX_REFINE)
    scope = Scope(source.shape if isinstance(source, Box) else None, transient, unit)
    if scope.grid_shape:
        _check_box(mesh, scope.grid_shape, refine)
    moved = None
    if "map" in mesh:
        lengths = (len(scope.grid_shape),) if scope.grid_shape else (2, 3)
        items = mesh["map"].items(f"a list of {' or '.join(map(str, lengths))} formulas, one for each axis", lengths)
        moved = tuple(read_formula(item, LENGTH, scope) for item in items)
    layering = read_layering(mesh, unit or 1.0)
    if layering and scope.grid_shape and len(scope.grid_shape) == 2:
        scope = replace(scope, grid_shape=(*scope.grid_shape, sum(layering.counts)))
    settings = MeshSettings(
        source=source,
        unit=unit,
        map=moved,
        refine=refine,
        thickness=mesh["thickness"].positive(LENGTH) if "thickness" in mesh else None,
        faults=mesh["faults"].choice(_FAULTS) if "faults" in mesh else None,
        periodic=_read_periodic(mesh["periodic"]) if "periodic" in mesh else (),
        permeability_axes=mesh.get("permeability_axes", "layers").choice(("layers", "global")),
        place=mesh.entry.place,
        layering=layering,
    )
    return settings, scope


def _read_periodic(entry: Entry) -> tuple[int, ...]:
    if isinstance(entry.value, list) and not entry.value:
        return ()
    names = [entry] if isinstance(entry.value, str) else entry.items('a list of axes, as in ["x", "y"]')
    return tuple(sorted({"xyz".index(name.choice(("x", "y", "z"))) for name in names}))


def _read_source(mesh: Section, scale: float) -> Any:
    form = mesh.one_of("file", "cells", "axes")
    if form is None:
        raise mesh.entry.error('give one of the keys "file", "cells" and "axes", as in cells = [10, 10].')
    if form == "cells":
        return _read_even_box(mesh, scale)
    mesh.one_of(form, "size")
    mesh.one_of(form, "origin")
    if form == "axes":
        axes = mesh["axes"].items("2 or 3 lists of coordinates, one for each direction", (2, 3))
        return Box(tuple(_read_axis(axis, name, scale) for axis, name in zip(axes, "xyz", strict=False)))
    return mesh["file"].value if is_meshio(mesh["file"].value) else mesh.file()


def _read_even_box(mesh: Section, scale: float) -> Box:
    counts = mesh["cells"].items("a list of 2 or 3 cell counts, one for each direction", (2, 3))
    wanted, lengths = f'a list of {len(counts)} lengths, as "cells" has', (len(counts),)
    sizes = mesh.get("size", [1] * len(counts)).items(wanted, lengths)
    origins = mesh.get("origin", [0] * len(counts)).items(wanted, lengths)
    axes = []
    for count, size, origin in zip(counts, sizes, origins, strict=True):
        length, first = size.positive(LENGTH, scale), origin.number(LENGTH, scale)
        if not first < first + length < math.inf:
            raise size.error(f"a size of {length:g} cannot be represented at an origin of {first:g}. Move the origin.")
        axes.append(EvenAxis(first, first + length, count.integer(1, MAX_CELLS)))
    return Box(tuple(axes))


def _read_axis(axis: Entry, name: str, scale: float) -> tuple[float, ...]:
    coordinates = tuple(item.number(LENGTH, scale) for item in axis.items(f"a list of coordinates for {name}"))
    if len(coordinates) < 2:
        raise axis.expected(f"at least 2 coordinates for {name}")
    for position, (before, after) in enumerate(itertools.pairwise(coordinates), start=2):
        if after <= before:
            raise axis.error(
                f"the coordinates for {name} must increase, but entry {position} is {after:g} after {before:g}. "
                "List the cells' edges, not their widths."
            )
    return coordinates


def _check_box(mesh: Section, shape: tuple[int, ...], refine: int) -> None:
    cells = math.prod(shape) * 2 ** (len(shape) * refine)
    if cells > MAX_CELLS:
        entry = mesh["refine" if math.prod(shape) <= MAX_CELLS else "cells" if "cells" in mesh else "axes"]
        raise entry.error(f"the mesh would have {cells:.3g} cells, above the limit of {MAX_CELLS:.3g}. Use fewer.")
    if len(shape) == 3 and "thickness" in mesh:
        raise mesh["thickness"].error("only a 2D mesh has a thickness, and this one is 3D. Remove it.")
