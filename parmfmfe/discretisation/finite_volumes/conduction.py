"""The flow between cells, as NPF and HFB have it."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.case.simulation import Barriers, Formulation
from parmfmfe.discretisation.finite_volumes.links import Layers, Links
from parmfmfe.mesh.connections import find_pairs

# Under NEWTON the saturation's two corners are rounded over this share of the thickness.
ROUNDING = 1e-6
# What a dry cell still conducts under NEWTON, so that its head is determined.
DRY_SHARE = 1e-12
# HIGHEST_CELL_SATURATION ignores a step in the bottom below this height, in the model's unit.
_LEAST_STEP = 0.01


def saturation(level: np.ndarray, is_rounded: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the saturation and its slope, at levels that run from 0 at a cell's bottom to 1 at its top."""
    inside = np.clip(level, 0.0, 1.0)
    if not is_rounded:
        return inside, ((level > 0) & (level < 1)).astype(float)
    slope = np.minimum(np.minimum(inside, 1 - inside) / ROUNDING, 1.0)
    sag = np.copysign(ROUNDING / 2 * (1 - slope) ** 2, 0.5 - inside)
    return (inside - ROUNDING / 2 + sag) / (1 - ROUNDING), slope / (1 - ROUNDING)


def _logarithmic_mean(pair: np.ndarray) -> np.ndarray:
    ratio = pair[1] / pair[0]
    is_near = (ratio > 0.995) & (ratio < 1.005)
    return np.where(is_near, pair.mean(axis=0), (pair[1] - pair[0]) / np.log(np.where(is_near, 2.0, ratio)))


