"""Taking particles across overlapping faces, by the overlaps' own flows.

A cell's velocity is one polynomial over a face, although the water may really cross by only a part of it. So a particle
slides along the face as it leaves, until it has the same share of the overlaps' flow to one side of it as it had of the
polynomial's, and back again as it enters. Where the two agree it goes straight through.
"""

from dataclasses import dataclass

import numpy as np

from parmfmfe.discretisation.overlap_integrals import overlap_points, trace_basis
from parmfmfe.element.quadrature import gauss
from parmfmfe.mesh.clipping import area_ratios, face_coordinates, on_faces, spans_within
from parmfmfe.mesh.distributed import matching_pairs
from parmfmfe.mesh.patches import face_axes, in_cells
from parmfmfe.transport.junctions import OverlapFlows

# The flow along a line across a face is taken as constant in this many steps.
_STEPS = 32
# Where the polynomial flows the other way, it counts as this share of its size, so that shares keep growing.
_FLOOR = 1e-9
# A line is no way out if its overlaps take less than this share of the polynomial's flow through it.
_BLOCKED = 1e-3
# In 3D particles slide along the face's last axis, which crosses a grid's layers. They slide along the other too, if
# the overlaps on their line take this many times more or less than the polynomial gives.
_UNEVEN = 2.0
# The share of its flow by which a face may miss that of its overlaps, and still count as resolving it.
_MISFIT = 0.05


@dataclass(frozen=True, eq=False)
class _Lines:
    """A line across its face through each of some particles, along which `shares` of the polynomial's flow count.

    shares: (particles, _STEPS + 1), up to each step. total: (particles,), the overlaps' flow over the polynomial's.
    The others have a row for each side of an overlap on a line, in order along the lines:
    particle, side: its line, and 2 * pair + side. spans: (2, rows), its ends. low, high: the same, as shares.
    before, weight: the overlaps' flow before it, and through it, as shares of theirs on the line.
    """

    shares: np.ndarray
    total: np.ndarray
    particle: np.ndarray
    side: np.ndarray
    spans: np.ndarray
    low: np.ndarray
    high: np.ndarray
    before: np.ndarray
    weight: np.ndarray

    def position(self, share: np.ndarray) -> np.ndarray:
        step = (self.shares[:, 1:-1] <= share[:, None]).sum(axis=1)
        low, high = (self.shares[np.arange(len(share)), step + end] for end in (0, 1))
        return np.clip((step + (share - low) / (high - low)) / _STEPS, 0, 1)


def _share_at(shares: np.ndarray, rows: np.ndarray, position: np.ndarray) -> np.ndarray:
    step = np.minimum((position * _STEPS).astype(np.int64), _STEPS - 1)
    return shares[rows, step] + (position * _STEPS - step) * (shares[rows, step + 1] - shares[rows, step])


