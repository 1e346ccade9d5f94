"""Upscaling small cases."""

from parmfmfe.case.load import load_case
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from parmfmfe.studies.preparation import build_grid
from parmfmfe.studies.upscaling.tensors import upscale


def upscaled(table, conditions="fixed", counts=None, comm=None, progress=None):
    """Return the blocks, or without `counts` the whole rock as one."""
    case, progress = load_case(table), progress or Progress()
    whole, blocks = upscale(build_grid(comm or Communicator(), case, progress), case, conditions, counts, progress)
    return blocks or whole


def box(rock, size=None, **tables):
    """rock: indexed [k, j, i]."""
    mesh = {"cells": list(rock.shape[::-1]), "size": size or list(rock.shape[::-1])}
    return {"mesh": mesh, "medium": {"permeability": rock.ravel()}, **tables}
