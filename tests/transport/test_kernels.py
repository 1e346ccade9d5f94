"""The upwind kernels against plain versions. `test_particles` holds the tracking kernel to SciPy's integrator."""

import graphlib

import numpy as np
import pytest

from parmfmfe.transport.sweeps import MINOR, Bounds, CellEquations, SweepState, order_kernel, upwind_kernel


def sort_cells(downstream, by_pressure):
    order = np.empty(len(downstream), np.int64)
    order_kernel(downstream, by_pressure, np.bincount(downstream[downstream >= 0], minlength=len(order)), order)
    return order.tolist()


def test_the_order_of_cells_is_one_that_graphlib_allows():
    random = np.random.default_rng(0)
    height, downstream = random.random(200), random.integers(200, size=(200, 4), dtype=np.int32)
    downstream[height[downstream] >= height[:, None]] = -1
    sorter = graphlib.TopologicalSorter({cell: np.nonzero(downstream == cell)[0].tolist() for cell in range(200)})
    sorter.prepare()
    ready = set()
    for cell in sort_cells(downstream, np.arange(200)):
        ready.update(sorter.get_ready())
        ready.remove(cell)
        sorter.done(cell)
    assert not sorter.is_active()


def test_a_cycle_is_cut_at_its_highest_pressure():
    ring = np.array([[1, -1], [2, -1], [3, -1], [0, -1]], np.int32)
    assert sort_cells(ring, np.array([2, 0, 3, 1])) == [2, 3, 0, 1]


def plain_sweep(equations, load, bounds, values):
    """Solve each cell in turn. Update `values`, and return the cells' means and the number that were limited."""
    traces = np.zeros((len(equations.line_points), load.shape[1]))
    np.put_along_axis(traces, equations.line_points, equations.line_weights, 1)
    means, limited = [], 0
    for cell, rates in enumerate(equations.outflow):
        inflow, outflow, upstream = np.maximum(-rates, 0), np.maximum(rates, 0), values[equations.across[cell]]
        inside = equations.inverses[cell] @ (load[cell] + (inflow * upstream)[:-1] @ traces)
        mixed = (load[cell].sum() + inflow @ upstream) / outflow.sum()
        least = upstream[inflow > MINOR * outflow.sum()].min(initial=0 if equations.has_source[cell] else np.inf)
        lower, upper = bounds.undershoot * min(least, mixed), max(bounds.ceiling, mixed)
        free = np.append(traces @ inside, equations.sink_weights[cell] @ inside)
        clipped = free.clip(lower, upper)
        average = outflow @ clipped / outflow.sum()
        bound = lower if average > mixed else upper
        leaving = clipped + (mixed - average) * (1 if np.isinf(bound) else (bound - clipped) / (bound - average))
        values[cell * len(rates) + np.flatnonzero(outflow)] = leaving[outflow > 0]
        mean = equations.mean_weights[cell] @ inside
        means.append(mean if mean >= lower else min(2 * lower - mean, mixed))
        limited += (free != clipped)[outflow > 0].any()
    return means, limited


@pytest.mark.parametrize("bounds", [Bounds(0.9, np.inf, 0.0), Bounds(0.0, 1.0, 0.0)])
def test_the_upwind_kernel_matches_a_plain_sweep(bounds):
    """A row of cells with random matrices. Ports 0 and 1 of each are fed by ports 2 and 3 of the one before."""
    random, count, ports, points = np.random.default_rng(1), 30, 5, 4
    across = ports * np.arange(count)[:, None] + [2 - ports, 3 - ports, ports, ports + 1, 0]
    across[0, :2] = across[-1, 2:4] = across[:, 4] = count * ports
    equations = CellEquations(
        outflow=random.uniform(0.5, 1, (count, ports)) * [-1, -1, 1, 1, 0.5],
        across=across,
        inverses=random.normal(0.3, 0.4, (count, points, points)),
        sink_weights=random.dirichlet(np.ones(points), count),
        mean_weights=random.dirichlet(np.ones(points), count),
        has_source=random.random(count) < 0.3,
        line_points=np.array([[0, 1], [2, 3], [1, 0], [3, 2]]),
        line_weights=np.tile([1.37, -0.37], (4, 1)),
    )
    load, expected = random.uniform(0, 0.1, (count, points)), np.append(np.zeros(count * ports), 0.7)
    means, pending, carried = np.zeros(count), np.ones(count), np.zeros(count)
    state = SweepState(expected.copy(), means, pending, carried, np.zeros(count, bool), np.empty((3, ports)))
    expected_means, limited = plain_sweep(equations, load, bounds, expected)
    assert upwind_kernel(np.arange(count), equations, load, bounds, False, state) == count
    assert 0 < limited < count
    np.testing.assert_allclose(state.values, expected, atol=1e-12)
    np.testing.assert_allclose(state.means, expected_means, atol=1e-12)
