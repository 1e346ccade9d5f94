"""Integrating a particle's path across one cell, by adaptive Runge-Kutta steps in reference coordinates.

A particle's state is its reference coordinates xi and then its time t. Both advance with a parameter s:
d(xi)/ds is the reference velocity and dt/ds the pore density, so that zero porosity is no special case.

The flow model spreads a well's rate q over its cell. Adding the field q r (1 - 1 / rho^2) / 2 concentrates it at the
well again, where r points away from the well and rho is r as a fraction of the way to the cell's faces. That field has
no flux through any face, and its divergence cancels the spread rate. So a well captures just the streamlines that
carry its rate, whether it is a strong sink or a weak one.
"""

import numpy as np

from parmfmfe.kernels.cache import inlined

# The columns of the integer table of particles. CELL is local. DETAIL is a face at a BOUNDARY, or a row of the wells.
# POINTS counts the path's points, and HOPS the latest crossings that made no headway.
# The last three serve Brent's cycle detection:
# MARK is the global number of the cell in which CROSSINGS was last a power of 2.
NUMBER, CELL, STATUS, DETAIL, POINTS, HOPS, CROSSINGS, MARK, RETURNS = range(9)
COLUMNS = 9
MOVING, BOUNDARY, WELL, STAGNANT, SINK, MAX_TIME, EDDY, NO_PORES = range(8)
# Beyond an overlapping face, which is then its DETAIL, and about to go on.
ENTERING = 8

# The error of one step, as a share of the cell.
TOLERANCE = 1e-9
# A particle that passes a face by less than this share of the cell slides along it.
GRAZE = 1e-8
# It is at rest when its speed is this share of the greatest in its cell, and at a well when rho is this small.
REST = 1e-8
ARRIVAL = 1e-7
# It is in an eddy after this many steps in one cell.
MAX_STEPS = 2000
# A path gets a point at each face, and whenever the particle has moved this share of a cell.
SPACING = 0.2

# Dormand and Prince's pair of orders 5 and 4: the stages, the error, and the highest term of the interpolant.
_STAGES = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_DENSE_OUTPUT = np.array([-12715105075, 0, 87487479700, -10690763975, 701980252875, -1453857185, 69997945]) / np.array(
    [11282082432, 1, 32700410799, 1880347072, 199316789632, 822651844, 29380423]
)
# The rows of the work array that follow the seven derivatives.
STATE, TRIAL, LOWER, UPPER, RECORDED, _CURVE = range(7, 13)
WORK_ROWS = _CURVE + 5


@inlined
def _well_distance(d: int, point: np.ndarray, place: np.ndarray) -> float:
    """Return rho: the distance of `point` from a well at `place`, as a fraction of the way to the faces."""
    rho = 0.0
    for axis in range(d):
        offset = point[axis] - place[axis]
        if offset > 0 and place[axis] < 1:
            rho = max(rho, offset / (1 - place[axis]))
        elif offset < 0 and place[axis] > 0:
            rho = max(rho, -offset / place[axis])
    return rho


@inlined
def _derivative(d: int, line: int, cell: tuple, point: np.ndarray, derivative: np.ndarray) -> None:
    """Evaluate the right-hand side d(xi, t)/ds at `point`.

    line: the Lobatto nodes along an axis. cell: its rows of the arrays of `FlowField`, as `tracking` packs them.
    """
    velocity, pores, wells, nodes, basis = cell
    for axis in range(d):
        # As products, the Lagrange functions are exactly 0 at the other nodes, so that closed faces stay closed.
        product = 1.0
        for i in range(line):
            basis[axis, i] = product * nodes[1, i]
            product *= point[axis] - nodes[0, i]
        product = 1.0
        for i in range(line - 1, -1, -1):
            basis[axis, i] *= product
            product *= point[axis] - nodes[0, i]
    u = v = w = density = 0.0
    for k in range(line if d == 3 else 1):
        along_z = basis[2, k] if d == 3 else 1.0
        for j in range(line):
            row = along_z * basis[1, j]
            for i in range(line):
                node, weight = (k * line + j) * line + i, row * basis[0, i]
                u += weight * velocity[0, node]
                v += weight * velocity[1, node]
                if d == 3:
                    w += weight * velocity[2, node]
                density += weight * pores[node]
    derivative[0], derivative[1] = u, v
    if d == 3:
        derivative[2] = w
    derivative[d] = max(density, 0.0)

    slowing = 1.0
    for well in wells:
        square = _well_distance(d, point, well) ** 2 + 1e-30
        slowing = min(slowing, square)
        for axis in range(d):
            if not np.isnan(well[axis]):
                derivative[axis] += well[d] * (point[axis] - well[axis]) * (1 / square - 1) / 2
    for i in range(d + 1):
        derivative[i] *= slowing  # This changes s alone, and keeps the derivative finite at the well.


@inlined
def _try_step(d: int, line: int, cell: tuple, work: np.ndarray, step: float, densest: float) -> float:
    """Fill the derivatives after the first, and the trial state. Return the step's error, over the tolerance."""
    for stage in range(6):
        for i in range(d + 1):
            total = 0.0
            for earlier in range(stage + 1):
                total += _STAGES[stage, earlier] * work[earlier, i]
            work[TRIAL, i] = work[STATE, i] + step * total
        _derivative(d, line, cell, work[TRIAL], work[stage + 1])
    error = 0.0
    for i in range(d + 1):
        total = 0.0
        for stage in range(7):
            total += _ERROR[stage] * work[stage, i]
        error += abs(step * total if i < d else total / densest)
    return error / TOLERANCE


