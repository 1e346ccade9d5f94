"""From a case to its discrete system."""

import importlib

from parmfmfe.case.model import Case
from parmfmfe.darcy.compiled import load_kernels
from parmfmfe.darcy.grid import Grid, kernels_for, make_grid
from parmfmfe.darcy.rock import Rock
from parmfmfe.darcy.system import DarcySystem
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import keep_cells
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.launch import backend
from parmfmfe.progress import Progress
from parmfmfe.results.continuous import facing_kernel
from parmfmfe.results.fit import fit_kernel
from parmfmfe.results.pointwise import point_kernel
from parmfmfe.solvers.smoother import SMOOTHER_KERNELS
from parmfmfe.studies.meshing import build_mesh


def load_code(comm: Communicator, dimension: int, order: int, progress: Progress) -> None:
    """Make the kernels and the backend ready, at the cost of the phase "start". Collective."""
    progress.phase("start")
    if backend() == "embedded":
        importlib.import_module("parmfmfe.solvers.embedded")
    message = f"compiling the kernels for {dimension}D at order {order}; later runs will find them ready"
    kernels = [
        *kernels_for(dimension, order),
        *SMOOTHER_KERNELS,
        fit_kernel(dimension, order),
        point_kernel(dimension),
        facing_kernel,
    ]
    load_kernels(comm, kernels, lambda: progress.show(message))


def build_grid(comm: Communicator, case: Case, progress: Progress) -> Grid:
    """Do all the work that depends on [mesh] and the order alone. Collective."""
    mesh = build_mesh(comm, case, progress)
    load_code(comm, mesh.dimension, case.order, progress)
    progress.phase("setup")
    progress.status("matching up cells")
    return make_grid(mesh, case.order)


def build_system(grid: Grid, case: Case, progress: Progress) -> DarcySystem:
    """Put the case's rock and conditions on a grid, less the cells that carry no flow. Collective."""
    progress.phase("setup")
    progress.status("building the node blocks")
    mesh = grid.mesh
    rock = Rock(mesh, case)
    rock.regions.require_cells()
    if dead := mesh.comm.sum(int((rock.largest[: mesh.owned] == 0).sum())):
        if dead == mesh.global_count:
            raise ParmfmfeError(f"{case.label}: the {rock.word} is zero in every cell. Give some a positive one.")
        progress.note(f"{dead:,} cells have a {rock.word} of zero. They carry no flow, and are left out.")
        grid = make_grid(keep_cells(mesh, grid.topology.neighbours, rock.largest > 0), case.order)
        rock = Rock(grid.mesh, case)
    system = DarcySystem(grid, rock)
    progress.note(*rock.notes)
    progress.warn(*system.outer.warnings)
    if system.parts.count > 1:
        progress.note(f"The domain is in {system.parts.count:,} disconnected parts.")
    return system
