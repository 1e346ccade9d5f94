"""Writing any mesh in our own format."""

from pathlib import Path

from parmfmfe.case.model import Case
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.native import write_native
from parmfmfe.mesh.refine import refine
from parmfmfe.output.folder import check_writable
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from parmfmfe.studies.meshing import refined_count, unrefined_mesh
from parmfmfe.studies.same_input import input_files
from parmfmfe.studies.size import require_room_for_mesh


def convert_mesh(comm: Communicator, case: Case, target: Path, progress: Progress) -> int:
    """Write a case's mesh, mapped and refined, and return its number of cells. Collective."""
    source = case.mesh.source
    if target.suffix.lower() not in (".h5", ".hdf5") or (isinstance(source, Path) and source == target.resolve()):
        raise ParmfmfeError(
            f"{target}: cannot write the mesh there. Give a name that ends in .h5, and is not the source's."
        )
    if case.simulation:
        raise ParmfmfeError(
            f"{case.label}: a mesh file cannot hold a MODFLOW grid, whose cells each have their own top and bottom. "
            'Name the simulation itself in a case, as model = "mfsim.nam".'
        )
    check_writable(comm, target.parent, [target.name], input_files(case))
    mesh = unrefined_mesh(comm, case.mesh, progress)
    dimension = mesh.catalogue.dimension
    cells = refined_count(comm.sum(len(mesh.cells)), dimension, case.mesh.refine)
    require_room_for_mesh(comm, cells, dimension)
    for _ in range(case.mesh.refine):
        mesh = refine(comm, mesh)
    write_native(comm, target, mesh)
    return cells