@inlined
def _interpolate(work: np.ndarray, i: int, share: float) -> float:
    """Return component i of the state, a `share` of the way through the step."""
    rest, curve = 1 - share, work[_CURVE:, i]
    return curve[0] + share * (curve[1] + rest * (curve[2] + share * (curve[3] + rest * curve[4])))


@inlined
def _accept_step(d: int, work: np.ndarray, step: float) -> int:
    """Move to the trial state, or to the first bound on the way. Return that bound, numbered as faces are, or -1."""
    for i in range(d + 1):
        change, quartic = work[TRIAL, i] - work[STATE, i], 0.0
        for stage in range(7):
            quartic += _DENSE_OUTPUT[stage] * work[stage, i]
        work[_CURVE, i], work[_CURVE + 1, i], work[_CURVE + 2, i] = work[STATE, i], change, step * work[0, i] - change
        work[_CURVE + 3, i], work[_CURVE + 4, i] = 2 * change - step * (work[0, i] + work[6, i]), step * quartic
    met, reach = -1, 1.0
    for bound in range(2 * d + 2):
        i, sign = bound // 2, 2 * (bound % 2) - 1
        limit = work[LOWER + bound % 2, i]
        for sample in range(1, 9):
            near, far = 0.0, reach * sample / 8
            if sign * (_interpolate(work, i, far) - limit) > (GRAZE if i < d else 0.0):
                for _ in range(48):
                    middle = (near + far) / 2
                    near, far = (near, middle) if sign * (_interpolate(work, i, middle) - limit) > 0 else (middle, far)
                met, reach = bound, near
                break
    for i in range(d + 1):
        value = _interpolate(work, i, reach)
        work[STATE, i] = min(max(value, 0.0), 1.0 if i < d else work[UPPER, d])
        work[0, i] = work[6, i]
    if met >= 0:
        work[STATE, met // 2] = work[LOWER + met % 2, met // 2]
    return met


@inlined
def record_point(d: int, particle: np.ndarray, time: float, work: np.ndarray, path: np.ndarray, used: int) -> int:
    """Add the state to the path, if one is kept, and return the number of its rows in use."""
    for i in range(d):
        work[RECORDED, i] = work[STATE, i]
    if not len(path):
        return used
    path[used, 0], path[used, 1], path[used, 2] = particle[NUMBER], particle[POINTS], particle[CELL]
    for i in range(d):
        path[used, 3 + i] = work[STATE, i]
    path[used, 3 + d] = time + work[STATE, d]
    particle[POINTS] += 1
    return used + 1


@inlined
def distance(d: int, first: np.ndarray, second: np.ndarray) -> float:
    """Return the distance between two reference points, in the maximum norm."""
    largest = 0.0
    for axis in range(d):
        largest = max(largest, abs(first[axis] - second[axis]))
    return largest


@inlined
def cross_cell(
    d: int, line: int, cell: tuple, particle: np.ndarray, time: float, work: np.ndarray, path: np.ndarray, used: int
) -> tuple[int, int, int]:
    """Move the state until something stops it. Return the status, its detail, and the rows of the path in use."""
    velocity, pores, wells, _, _ = cell
    state, fastest, densest = work[STATE], 0.0, 1e-300
    for node in range(line**d):
        densest = max(densest, pores[node])
        for axis in range(d):
            fastest = max(fastest, abs(velocity[axis, node]))
    for well in wells:
        if (
            well[d] > 0 and _well_distance(d, state, well) < ARRIVAL
        ):  # Which way it leaves is open, so aim inside the cell.
            for axis in range(d):
                state[axis] += ARRIVAL if state[axis] <= 0.5 else -ARRIVAL
    _derivative(d, line, cell, state, work[0])
    step = np.inf
    for _ in range(MAX_STEPS):
        speed, slowing = 0.0, 1.0
        for entry in range(len(wells)):
            rho = _well_distance(d, state, wells[entry])
            slowing = min(slowing, rho**2)
            if wells[entry, d] < 0 and rho < ARRIVAL:
                return WELL, entry, used
        for axis in range(d):
            rate = abs(work[0, axis])
            speed = max(speed, rate)
            # Aim a little past the next face, as the velocity means nothing far beyond it.
            step = min(step, (0.05 + 1.1 * (1 - state[axis] if work[0, axis] > 0 else state[axis])) / rate)
        if not speed > REST * fastest * slowing:
            return STAGNANT, 0, used
        step = min(step, 0.6 / speed)
        error = _try_step(d, line, cell, work, step, densest)
        if error <= 1:
            bound = _accept_step(d, work, step)
            if bound >= 0:
                return (MOVING if bound < 2 * d else MAX_TIME), bound, used
            if distance(d, state, work[RECORDED]) > SPACING:
                used = record_point(d, particle, time, work, path, used)
        step *= min(0.9 * error**-0.2, 5.0) if error < 1000 else 0.2
    return EDDY, 0, used
