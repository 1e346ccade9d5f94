"""Read a mesh from a file of any known format. To add a format, write its reader and give it a row in FORMATS."""

import re
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.meshes.contents import DamagedMeshError
from parmfmfe.mesh.whole import WholeMesh
from parmfmfe.text import read_start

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
    Format("VTK XML", "vtu", tuple(f".{p}vt{kind}" for p in ("", "p") for kind in "usrip"), rb"<VTKFile\b"),
    Format("XDMF", "xdmf", (".xdmf", ".xmf"), rb"<Xdmf\b"),
    Format("MED", "med", (".med", ".rmed", ".mmed"), rb"ENS_MAA"),
    Format("Medit", "medit", (".mesh", ".meshb"), rb"^[ \t]*MeshVersionFormatted\b"),
    Format("SU2", "su2", (".su2",), rb"^[ \t]*(NDIME|NZONE) *="),
    Format("OpenGeoSys 5", "opengeosys", (".msh",), rb"^[ \t]*#FEM_MSH"),
    Format(
        "Eclipse",
        "eclipse",
        (".grdecl", ".data", ".egrid", ".fegrid"),
        rb"(?i)^(RUNSPEC|SPECGRID|DIMENS|COORD|ZCORN)\s*(--.*)?$",
    ),
)
# Whole files that have a known format's suffix, by their start: what each is, and what to do.
_OTHER_FILES = {
    rb"\A\s*\([012] ": "a Fluent mesh. Convert it, for example with meshio",
    rb"\AMFEM ": "an MFEM mesh. Save it as VTK",
    rb"(?i)^MESH\b.*\bElemType\b": "a GiD mesh. Export it as VTK or Abaqus",
    rb"\A\x1f\x8b|\APK\x03\x04": "compressed. Unpack it",
    rb"\Aversion https://git-lfs": "Git LFS's pointer to a file. Fetch the file with: git lfs pull",
    rb"(?i)\A\s*<(!doctype )?html": "a web page. Download the raw file",
}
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
    found, is_sure = _format_of(path) if path else (None, True)
    module = found.module if found else "from_meshio"
    if path and module == "eclipse":
        from parmfmfe.mesh.corner_point import read_eclipse

        return read_eclipse(path, unit, faults, permeability_axes)
    reader = getattr(import_module(f"parmfmfe.formats.meshes.{module}"), f"read_{module}")
    try:
        return replace(assemble_mesh(reader(path or source), unit, faults), unit=unit)
    except ParmfmfeError as error:
        cause = str(error).removeprefix(f"{path}: ").rstrip(".")
        if found and not is_sure and isinstance(error, DamagedMeshError):
            cause = (
                f"it does not start as a {found.name} file does, and cannot be read as one ({cause.split('. ')[0]}). "
                f"It may be in another program's format. Save it as one of {_known_formats()}"
            )
        raise ParmfmfeError(f"{path or 'The mesh'}: {cause}.") from None


def _known_formats() -> str:
    return ", ".join(f"{entry.name} ({entry.suffixes[0]})" for entry in FORMATS)


def _format_of(path: Path) -> tuple[Format, bool]:
    """Return a file's format, and whether its contents show that, rather than its suffix alone."""
    start = read_start(path, _SIGNATURE_BYTES)
    if not start.strip():
        raise ParmfmfeError(f"{path}: the mesh file is empty. Export the mesh again.")
    # Without byte-order marks and zero bytes, UTF-16 looks like any other text.
    start = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    by_suffix = [entry for entry in FORMATS if path.suffix.lower() in entry.suffixes]
    by_content = (entry for entry in (*by_suffix, *FORMATS) if re.search(entry.signature, start, re.MULTILINE))
    if found := next(by_content, None):
        return found, True
    for signature, advice in _OTHER_FILES.items():
        if re.search(signature, start, re.MULTILINE):
            raise ParmfmfeError(f"{path}: this is {advice}.")
    if by_suffix:
        return by_suffix[0], start.startswith(b"\x89HDF")
    raise ParmfmfeError(f"{path}: the format of the mesh is not known. Save it as one of {_known_formats()}.")
