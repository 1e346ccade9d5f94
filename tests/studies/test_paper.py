"""The paper's tables, and the rates that its theory gives."""

import csv

import pytest

from parmfmfe.case.load import load_case
from parmfmfe.progress import Progress
from parmfmfe.studies.convergence import convergence_rows
from tests.support.shared import shared_path


def rows_of(comm, example, order, levels, *overrides):
    case = load_case(f"example{example}", ["solver.tolerance=1e-13", *overrides])
    return list(convergence_rows(comm, case, [order], levels, Progress()))


@pytest.mark.parametrize(("example", "order", "levels"), [(1, 2, 4), (1, 3, 4), (1, 4, 4), (2, 2, 3), (2, 3, 3)])
def test_tables_are_reproduced(comm, example, order, levels):
    with shared_path("paper_tables.csv").open() as file:
        printed = [row for row in csv.DictReader(file) if (row["example"], row["order"]) == (str(example), str(order))]
    for row, expected in zip(rows_of(comm, example, order, levels, "quadrature=published"), printed, strict=False):
        assert row["errors"] == pytest.approx({name: float(expected[name]) for name in row["errors"]}, rel=0.01, abs=0)


@pytest.mark.parametrize(("example", "order", "levels"), [(1, 1, 5), (1, 2, 4), (1, 5, 3), (2, 1, 3)])
def test_rates_follow_the_theory(comm, example, order, levels):
    rates = rows_of(comm, example, order, levels)[-1]["rates"]
    for name, rate in rates.items():
        assert rate == pytest.approx(order + name.startswith("pressure_"), abs=0.3), name
