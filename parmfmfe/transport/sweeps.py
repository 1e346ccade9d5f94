"""The kernels of upwind discontinuous Galerkin transport: a topological sort of the cells, and a sweep in that order.

A cell's *ports* are where water enters or leaves it: the Gauss points of its faces, and last one for all its sinks.
"""

from typing import Annotated, NamedTuple

import numpy as np

from parmfmfe.kernels.cache import kernel

# A port that brings less than this share of a cell's water is left out of the limiter's lower bound.
MINOR = 1e-3


class Bounds(NamedTuple):
    """The limiter's bounds for a quantity, and the tolerance of its sweeps.

    What leaves a cell is kept between `undershoot` times the least value that enters it, and `ceiling`.
    A cell is solved again if its inflow has changed by more than `tolerance` times what it carries.
    """

    undershoot: Annotated[float, "f8"]
    ceiling: Annotated[float, "f8"]
    tolerance: Annotated[float, "f8"]


class CellEquations(NamedTuple):
    """The discrete equations of the owned cells, for one direction of flow.

    outflow: (cells, ports), the rate out of each port. across: (cells, ports), its other side's position in `values`.
    inverses: (cells, points, points), of each cell's matrix.
    sink_weights, mean_weights: (cells, points), which give the value in the sinks, and the cell's mean.
    has_source: (cells,), whether a source adds water.
    line_points, line_weights: (ports - 1, order), the points that give the trace at a port, and their weights.
    """

    outflow: Annotated[np.ndarray, "f8[:, ::1]"]
    across: Annotated[np.ndarray, "i8[:, ::1]"]
    inverses: Annotated[np.ndarray, "f8[:, :, ::1]"]
    sink_weights: Annotated[np.ndarray, "f8[:, ::1]"]
    mean_weights: Annotated[np.ndarray, "f8[:, ::1]"]
    has_source: Annotated[np.ndarray, "b1[::1]"]
    line_points: Annotated[np.ndarray, "i8[:, ::1]"]
    line_weights: Annotated[np.ndarray, "f8[:, ::1]"]


class SweepState(NamedTuple):
    """What a sweep updates.

    values: the quantity at all ports, flat. means: (cells,), its mean in each cell.
    pending: (cells,), how much the inflow of the quantity has changed since the cell was solved.
    carried: (cells,), the scale that `pending` is measured against.
    is_constant: (cells,), whether the cell has fallen back on degree 0.
    work: (3, the greater of ports and points).
    """

    values: Annotated[np.ndarray, "f8[::1]"]
    means: Annotated[np.ndarray, "f8[::1]"]
    pending: Annotated[np.ndarray, "f8[::1]"]
    carried: Annotated[np.ndarray, "f8[::1]"]
    is_constant: Annotated[np.ndarray, "b1[::1]"]
    work: Annotated[np.ndarray, "f8[:, ::1]"]


@kernel("void(i4[:, ::1], i8[::1], i8[::1], i8[::1])")
def order_kernel(downstream: np.ndarray, by_pressure: np.ndarray, waiting: np.ndarray, order: np.ndarray) -> None:
    """Fill `order` with the cells, each after those that feed it. A cycle is cut at its highest pressure.

    downstream: (cells, 2d), the cell that each face feeds, or -1. waiting: (cells,), how many feed each; used up.
    The cells that are ready form a stack at the end of `order`, which keeps neighbours together.
    """
    count = order.size
    top, highest = count, 0
    for cell in range(count):
        if waiting[cell] == 0:
            top -= 1
            order[top] = cell
    for done in range(count):
        if top < count:
            cell = order[top]
            top += 1
        else:
            while waiting[by_pressure[highest]] <= 0:
                highest += 1
            cell = by_pressure[highest]
            waiting[cell] = 0
        order[done] = cell
        for other in downstream[cell]:
            if other >= 0:
                waiting[other] -= 1
                if waiting[other] == 0:
                    top -= 1
                    order[top] = other


@kernel("i8(i8[::1], CellEquations, f8[:, ::1], Bounds, b1, SweepState)")
def upwind_kernel(
    cells: np.ndarray, equations: CellEquations, load: np.ndarray, bounds: Bounds, fall_back: bool, state: SweepState
) -> int:
    """Solve in turn each of the `cells` whose inflow has changed, and return their number.

    A conservative limiter holds each cell's outflow within the bounds. In an eddy it can keep the sweeps from
    converging. So with `fall_back`, a cell in which it acts has degree 0 from then on.
    load: (cells, points), the right-hand side.
    """
    outflow, across, inverses, sink_weights, mean_weights, has_source, line_points, line_weights = equations
    undershoot, ceiling, tolerance = bounds
    values, means, pending, carried, is_constant, work = state
    ports, points, line = outflow.shape[1], load.shape[1], line_points.shape[1]
    sink = ports - 1
    right, inside, traces = work[0], work[1], work[2]
    solved = 0
    for cell in cells:
        if not pending[cell] > tolerance * carried[cell]:
            continue
        solved += 1
        pending[cell] = 0.0
        leaving, amount, least = 0.0, 0.0, 0.0 if has_source[cell] else np.inf
        for port in range(ports):
            leaving += max(outflow[cell, port], 0.0)
        for i in range(points):
            right[i] = load[cell, i]
            amount += right[i]
        for port in range(sink):
            if outflow[cell, port] < 0:
                value = values[across[cell, port]]
                entering = -outflow[cell, port] * value
                amount += entering
                for i in range(line):
                    right[line_points[port, i]] += line_weights[port, i] * entering
                if -outflow[cell, port] > MINOR * leaving:
                    least = min(least, value)
        carried[cell] = amount if np.isinf(ceiling) else ceiling * leaving

        mean, traces[sink] = 0.0, 0.0
        for i in range(points):
            value = 0.0
            for j in range(points):
                value += inverses[cell, i, j] * right[j]
            inside[i] = value
            mean += mean_weights[cell, i] * value
            traces[sink] += sink_weights[cell, i] * value

        mixed = amount / leaving  # The solution of degree 0, as in a well-mixed cell.
        lower, upper = undershoot * min(least, mixed), max(ceiling, mixed)
        if is_constant[cell]:
            lower = upper = mean = mixed
        # A mean below the bound is a failure of the polynomial, and the worse it is, the more `mixed` is trusted.
        means[cell] = mean if mean >= lower else min(2 * lower - mean, mixed)
        limited = 0.0
        for port in range(ports):
            if outflow[cell, port] > 0:
                if port < sink:
                    traces[port] = 0.0
                    for i in range(line):
                        traces[port] += line_weights[port, i] * inside[line_points[port, i]]
                if not lower <= traces[port] <= upper:
                    traces[port] = upper if traces[port] > upper else lower
                    is_constant[cell] |= fall_back
                limited += outflow[cell, port] * traces[port]
        # Restore conservation, by blending all traces with the lower bound for an excess, or else the upper.
        bound = lower if limited > amount else upper
        capacity = bound * leaving - limited
        blend = min(abs((amount - limited) / capacity), 1.0) if capacity != 0 else 0.0
        for port in range(ports):
            if outflow[cell, port] > 0:
                shift = (amount - limited) / leaving if np.isinf(bound) else blend * (bound - traces[port])
                other = across[cell, port] // ports
                if other < pending.size:
                    pending[other] += outflow[cell, port] * abs(traces[port] + shift - values[cell * ports + port])
                values[cell * ports + port] = traces[port] + shift
    return solved