class Passages:
    """The overlapping faces of owned cells, for one direction of flow. Only making it is collective.

    outflows: (owned faces, n), as `TraceCoupling.outflows` returns them for that direction.
    """

    def __init__(self, overlap_flows: OverlapFlows, outflows: np.ndarray) -> None:
        self.traces = traces = overlap_flows.traces
        element, faces = traces.grid.element, traces.pair_faces.ravel()
        self._order = element.order
        self._density = traces.local_traces(outflows / gauss(element.order, element.dimension - 1).weights)
        self._floor = _FLOOR * np.abs(self._density).max(axis=1, initial=0.0) + 1e-200
        self._by_face = np.argsort(faces, kind="stable")
        self._charts = traces.overlaps.charts.reshape(-1, *traces.overlaps.charts.shape[2:])
        self._centres = traces.overlaps.centres().reshape(-1, element.dimension - 1)

        # The polynomial's flow out of, and into, its face over each side of each overlap.
        polynomial = np.zeros((2, len(faces)))
        for points in overlap_points(traces.overlaps, element.order):
            for side in (0, 1):
                rows = 2 * points.pairs + side
                values = self._flow_at(faces[rows], points.reference[side])
                for way, sign in enumerate((1, -1)):
                    counted = np.maximum(sign * values, self._floor[faces[rows], None])
                    np.add.at(polynomial[way], rows, (counted * points.weights[side]).sum(axis=1))
        moments = overlap_flows.flows.reshape(-1, traces.each)
        net, gross = np.outer([1, -1], moments.sum(axis=1)), np.abs(moments).sum(axis=1)
        # An overlap may carry water both ways. The polynomial tells how much goes against the net flow.
        self._flows = np.maximum(net, 0) + np.minimum(polynomial.min(axis=0), gross)
        self._misfits = net[0] - (polynomial[0] - polynomial[1])
        self._ratios = self._flows / np.maximum(polynomial, 1e-300)

    def uneven_faces(self) -> np.ndarray:
        """Return the owned faces whose overlaps share out the flow otherwise than the polynomial does."""
        faces, count = self.traces.pair_faces.ravel(), self.traces.owned
        misfit, gross = (
            np.bincount(faces, np.abs(each), count)[:count] for each in (self._misfits, self._flows.sum(0))
        )
        return np.flatnonzero(misfit > _MISFIT * gross)

    def _flow_at(self, faces: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.einsum("ifp,fi->fp", trace_basis(self._order, points), self._density[faces])

    def _sides_of(self, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, found = matching_pairs(self.traces.pair_faces.ravel()[self._by_face], faces)
        return rows, self._by_face[found]

    def _lines(self, faces: np.ndarray, points: np.ndarray, axis: int, way: int) -> _Lines:
        """way: 0 for the flow out of the faces, and 1 for that into them."""
        samples, ends = points[:, None].repeat(_STEPS, axis=1), points[:, None].repeat(2, axis=1)
        samples[..., axis], ends[..., axis] = (np.arange(_STEPS) + 0.5) / _STEPS, (0, 1)
        flows = np.maximum((1 - 2 * way) * self._flow_at(faces, samples), self._floor[faces, None])
        shares = np.pad(np.cumsum(flows, axis=1), ((0, 0), (1, 0))) / flows.sum(axis=1, keepdims=True)
        particle, side = self._sides_of(faces)
        spans = spans_within(self._charts[side ^ 1], on_faces(self._charts[side], ends[particle]))
        low, high = (_share_at(shares, particle, end) for end in spans)
        weight = self._ratios[way, side] * (high - low)
        kept = np.lexsort((low, particle))
        kept = kept[weight[kept] > 0]
        particle = particle[kept]
        total = np.bincount(particle, weight[kept], len(faces)).astype(float)
        weight = weight[kept] / total[particle]
        before = np.cumsum(weight) - weight
        before -= before[np.searchsorted(particle, particle)]
        return _Lines(
            shares, total, particle, side[kept], np.array(spans)[:, kept], low[kept], high[kept], before, weight
        )

    def _slide_out(self, faces: np.ndarray, points: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the new points, the side of an overlap that each is in or -1, and the lines' `total`."""
        lines, everyone = self._lines(faces, points, axis, 0), np.arange(len(faces))
        share = _share_at(lines.shares, everyone, points[:, axis])
        rows = np.full(len(faces), -1)
        reached = np.flatnonzero(lines.before <= share[lines.particle])
        np.maximum.at(rows, lines.particle[reached], reached)
        is_open = (rows >= 0) & (lines.total > _BLOCKED)
        rows, sides, moved = rows[is_open], np.full(len(faces), -1), points.copy()
        within = np.clip((share[is_open] - lines.before[rows]) / lines.weight[rows], 0, 1)
        share[is_open], sides[is_open] = lines.low[rows] + within * (lines.high - lines.low)[rows], lines.side[rows]
        moved[:, axis] = lines.position(share)
        return moved, sides, lines.total

    def _slide_in(self, faces: np.ndarray, points: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the new points, and the lines' `total`."""
        lines = self._lines(faces, points, axis, 1)
        share = _share_at(lines.shares, np.arange(len(faces)), points[:, axis])
        # Within its own overlap, a particle has come with the flow of the face opposite.
        starts, ends = lines.spans
        middles = np.clip(points[lines.particle, axis], starts, ends)
        behind, ahead = (
            self._opposite_flow(lines.side, points[lines.particle], axis, *part)
            for part in ((starts, middles), (middles, ends))
        )
        passed = behind / (behind + ahead) * lines.weight
        moved = points.copy()
        moved[:, axis] = lines.position(
            np.where(lines.total > 0, np.bincount(lines.particle, passed, len(faces)), share)
        )
        return moved, lines.total

    def _opposite_flow(
        self, sides: np.ndarray, points: np.ndarray, axis: int, starts: np.ndarray, ends: np.ndarray
    ) -> np.ndarray:
        """Integrate the flow out of the opposite face along parts of the lines through some points."""
        rule, ours, theirs = gauss(self._order + 1, 1), self._charts[sides], self._charts[sides ^ 1]
        samples = points[:, None].repeat(len(rule.line), axis=1)
        samples[..., axis] = starts[:, None] + np.outer(ends - starts, rule.line)
        opposite, faces = face_coordinates(theirs, on_faces(ours, samples)), self.traces.pair_faces.ravel()[sides ^ 1]
        flows = np.maximum(self._flow_at(faces, opposite), self._floor[faces, None])
        return flows * area_ratios(ours, samples) / area_ratios(theirs, opposite) @ rule.weights * (ends - starts)

    def _busiest(self, faces: np.ndarray, way: int) -> np.ndarray:
        """Return the side of the overlap that carries most out of each face, or into it."""
        particle, side = self._sides_of(faces)
        return side[np.lexsort((-self._flows[way, side], particle))[np.searchsorted(particle, np.arange(len(faces)))]]

    def _on_faces(self, cells: np.ndarray, faces: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.searchsorted(6 * self.traces.cells + self.traces.faces, 6 * cells + faces)
        return rows, np.take_along_axis(reference, face_axes(faces, reference.shape[1]), axis=1)

    def leave(self, cells: np.ndarray, faces: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, ...]:
        """Take particles that have reached overlapping faces of owned cells to the local cells beyond.

        reference: (particles, d). Returns the new cells, the faces that the particles are on, and their coordinates.
        """
        rows, start = self._on_faces(cells, faces, reference)
        last = start.shape[1] - 1
        points, sides, total = self._slide_out(rows, start, last)
        if last and len(again := np.flatnonzero(total < 1 / _UNEVEN)):
            points[again], sides[again], _ = self._slide_out(
                rows[again], self._slide_out(rows[again], start[again], 0)[0], 1
            )
        lost = np.flatnonzero(sides < 0)
        sides[lost] = self._busiest(rows[lost], 0)
        points[lost] = self._centres[sides[lost]]
        points = face_coordinates(self._charts[sides ^ 1], on_faces(self._charts[sides], points[:, None]))[:, 0]
        # A wall holds only weakly. If no overlap takes water from the face, what the polynomial lets out comes back.
        back = lost[self._flows[0, sides[lost]] <= _BLOCKED * self._flows[1, self._busiest(rows[lost], 1)]]
        sides ^= 1
        sides[back] = self._busiest(rows[back], 1)
        points[back] = self._centres[sides[back]]
        cells, faces = self.traces.overlaps.cells.ravel()[sides], self.traces.overlaps.faces.ravel()[sides]
        return cells, faces, in_cells(faces, points)

    def enter(self, cells: np.ndarray, faces: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Return where particles that `leave` has brought to faces of owned cells go on from."""
        rows, points = self._on_faces(cells, faces, reference)
        last = points.shape[1] - 1
        moved, total = self._slide_in(rows, points, last)
        if last and len(again := np.flatnonzero(total > _UNEVEN)):
            moved[again, 0] = self._slide_in(rows[again], points[again], 0)[0][:, 0]
        return in_cells(faces, moved)
