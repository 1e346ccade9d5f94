"""What a case's [transport] asks of a solved flow: the time of flight, shares and particles."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from parmfmfe.discretisation.problem import Problem
from parmfmfe.element.quadrature import gauss
from parmfmfe.kernels.cache import Kernel, load_kernels
from parmfmfe.output.outcome import Outcome
from parmfmfe.output.paths import PATHS_FILE, write_paths
from parmfmfe.progress import Progress
from parmfmfe.transport.currents import Currents, find_currents, transport_order
from parmfmfe.transport.diagnostics import diagnose
from parmfmfe.transport.flight import find_flight, pore_moments
from parmfmfe.transport.groundwater import WetParts
from parmfmfe.transport.openings import name_openings
from parmfmfe.transport.particles import Particles
from parmfmfe.transport.rings import ring_points
from parmfmfe.transport.sweeps import order_kernel, upwind_kernel
from parmfmfe.transport.tracking import tracking_kernel
from parmfmfe.transport.upwind import MAX_SWEEPS

_FLIGHT_KERNELS = [order_kernel, upwind_kernel]


def transport_kernels() -> list[Kernel]:
    """Return the kernels that [transport] may run. The same ones serve every dimension and order."""
    return [*_FLIGHT_KERNELS, tracking_kernel]


class TransportStudy:
    """Made before the solve, so that a wrong porosity or point of release costs no time. All is collective."""

    def __init__(self, problem: Problem, progress: Progress) -> None:
        settings = problem.case.transport
        assert settings is not None
        self.problem, self.progress, self.settings = problem, progress, settings
        progress.phase("errors")
        self._full_moments = pore_moments(problem, transport_order(problem.element))
        self.openings = name_openings(problem)
        settings = replace(settings, particles=settings.particles + ring_points(problem, settings))
        self.particles = Particles(problem, settings, self.openings) if settings.particles else None
        progress.phase("setup")

    def add_to(self, outcome: Outcome) -> None:
        progress, case = self.progress, self.problem.case
        progress.phase("start")
        kernels = [*_FLIGHT_KERNELS] if self.settings.time_of_flight else []
        kernels += [tracking_kernel] if self.particles else []
        message = "compiling the kernels for transport; later runs will find them ready"
        load_kernels(self.problem.comm, kernels, lambda: progress.show(message))
        progress.phase("errors")
        if case.time:
            progress.note("Transport follows the flow of the last step, as if that were steady.")
        currents, wet = find_currents(outcome.solution), WetParts(self.problem, outcome.solution.flow)
        points = gauss(currents.order, self.problem.mesh.dimension).points
        self.moments = self._full_moments[0] * wet.shares(points), self._full_moments[1]
        self.pore_volume: float = self.problem.comm.sum(float(self.moments[0].sum()))
        entries: dict[str, Any] = {"pore_volume": self.pore_volume, "mean_travel_time": None, "particles": []}
        outcome.summary["transport"] = entries
        if self.settings.time_of_flight:
            entries |= self._add_flights(outcome, currents)
        if self.particles:
            progress.status("tracking particles")
            if currents.transfers:
                progress.warn(
                    "Particles do not follow non-neighbour connections, which under two-point flux include a deck's "
                    "faults. One that reaches such a connection stops there, or is slowed."
                )
            tracks = self.particles.track(outcome.solution, currents, case.output.fields)
            entries["particles"] = [
                {"end": end, "time": time, "exit": tracks.names[exit]}
                for end, time, exit in zip(tracks.ends.tolist(), tracks.times.tolist(), tracks.exits, strict=True)
            ]
            if case.output.fields:
                outcome.files[PATHS_FILE] = lambda path: write_paths(path, self.problem.comm, tracks)

    def _add_flights(self, outcome: Outcome, currents: Currents) -> dict[str, Any]:
        """Add the cell data of both directions, and return the mean travel time and the diagnostics."""
        problem, progress = self.problem, self.progress
        progress.status("finding the time of flight")
        pressure = outcome.solution.flow.pressure @ problem.element.gauss.weights
        forward = find_flight(problem, self.openings, currents, pressure, self.moments)
        backward = find_flight(problem, self.openings, currents.reversed(), -pressure, self.moments)
        outcome.cell_data.update(time_of_flight=forward.times, time_of_flight_backward=backward.times)
        for prefix, flight in (("share_from_", forward), ("share_to_", backward)):
            for name, share in flight.shares:
                key = prefix + re.sub("[/.]", "_", name)
                while key in outcome.cell_data:  # A well may have a boundary's name.
                    key += "_"
                outcome.cell_data[key] = share

        unreached = np.isnan(forward.times) | np.isnan(backward.times)
        if forward.mean is None:
            progress.note("Nothing flows, so there is no time of flight.")
        elif count := problem.comm.sum(int(unreached.sum())):
            share = problem.comm.sum(float(self.moments[0][unreached].sum())) / (self.pore_volume or 1)
            progress.note(
                f"{count:,} cells, with {100 * share:.3g}% of the pore volume, are stagnant: no water passes through "
                "them, as far as the solver's tolerance can tell. They have no time of flight."
            )
        if not (forward.converged and backward.converged):
            progress.warn(
                f"The time of flight had not settled after {MAX_SWEEPS:,} sweeps, so in and behind some eddy it is too "
                "short. Eddies come of a mesh that is too coarse for the anisotropy: refine it, or raise the order."
            )
        entries, cell_data = diagnose(
            problem.comm, self.openings, currents, forward, backward, self.moments[0].sum(axis=1)
        )
        outcome.cell_data.update(cell_data)
        return {"mean_travel_time": forward.mean, **entries}
