"""The paper's tables, and the rates that its theory gives."""

import pytest

from parmfmfe.case.load import load_case
from parmfmfe.progress import Progress
from parmfmfe.studies.convergence import convergence_rows

NORMS = ("velocity", "divergence", "pressure", "pressure_gauss", "pressure_postprocessed")
# Tables 1 and 2 of Ambartsumyan, Khattatov, Lee and Yotov (arXiv:1710.06742): relative L2 errors, by (example, order),
# with a row for each refinement from 0.
PUBLISHED = {
    (1, 2): [
        (8.80e-2, 1.46e-1, 3.20e-2, 5.80e-3, 1.19e-2),
        (2.36e-2, 3.74e-2, 7.90e-3, 7.73e-4, 1.42e-3),
        (6.01e-3, 9.41e-3, 1.98e-3, 1.18e-4, 1.66e-4),
        (1.50e-3, 2.36e-3, 4.96e-4, 1.70e-5, 1.94e-5),
        (3.74e-4, 5.89e-4, 1.24e-4, 2.30e-6, 2.29e-6),
        (9.31e-5, 1.47e-4, 3.10e-5, 2.99e-7, 2.78e-7),
    ],
    (1, 3): [
        (1.35e-2, 1.96e-2, 3.16e-3, 4.36e-4, 1.03e-3),
        (1.69e-3, 2.44e-3, 3.95e-4, 3.33e-5, 5.33e-5),
        (2.09e-4, 3.04e-4, 4.95e-5, 2.48e-6, 2.79e-6),
        (2.59e-5, 3.80e-5, 6.19e-6, 1.74e-7, 1.55e-7),
        (3.22e-6, 4.75e-6, 7.73e-7, 1.17e-8, 9.04e-9),
        (4.02e-7, 5.93e-7, 9.67e-8, 7.57e-10, 5.44e-10),
    ],
    (1, 4): [
        (1.13e-3, 1.52e-3, 2.46e-4, 2.83e-5, 5.17e-5),
        (6.84e-5, 9.24e-5, 1.52e-5, 1.00e-6, 1.26e-6),
        (4.20e-6, 5.74e-6, 9.50e-7, 3.55e-8, 3.20e-8),
        (2.59e-7, 3.58e-7, 5.94e-8, 1.20e-9, 8.74e-10),
        (1.61e-8, 2.25e-8, 3.71e-9, 3.98e-11, 2.59e-11),
        (1.00e-9, 4.96e-9, 2.32e-10, 8.78e-12, 8.72e-12),
    ],
    (2, 2): [
        (7.47e-3, 2.92e-2, 4.97e-3, 1.63e-4, 3.34e-4),
        (1.82e-3, 7.24e-3, 1.24e-3, 2.23e-5, 3.99e-5),
        (4.51e-4, 1.81e-3, 3.11e-4, 3.07e-6, 4.86e-6),
        (1.12e-4, 4.51e-4, 7.77e-5, 4.12e-7, 6.00e-7),
        (2.80e-5, 1.13e-4, 1.94e-5, 5.38e-8, 7.47e-8),
    ],
    (2, 3): [
        (5.06e-4, 2.01e-3, 2.03e-4, 3.78e-6, 1.23e-5),
        (6.37e-5, 2.46e-4, 2.54e-5, 2.56e-7, 6.93e-7),
        (7.93e-6, 3.05e-5, 3.17e-6, 1.87e-8, 4.06e-8),
        (9.87e-7, 3.81e-6, 3.97e-7, 1.35e-9, 2.46e-9),
        (1.21e-7, 4.88e-7, 4.96e-8, 8.83e-11, 1.50e-10),
    ],
}


def rows_of(comm, example, order, levels, *overrides):
    case = load_case(f"example{example}", ["solver.tolerance=1e-13", *overrides])
    return list(convergence_rows(comm, case, [order], levels, Progress()))


@pytest.mark.parametrize(("example", "order", "levels"), [(1, 2, 4), (1, 3, 4), (1, 4, 4), (2, 2, 3), (2, 3, 3)])
def test_tables_are_reproduced(comm, example, order, levels):
    rows = rows_of(comm, example, order, levels, "quadrature=published")
    for row, printed in zip(rows, PUBLISHED[example, order][:levels], strict=True):
        assert row["errors"] == pytest.approx(dict(zip(NORMS, printed, strict=True)), rel=0.01, abs=0)


@pytest.mark.parametrize(("example", "order", "levels"), [(1, 1, 5), (1, 2, 4), (1, 5, 3), (2, 1, 3)])
def test_rates_follow_the_theory(comm, example, order, levels):
    rates = rows_of(comm, example, order, levels)[-1]["rates"]
    for name, rate in rates.items():
        assert rate == pytest.approx(order + name.startswith("pressure_"), abs=0.3), name
