"""Flow diagnostics: which injector feeds which producer, the volumes that they sweep and drain, and how evenly.

Any inlet or source counts as an injector here, and any outlet or sink as a producer. A well that takes water in at some
connections and gives it out at others has a mixed bore: all that leaves it is the mean of all that enters.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from parmfmfe.parallel.communicator import Communicator
from parmfmfe.transport.currents import Currents
from parmfmfe.transport.flight import NEGLIGIBLE, Flight
from parmfmfe.transport.openings import Openings

# The bins of log(travel time) in which cells are counted, in place of a parallel sort.
_BINS = 8192
# The points at which the flow capacity is reported, evenly over the storage capacity from 0 to 1.
_CURVE_POINTS = 101


@dataclass(frozen=True, eq=False)
class Partition:
    """One direction of flow, with the bores mixed. Its ends are those of the `Flight`.

    given, taken: (ends,), the rates at which each end adds water to the model and removes it, net in a well.
    exchange: (ends, ends), the rate from each to each.
    volumes: (ends,), the pore volume that each one's water fills.
    times: (owned,), the time of flight since the water entered the model.
    dominant: (owned,), the end that has the largest share in each cell, or -1.
    """

    given: np.ndarray
    taken: np.ndarray
    exchange: np.ndarray
    volumes: np.ndarray
    times: np.ndarray
    dominant: np.ndarray


def mix_bores(comm: Communicator, flight: Flight, is_bore: np.ndarray, pores: np.ndarray) -> Partition:
    """Trace back to where it entered the model the water that a flight has start again at a bore. Collective.

    is_bore: (ends,). pores: (owned,), the cells' pore volumes.
    """
    count, origins = len(is_bore), flight.origins
    arrivals = np.zeros((count, count))
    arrivals[origins] = flight.arrivals
    gross_in, gross_out = arrivals.sum(axis=1), arrivals.sum(axis=0)
    passed = np.where(is_bore, np.minimum(gross_in, gross_out), 0)
    given, taken = gross_in - passed, gross_out - passed

    # What an end gives is its own water, and in a bore also what has arrived there: mixture = own + recycled @ mixture.
    through = np.where(passed > 0, np.maximum(gross_in, gross_out), np.inf)
    recycled = arrivals.T / through[:, None]
    own = np.diag(np.where(passed > 0, given / through, 1.0))
    # A bore that only circulates its own water leaves the system singular, and that water belongs to no injector.
    inverse = np.linalg.pinv(np.eye(count) - recycled, rcond=1e-12) if passed.any() else np.eye(count)
    mixture, delays = inverse @ own, inverse @ (flight.arrival_times / through)
    exchange = (arrivals.T @ mixture).T * np.divide(taken, gross_out, out=np.zeros(count), where=gross_out > 0)

    times, largest, dominant = flight.times.copy(), np.zeros(len(pores)), np.full(len(pores), -1)
    shares = dict(zip(origins.tolist(), (share for _, share in flight.shares), strict=True))
    for end, share in shares.items():
        times += delays[end] * share
        mixed = sum(weight * shares[other] for other in shares if (weight := mixture[other, end]) > NEGLIGIBLE)
        dominant[mixed > largest], largest = end, np.maximum(largest, mixed)
    volumes = np.zeros(count)
    volumes[origins] = comm.sum(np.array([pores @ share for share in shares.values()]))
    return Partition(given, taken, exchange, volumes @ mixture, times, dominant)


def flow_capacity(comm: Communicator, pores: np.ndarray, travel_times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the F-Phi curve: the shares of pore volume, Phi, and of the flow, F, in the fastest cells. Collective.

    A cell carries the flow (pore volume) / (travel time from inlet to outlet). A stagnant one, with NaN, carries none.
    """
    moves = travel_times > 0
    logarithms = np.log(travel_times[moves])
    least, most = comm.min(logarithms.min(initial=np.inf)), comm.max(logarithms.max(initial=-np.inf))
    bins = np.full(len(pores), _BINS)
    bins[moves] = (logarithms - least) / max(most - least, 1e-9) * (_BINS - 1)
    flows = np.divide(pores, travel_times, out=np.zeros(len(pores)), where=moves)
    sums = comm.sum(np.array([np.bincount(bins + 1, each, _BINS + 2) for each in (pores, flows)], float)).cumsum(axis=1)
    storage, flow = sums / np.where(sums[:, -1:] > 0, sums[:, -1:], 1)
    return storage, flow


def _named_ends(openings: Openings, currents: Currents, rates: np.ndarray) -> dict[str, int]:
    """Return the ends whose rate is not negligible, by name. As in the budget, names that clash get a prefix."""
    kinds = ["boundary."] * len(openings.names) + ["well." * supply.is_bore for supply in currents.supplies]
    names = [*openings.names, *(supply.name for supply in currents.supplies)]
    active = np.flatnonzero(rates > NEGLIGIBLE * rates.sum()).tolist()
    counts, ends = Counter(names[end] for end in active), {}
    for end in active:
        name = kinds[end] * (counts[names[end]] > 1) + names[end]
        while name in ends:
            name += "_"
        ends[name] = end
    return ends


def diagnose(
    comm: Communicator, openings: Openings, currents: Currents, downstream: Flight, upstream: Flight, pores: np.ndarray
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the summary's diagnostics, and cell data that numbers each cell's injector and producer. Collective."""
    is_bore = np.array([False] * len(openings.names) + [supply.is_bore for supply in currents.supplies])
    forward, backward = (mix_bores(comm, flight, is_bore, pores) for flight in (downstream, upstream))
    injectors = _named_ends(openings, currents, forward.given)
    producers = _named_ends(openings, currents.reversed(), forward.taken)
    cell_data = {}
    for key, ends, partition in (("swept_by", injectors, forward), ("drained_by", producers, backward)):
        numbers = np.zeros(len(is_bore) + 1, np.int32)
        numbers[list(ends.values())] = 1 + np.arange(len(ends))
        cell_data[key] = numbers[partition.dominant]
    entries: dict[str, Any] = {
        "allocation": {
            injector: {producer: max(float(forward.exchange[i, j]), 0.0) for producer, j in producers.items()}
            for injector, i in injectors.items()
        },
        "swept_volume": {name: float(forward.volumes[end]) for name, end in injectors.items()},
        "drained_volume": {name: float(backward.volumes[end]) for name, end in producers.items()},
        "lorenz": None,
    }
    storage, flow = flow_capacity(comm, pores, forward.times + backward.times)
    if flow[-1] > 0:
        entries["lorenz"] = max(float(np.diff(storage) @ (flow[1:] + flow[:-1])) - 1, 0.0)
        entries["flow_capacity"] = np.interp(np.linspace(0, 1, _CURVE_POINTS), storage, flow).round(6).tolist()
    return entries, cell_data
