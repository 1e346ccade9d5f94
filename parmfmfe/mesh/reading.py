"""Read a mesh from a file of any known format. To add a format, write its reader and give it a row in FORMATS."""

import re
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.whole import WholeMesh
from parmfmfe.text import require_file

if TYPE_CHECKING:
    import meshio


@dataclass(frozen=True)
class Format:
    """A file format. Its module in `formats.meshes` has a function read_<module>(path) that returns Contents.

    signature: a pattern that the start of such a file holds, which decides where the suffix does not.
    """

    name: str
    module: str
    suffixes: tuple[str, ...]
    signature: bytes


FORMATS = (
    Format("Gmsh", "gmsh", (".msh", ".msh2", ".msh4", ".gmsh"), rb"^[ \t]*\$(MeshFormat|NOD)\b"),
    Format("Exodus II", "exodus", (".exo", ".e", ".ex2", ".exii", ".g", ".gen"), rb"\ACDF[\x01\x02\x05]"),
    Format("Abaqus", "abaqus", (".inp",), rb"(?i)^\*(heading|node|part)\b"),
    Format("VTK", "vtk", (".vtk",), rb"\A# vtk DataFile"),
    Format("VTU", "vtu", (".vtu", ".pvtu"), rb"<VTKFile\b"),
    Format("XDMF", "xdmf", (".xdmf", ".xmf"), rb"<Xdmf\b"),
    Format("MED", "med", (".med", ".rmed", ".mmed"), rb"ENS_MAA"),
    Format("Medit", "medit", (".mesh", ".meshb"), rb"^[ \t]*MeshVersionFormatted\b"),
    Format("SU2", "su2", (".su2",), rb"^[ \t]*(NDIME|NZONE) *="),
    Format("Eclipse", "eclipse", (".grdecl", ".data"), rb"(?i)^(RUNSPEC|SPECGRID|DIMENS|COORD|ZCORN)\s*(--.*)?$"),
)
_SIGNATURE_BYTES = 65536


def read_mesh(
    source: "Path | meshio.Mesh",
    unit: float | None = None,
    faults: str | None = None,
    permeability_axes: str = "layers",
) -> WholeMesh:
    """Return a checked mesh of quadrilaterals or hexahedra.

    unit: the length of the file's unit in metres. faults and permeability_axes: as in [mesh].
    """
    from parmfmfe.mesh.assemble import assemble_mesh

    path = Path(source) if isinstance(source, str | Path) else None
    module = _format_of(path).module if path else "from_meshio"
    if path and module == "eclipse":
        from parmfmfe.mesh.corner_point import read_eclipse

        return read_eclipse(path, unit, faults, permeability_axes)
    reader = getattr(import_module(f"parmfmfe.formats.meshes.{module}"), f"read_{module}")
    try:
        return replace(assemble_mesh(reader(path or source), unit, faults), unit=unit)
    except ParmfmfeError as error:
        cause = str(error).removeprefix(f"{path}: ").rstrip(".")
        raise ParmfmfeError(f"{path or 'The mesh'}: {cause}.") from None


def _format_of(path: Path) -> Format:
    require_file(path)
    try:
        with path.open("rb") as file:
            start = file.read(_SIGNATURE_BYTES)
    except OSError as error:
        raise ParmfmfeError(f"{path}: cannot read the file: {error.strerror}.") from None
    if not start.strip():
        raise ParmfmfeError(f"{path}: the mesh file is empty. Export the mesh again.")
    # Without byte-order marks and zero bytes, UTF-16 looks like any other text.
    start = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    by_suffix = [entry for entry in FORMATS if path.suffix.lower() in entry.suffixes]
    by_content = (entry for entry in (*by_suffix, *FORMATS) if re.search(entry.signature, start, re.MULTILINE))
    if found := next(by_content, None) or next(iter(by_suffix), None):
        return found
    known = ", ".join(f"{entry.name} ({entry.suffixes[0]})" for entry in FORMATS)
    raise ParmfmfeError(f"{path}: the format of the mesh is not known. Save it as one of {known}.")
