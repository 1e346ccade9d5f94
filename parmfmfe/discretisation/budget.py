"""The water budget of the whole domain: what each condition, coupling, source and the storage bring in and take out.

It is summed from the flow's own rates, so it checks a solve independently of the solver's residual.
"""

from collections import Counter

import numpy as np

from parmfmfe.discretisation.flow import Flow, coupled_inflows
from parmfmfe.discretisation.problem import Problem

# The round-off of the flow through a face, as a share of its cell's conductance times its pressure.
NOISE = 256 * float(np.finfo(float).eps)


def _in_and_out(inflows: np.ndarray) -> list[float]:
    return [np.maximum(inflows, 0).sum(), np.maximum(-inflows, 0).sum()]


def _boundary_rates(problem: Problem, conductances: np.ndarray, flow: Flow) -> dict[str, np.ndarray]:
    """Return the rates in and out, (2,), of each boundary condition. Collective.

    In a cell that conducts some 1e13 times better than the rock that feeds it, round-off drives water in by one face
    and out by the next. Only the net flow of such faces counts.
    """
    outer = problem.outer
    inflows = -outer.outflows(problem.element, flow.velocity)
    cells, faces = outer.cells[: len(inflows)], outer.faces[: len(inflows)]
    is_noise = np.abs(inflows) < NOISE * conductances[cells, faces // 2] * np.abs(flow.pressure[cells, 0])
    names = [each.name for each in problem.case.boundaries if each.pressure is not None or each.flux is not None]
    condition = np.full(len(outer.cells), len(names))
    for number, name in enumerate(names):
        condition[outer.named[name]] = number
    shares = [np.maximum(inflows, 0) * ~is_noise, np.maximum(-inflows, 0) * ~is_noise, inflows * is_noise]
    sums = problem.comm.sum(
        np.array([np.bincount(condition[: len(inflows)], s, len(names) + 1) for s in shares], float)
    )
    rates = (sums[:2] + np.maximum([sums[2], -sums[2]], 0)).T
    # An exact pressure holds on the faces that no condition selects. They are closed otherwise.
    return dict(zip(names, rates, strict=False)) | ({"": rates[-1]} if problem.exact else {})


def find_budget(problem: Problem, conductances: np.ndarray, flow: Flow) -> dict[str, dict[str, float]]:
    """Return the gross rates "in" and "out", both positive, under the name of each thing that has any. Collective.

    conductances: (local cells, d), of each cell along its axes. Names that clash get their kind in front.
    """
    own: dict[tuple[str, str], np.ndarray] = {}
    for coupling, each in coupled_inflows(problem, flow).items():
        net, count = each.rates.sum(axis=1), len(each.names)
        sums = np.array([np.bincount(each.item, np.maximum(sign * net, 0), count) for sign in (1, -1)], float)
        for key, rates in zip(
            zip(each.kinds or [coupling.removesuffix("s")] * count, each.names, strict=True), sums.T, strict=True
        ):
            own[key] = own.get(key, 0) + rates
    if not problem.source.is_zero:
        own["source", ""] = np.array(_in_and_out(flow.source.sum(axis=1)))
    if problem.case.time or (problem.case.datum and problem.comm.any(flow.stored.any())):
        own["storage", ""] = np.array(_in_and_out(-flow.stored.sum(axis=1)))
    lines = {("boundary", name): rates for name, rates in _boundary_rates(problem, conductances, flow).items()}
    lines |= zip(own, problem.comm.sum(np.reshape([*own.values()], (-1, 2))), strict=True)
    uses = Counter(name or kind for kind, name in lines)
    return {
        (f"{kind}.{name}" if name and uses[name] > 1 else name or kind): {"in": float(gain), "out": float(loss)}
        for (kind, name), (gain, loss) in lines.items()
    }


def through_flow(problem: Problem, conductances: np.ndarray, flow: Flow) -> tuple[float, float]:
    """Return the mean of all that enters the domain and all that leaves it, and the first less the second. Collective.

    Unlike the budget, the mean counts a source that gives and takes within one cell.
    """
    inflows = [flow.source, -flow.stored, *(each.rates for each in coupled_inflows(problem, flow).values())]
    gross, net = problem.comm.sum(np.sum([[np.abs(rates).sum(), rates.sum()] for rates in inflows], axis=0))
    for gain, loss in _boundary_rates(problem, conductances, flow).values():
        gross, net = gross + gain + loss, net + gain - loss
    return float(gross) / 2, float(net)
