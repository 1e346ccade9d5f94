"""Bringing in the simulator's model that a command's case names, or that the command names itself."""

from argparse import Namespace
from dataclasses import replace

from parmfmfe.case.imported import is_model_name
from parmfmfe.case.model import Case, ModelFile
from parmfmfe.errors import ParmfmfeError
from parmfmfe.importers.merge import import_model
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress


def with_its_model(comm: Communicator, arguments: Namespace, case: Case, progress: Progress) -> Case:
    """Return the case with its model imported. `check` takes a deck as a model if it has wells. Collective."""
    name = arguments.case
    if arguments.command == "check" and case.model is None and is_model_name(name):
        from parmfmfe.importers.eclipse import has_wells

        with comm.together():
            is_model = comm.rank == 0 and has_wells(case.mesh.source)
        if comm.any(is_model):
            case = replace(case, label=name, model=ModelFile(case.mesh.source, "eclipse", None, name))
    case = import_model(comm, case, progress)
    is_bare_deck = case.model and case.model.kind == "eclipse" and is_model_name(name)
    is_driven = case.wells or case.boundaries or case.medium.source or case.regions or case.exact
    if is_bare_deck and not is_driven and arguments.command != "check":
        raise ParmfmfeError(
            f"{name}: no well is open, so this is a mesh, not a case. Name it in a case file that adds wells or "
            f'boundaries, as model = "{name}", or as file = "{name}" under [mesh]. `parmfmfe check {name}` shows its '
            "names, and what it has that is not honoured."
        )
    return case
