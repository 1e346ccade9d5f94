"""From a case to its discrete problem."""

import importlib

from parmfmfe.case.model import Case
from parmfmfe.discretisation.grid import Grid, kernels_for, make_grid
from parmfmfe.discretisation.problem import Problem, bind_problem
from parmfmfe.kernels.cache import expect_kernels, load_kernels
from parmfmfe.kernels.trigonometry import sine_kernel
from parmfmfe.mesh.candidates import search_kernel
from parmfmfe.model.dead_cells import without_dead_cells
from parmfmfe.model.rock import Rock
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.launch import backend
from parmfmfe.progress import Progress
from parmfmfe.results.errors import error_kernel
from parmfmfe.results.fit import fit_kernel
from parmfmfe.results.pointwise import point_kernel
from parmfmfe.solvers.preconditioners.choice import preconditioner_kernels
from parmfmfe.studies.meshing import build_mesh

OPEN_GRAVEL = 1e-5  # m^2, above the permeability of any rock


def load_code(comm: Communicator, dimension: int, order: int, progress: Progress, compile_all: bool = False) -> None:
    """Make the kernels and the backend ready, at the cost of the phase "start". Collective."""
    progress.phase("start")
    if backend() == "embedded":
        importlib.import_module("parmfmfe.solvers.embedded")
    message = f"compiling the kernels for {dimension}D at order {order}; later runs will find them ready"
    kernels = [
        *kernels_for(dimension, order),
        *preconditioner_kernels(dimension),
        fit_kernel(dimension, order),
        point_kernel(dimension),
        error_kernel,
        search_kernel,
        sine_kernel,
    ]
    (load_kernels if compile_all else expect_kernels)(comm, kernels, lambda: progress.show(message))


def build_grid(comm: Communicator, case: Case, progress: Progress) -> Grid:
    """Do all the work that depends on [mesh] and the order alone. Collective."""
    mesh = build_mesh(comm, case, progress)
    load_code(comm, mesh.dimension, case.order, progress)
    progress.phase("setup")
    progress.status("matching up cells")
    return make_grid(mesh, case.order)


def _warn_of_doubtful_rock(case: Case, rock: Rock, progress: Progress) -> None:
    """Warn of rock that is valid, but hardly what was meant. Collective."""
    mesh = rock.mesh
    largest = mesh.comm.max(float(rock.largest.max(initial=0.0)))
    viscosity = case.table.get("fluid", {}).get("viscosity")
    if largest > OPEN_GRAVEL and isinstance(viscosity, str) and viscosity.strip()[-1].isalpha():
        progress.warn(
            f"The viscosity has a unit, so the permeability is in m^2, and reaches {largest:.3g}: far more than any "
            "rock's. If it is in mD, say so."
        )
    if "NTG" in mesh.cell_data and case.medium.permeability and mesh.comm.any((mesh.cell_data["NTG"] != 1).any()):
        progress.warn(f"The case's {rock.word} takes the place of the grid's own, and NTG does not scale it.")


def build_problem(grid: Grid, case: Case, progress: Progress) -> Problem:
    """Put the case's rock and conditions on a grid, less the cells that carry no flow. Collective."""
    progress.phase("setup")
    progress.status("reading the rock and the conditions")
    rock = Rock(grid.mesh, case)
    rock.regions.require_cells()
    _warn_of_doubtful_rock(case, rock, progress)
    living = without_dead_cells(rock, grid.topology, case, progress)
    if has_dead_cells := living is not grid.mesh:
        grid, rock = make_grid(living, case.order), Rock(living, case)
    problem = bind_problem(case, grid, rock, allow_empty=has_dead_cells)
    progress.note(*rock.notes, *(note for coupling in problem.couplings.values() for note in coupling.notes))
    progress.note(*rock.fields.notes)
    progress.warn(*case.warnings, *rock.fields.warnings)
    if problem.traces and case.order == 1 and case.scheme == "multipoint":
        progress.warn("At order 1 the velocity beside faces that do not match can be wrong by 10%. Use order 2.")
    if problem.parts.count > 1:
        progress.note(f"The domain is in {problem.parts.count:,} disconnected parts.")
    if not (case.time or case.exact or case.datum) and not problem.levels.is_anchored.all():
        where = "the domain" if problem.parts.count == 1 else f"{(~problem.levels.is_anchored).sum():,} of the parts"
        progress.note(f"Nothing fixes the {case.pressure_word} in {where}, so its mean there is set to zero.")
    return problem