def _per_width(averaging: str, conductivity: np.ndarray, thickness: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return the conductance between cells side by side, per width. The arrays are (2, links)."""
    match averaging:
        case "logarithmic":
            return _logarithmic_mean(conductivity * thickness) / reach.sum(axis=0)
        case "amt-lmk":
            return _logarithmic_mean(conductivity) * thickness.mean(axis=0) / reach.sum(axis=0)
        case "amt-hmk":
            return thickness.mean(axis=0) / (reach / conductivity).sum(axis=0)
    return 1 / (reach / (conductivity * thickness)).sum(axis=0)


@dataclass(frozen=True, eq=False)
class LinkFlows:
    """flows: (links,), from the first cell to the second. slopes: (2, links), the terms of the iteration's matrix:
    the flow rises by the first times the first cell's head, and falls by the second times the second's.
    """

    flows: np.ndarray
    slopes: np.ndarray


class Conduction:
    """The links' flows in one stress period. Heads are (local cells,), and they and `layers` share any datum.

    saturated: (links,), the conductances of full cells.
    """

    def __init__(
        self,
        formulation: Formulation,
        layers: Layers,
        links: Links,
        origins: np.ndarray,
        barriers: Barriers,
        unit: float,
    ) -> None:
        """origins: (local cells,). unit: the metres in the model's unit of length."""
        self.formulation, self.layers, self.links = formulation, layers, links
        rows = find_pairs(barriers.origins, np.sort(origins[links.cells], axis=0).T)
        self._barred = np.flatnonzero(rows >= 0)
        self._resistance, self._multiplier = (
            barriers.resistance[rows[self._barred]],
            barriers.multiplier[rows[self._barred]],
        )
        self.saturated = self._conductances(layers.share)
        self._is_varying = layers.is_convertible[links.cells].any(axis=0)
        upper, lower = links.cells[:, links.sideways :]
        self._may_perch = links.sideways + np.flatnonzero(
            layers.is_convertible[lower] & (origins[upper] != origins[lower])
        )
        self._varying = np.flatnonzero(self._is_varying[: links.sideways])
        pairs = links.cells[:, self._varying]
        steps = np.subtract(*layers.bottom[pairs])
        self._stepped = np.flatnonzero(formulation.highest_cell_saturation & (np.abs(steps) >= _LEAST_STEP * unit))
        self._higher = np.where(steps > 0, *pairs)[self._stepped]

    def _conductances(self, saturations: np.ndarray, vertical: np.ndarray | None = None) -> np.ndarray:
        """vertical: (2, vertical links), the saturations that count in them, if not those of confined cells."""
        layers, links, count = self.layers, self.links, self.links.sideways
        beside, stacked = links.cells[:, :count], links.cells[:, count:]
        thickness = (layers.thickness * saturations)[beside]
        halves = links.reach[:, count:] / links.conductivity[:, count:]
        halves *= layers.share[stacked] if vertical is None else vertical
        sideways = _per_width(
            self.formulation.averaging, links.conductivity[:, :count], thickness, links.reach[:, :count]
        )
        conductances = links.width * np.r_[sideways, 1 / halves.sum(axis=0)]
        barred, cells = self._barred, links.cells[:, self._barred]
        heights = (layers.thickness * np.where(layers.is_convertible, saturations, 1.0))[cells].mean(axis=0)
        areas = links.width[barred] * np.where(barred < count, heights, 1.0)
        conductances[barred] = self._multiplier / (1 / conductances[barred] + self._resistance / areas)
        return conductances

    def halves(self) -> np.ndarray:
        """Return the resistance from each full cell's node to each link's face, (2, links)."""
        layers, links = self.layers, self.links
        is_sideways = np.arange(len(links.width)) < links.sideways
        heights = np.where(is_sideways, (layers.thickness * layers.share)[links.cells], 1 / layers.share[links.cells])
        return links.reach / (links.conductivity * links.width * heights)

    def flows(self, head: np.ndarray, is_open: np.ndarray | None) -> LinkFlows:
        """is_open: (links,), those that carry flow, or None for all."""
        layers, (first, second) = self.layers, self.links.cells
        conductances, drops = self.saturated, head[first] - head[second]
        if not self._is_varying.any():
            found = LinkFlows(conductances * drops, np.stack([conductances, conductances]))
        else:
            shares, slopes = saturation((head - layers.bottom) / (layers.top - layers.bottom), self.formulation.newton)
            shares = np.where(layers.is_convertible, np.maximum(shares, DRY_SHARE), layers.share)
            if self.formulation.newton:
                found = self._upstream(
                    head, drops, shares, layers.is_convertible * slopes / (layers.top - layers.bottom)
                )
            else:
                found = self._standard(head, drops, shares)
        return found if is_open is None else LinkFlows(found.flows * is_open, found.slopes * is_open)

    def _upstream(self, head: np.ndarray, drops: np.ndarray, shares: np.ndarray, slopes: np.ndarray) -> LinkFlows:
        """NEWTON scales the saturated conductance by the saturation upstream. The slopes are the exact ones."""
        links = self._varying if len(self._varying) < len(drops) else slice(None)
        is_forward = drops[links] > 0
        upstream = np.where(is_forward, self.links.cells[0, links], self.links.cells[1, links])
        share, slope = shares[upstream], slopes[upstream]
        if len(stepped := self._stepped):  # HIGHEST_CELL_SATURATION measures it in the cell with the higher bottom.
            bottom, height = self.layers.bottom[self._higher], (self.layers.top - self.layers.bottom)[self._higher]
            share[stepped], slope[stepped] = saturation((head[upstream[stepped]] - bottom) / height, True)
            share[stepped], slope[stepped] = np.maximum(share[stepped], DRY_SHARE), slope[stepped] / height
        conductances = self.saturated.copy()
        growth = conductances[links] * slope * np.abs(drops[links])
        conductances[links] *= share
        terms = np.stack([conductances, conductances])
        terms[0, links] += growth * is_forward
        terms[1, links] += growth * ~is_forward
        return LinkFlows(conductances * drops, terms)

    def _standard(self, head: np.ndarray, drops: np.ndarray, shares: np.ndarray) -> LinkFlows:
        """Without NEWTON the saturated thicknesses are averaged. The slopes are Picard's, with those held fixed."""
        formulation, links, vertical = self.formulation, self.links, None
        if formulation.variable_cv:
            stacked = links.cells[:, links.sideways :]
            vertical = shares[stacked]
            if not formulation.dewatered:
                is_partial = (head[stacked] < self.layers.top[stacked]).any(axis=0)
                vertical[1, is_partial & self._is_varying[links.sideways :]] = 1.0
        conductances = self._conductances(shares, vertical)
        terms = np.stack([conductances, conductances])
        if formulation.perched:
            lower = links.cells[1, self._may_perch]
            perched = self._may_perch[head[lower] < self.layers.top[lower]]
            drops[perched] = (head - self.layers.bottom)[links.cells[0, perched]]
            terms[1, perched] = 0.0
        return LinkFlows(conductances * drops, terms)
