"""The kernels that order cells along the flow, and solve their upwind equations one after the other.

A cell's "ports" are the Gauss points of its faces, and last one for all of its sinks together.
"""

import numpy as np

from parmfmfe.kernels.cache import kernel

# A port that brings less than this share of a cell's water has no say in the lower bound of what leaves it.
MINOR = 1e-3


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


@kernel(
    "i8(i8[::1], f8[:, ::1], i8[:, ::1], f8[:, :, ::1], f8[:, ::1], f8[:, ::1], b1[::1], i8[:, ::1], f8[:, ::1],"
    " f8[:, ::1], f8, f8, f8, b1, b1[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[:, ::1])"
)
def upwind_kernel(
    cells: np.ndarray,
    outflow: np.ndarray,
    across: np.ndarray,
    inverses: np.ndarray,
    sink_weights: np.ndarray,
    mean_weights: np.ndarray,
    has_source: np.ndarray,
    line_points: np.ndarray,
    line_weights: np.ndarray,
    load: np.ndarray,
    undershoot: float,
    ceiling: float,
    tolerance: float,
    impatient: bool,
    stirred: np.ndarray,
    pending: np.ndarray,
    carried: np.ndarray,
    values: np.ndarray,
    means: np.ndarray,
    work: np.ndarray,
) -> int:
    """Solve each of the `cells` whose inflow has changed, and return their number.

    What leaves a cell is held between `undershoot` times the least that enters and `ceiling`, and its sum is kept.
    In an eddy those bounds can keep the values swinging. If `impatient`, a cell that meets one is `stirred` for good.
    outflow, across: as in `Upwind`. values: of all ports. inverses: of each cell's matrix.
    sink_weights, mean_weights: (cells, points), which give the value in the sinks, and the cell's mean.
    line_points, line_weights: (ports - 1, order), the points that give the value on a face, and their weights.
    pending: (cells,), how much each cell's inflow has changed. It counts if over `tolerance` times `carried`.
    """
    ports, points, line = outflow.shape[1], load.shape[1], line_points.shape[1]
    sink = ports - 1
    right, inside, fresh = work[0], work[1], work[2]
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

        mean, fresh[sink] = 0.0, 0.0
        for i in range(points):
            value = 0.0
            for j in range(points):
                value += inverses[cell, i, j] * right[j]
            inside[i] = value
            mean += mean_weights[cell, i] * value
            fresh[sink] += sink_weights[cell, i] * value

        mixed = amount / leaving  # What would leave a stirred cell: the method of degree 0.
        lower, upper = undershoot * min(least, mixed), max(ceiling, mixed)
        if stirred[cell]:
            lower = upper = mean = mixed
        # A mean below the bound is a failure of the polynomial, and the worse it is, the more `mixed` is trusted.
        means[cell] = mean if mean >= lower else min(2 * lower - mean, mixed)
        held = 0.0
        for port in range(ports):
            if outflow[cell, port] > 0:
                if port < sink:
                    fresh[port] = 0.0
                    for i in range(line):
                        fresh[port] += line_weights[port, i] * inside[line_points[port, i]]
                if not lower <= fresh[port] <= upper:
                    fresh[port] = upper if fresh[port] > upper else lower
                    stirred[cell] |= impatient
                held += outflow[cell, port] * fresh[port]
        # Restore the sum, by drawing all values towards the bound that lies on the side of what is amiss.
        bound = lower if held > amount else upper
        room = bound * leaving - held
        pull = min(abs((amount - held) / room), 1.0) if room != 0 else 0.0
        for port in range(ports):
            if outflow[cell, port] > 0:
                shift = (amount - held) / leaving if np.isinf(bound) else pull * (bound - fresh[port])
                other = across[cell, port] // ports
                if other < pending.size:
                    pending[other] += outflow[cell, port] * abs(fresh[port] + shift - values[cell * ports + port])
                values[cell * ports + port] = fresh[port] + shift
    return solved
