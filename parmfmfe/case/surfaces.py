"""Read `surfaces` and `layers`, which make a 3D mesh under a 2D one."""

import re
from dataclasses import replace

from parmfmfe.case.fields import Scope, read_field
from parmfmfe.case.model import FileValues, Formula, Function, Layering
from parmfmfe.case.section import Entry, Section
from parmfmfe.formulas.units import LENGTH

MOST_LAYERS = 10_000
# A formula cannot end in a dot and a word.
_FILE_NAME = re.compile(r".*\.[a-z]{2,}\d?\s*", re.IGNORECASE | re.DOTALL)


def read_layering(mesh: Section, scale: float) -> Layering | None:
    """Return the layers that [mesh] asks for, if any. scale: the metres in the mesh's unit."""
    if "surfaces" not in mesh:
        for key in (key for key in ("layers", "crossing") if key in mesh):
            raise mesh[key].error('this goes with "surfaces", as in surfaces = ["ground.asc", -40]. Add them.')
        return None
    if "thickness" in mesh:
        raise mesh["thickness"].error('the "surfaces" give the thickness. Remove it.')
    wanted = 'a list of two or more elevations, top first, as in ["ground.asc", -40]'
    items = mesh["surfaces"].items(wanted, range(2, MOST_LAYERS))
    items = [item.child({"file": item.value}) if _FILE_NAME.fullmatch(str(item.value)) else item for item in items]
    surfaces = tuple(_read_surface(item, scale) for item in items)
    mesh.entry.value["surfaces"] = [item.value for item in items]
    layers = mesh.get("layers", 1)
    if isinstance(layers.value, int):
        layers = layers.child([layers.value] * (len(items) - 1))
    counts = layers.items(f"a list of {len(items) - 1} cell counts, one for each pair of surfaces", [len(items) - 1])
    return Layering(
        surfaces=surfaces,
        counts=tuple(count.integer(1, MOST_LAYERS) for count in counts),
        pinches=mesh.get("crossing", "refused").choice(("refused", "pinched")) == "pinched",
        place=mesh["surfaces"].place,
    )


def _read_surface(entry: Entry, scale: float) -> Formula | FileValues | Function:
    """A plain number, and a raster's values, are in the mesh's unit unless they have their own."""
    if isinstance(entry.value, int | float):
        return Formula(entry.expression(LENGTH, scale), entry.place)
    field = read_field(entry, LENGTH, Scope(None, transient=False))
    if isinstance(field, FileValues):
        return field if "unit" in entry.value else replace(field, scale=scale)
    if isinstance(field, Function) or (isinstance(field, Formula) and "z" not in field.expression.variables):
        return field
    raise entry.expected("each surface to be a number, a formula in x and y, or a raster's file")
