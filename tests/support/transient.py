"""Running transient cases in the test's own process, and reading what they write."""

import csv

import numpy as np

from parmfmfe.case.load import load_case
from parmfmfe.output.outcome import write_outcome
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from parmfmfe.studies.preparation import build_grid, build_problem
from parmfmfe.studies.run import run_case


def run(table, *overrides, folder=None, resume=False, comm=None, progress=None):
    """Return the outcome of a case. With a folder, the results are written there too."""
    case, progress = load_case(table, overrides), progress or Progress()
    problem = build_problem(build_grid(comm or Communicator(), case, progress), case, progress)
    outcome = run_case(problem, progress, folder, resume)
    if folder:
        write_outcome(folder, outcome, progress)
    return outcome


def history_of(table, *overrides):
    return run(table, *overrides).history.columns()


def read_history(folder):
    with (folder / "history.csv").open(newline="", encoding="utf-8") as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, np.array(rows, float).T, strict=True))


def read_series(folder):
    """Return each time, and the point and cell data at it, as VTK's own reader finds them."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
    from vtkmodules.vtkIOHDF import vtkHDFReader

    reader = vtkHDFReader()
    reader.SetFileName(str(folder / "solution.vtkhdf"))
    reader.UpdateInformation()
    series = []
    for time in reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS()):
        reader.UpdateTimeStep(time)
        grid = reader.GetOutputDataObject(0)
        tables = grid.GetPointData(), grid.GetCellData()
        arrays = [table.GetArray(index) for table in tables for index in range(table.GetNumberOfArrays())]
        data = {array.GetName(): vtk_to_numpy(array).copy() for array in arrays}
        series.append((time, data | {"points": vtk_to_numpy(grid.GetPoints().GetData()).copy()}))
    return series
