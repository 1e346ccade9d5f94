"""The three stages of the sweep, unrolled so that their values stay in registers: B^T, a block's inverse, and B.

Each takes half of the lanes at a time, since whole ones would overflow the sixteen registers of AVX2.
Sizes must be constants. Positions are as in `lanes`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from parmfmfe.kernels.simd import FUSABLE, LANES, address_of, ask_for, intrinsic

HALF = LANES // 2
# How far ahead of a block product its entries are fetched, in floats, and the values of later blocks, in addresses.
ENTRIES_AHEAD = 512
ADDRESSES_AHEAD = 48
_INDEX = ir.IntType(64)
_VECTOR = ir.VectorType(ir.DoubleType(), HALF)


@dataclass(frozen=True)
class _Rows:
    """Writes the instructions that reach half-lane vectors, `stride` floats apart from `start` on."""

    builder: Any
    start: Any
    stride: int = LANES

    def address(self, row: Any) -> Any:
        row = _INDEX(row) if isinstance(row, int) else row
        return self.builder.gep(self.start, [self.builder.mul(row, _INDEX(self.stride))])

    def after(self, count: Any, length: int = 1) -> "_Rows":
        """Return the rows that follow `count` groups of `length`."""
        start = _Rows(self.builder, self.start, self.stride * length).address(count)
        return _Rows(self.builder, start, self.stride)

    def moved(self, floats: Any) -> "_Rows":
        return _Rows(self.builder, self.builder.gep(self.start, [floats]), self.stride)

    def __getitem__(self, row: int) -> Any:
        return self.builder.load(self.builder.bitcast(self.address(row), _VECTOR.as_pointer()), align=8)

    def __setitem__(self, row: int, value: Any) -> None:
        self.builder.store(value, self.builder.bitcast(self.address(row), _VECTOR.as_pointer()), align=8)


@contextmanager
def _each_half(builder: Any) -> Iterator[Any]:
    with cgutils.for_range_slice(builder, _INDEX(0), _INDEX(LANES), _INDEX(HALF)) as (first_lane, _):
        yield first_lane


def _offset(builder: Any, offsets: Any, index: int) -> Any:
    return builder.zext(builder.load(builder.gep(offsets, [_INDEX(index)])), _INDEX)


def _add_product(builder: Any, total: Any, left: Any, right: Any) -> Any:
    term = builder.fmul(left, right, flags=FUSABLE)
    return term if total is None else builder.fadd(total, term, flags=FUSABLE)


def _combine(factors: _Rows, values: Any, order: int, length: int) -> list[Any]:
    """Return sum_c factors[c] values[c, i], for each i under `length`."""
    totals = [None] * length
    for c in range(order):
        factor = factors[c]
        totals = [_add_product(factors.builder, totals[i], factor, values[c * length + i]) for i in range(length)]
    return totals


def _spread(factors: _Rows, totals: Any, values: list[Any], order: int) -> None:
    """Add factors[c] values[i] to totals[c, i]."""
    for c in range(order):
        factor = factors[c]
        for at, value in enumerate(values, c * len(values)):
            totals[at] = _add_product(factors.builder, totals[at], factor, value)


def _expand(matrices: list[_Rows], order: int, values: list[Any], nodes: _Rows) -> None:
    if not matrices:
        nodes[0] = values[0]
        return
    *inner, outer = matrices
    for node in range(order + 1):
        fewer = _combine(outer.after(node, order), values, order, order ** len(inner))
        _expand(inner, order, fewer, nodes.after(node, (order + 1) ** len(inner)))


def _reduce(matrices: list[_Rows], order: int, nodes: _Rows) -> list[Any]:
    if not matrices:
        return [nodes[0]]
    *inner, outer = matrices
    totals = [None] * order ** len(matrices)
    for node in range(order + 1):
        values = _reduce(inner, order, nodes.after(node, (order + 1) ** len(inner)))
        _spread(outer.after(node, order), totals, values, order)
    return totals


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    def pick(left: Any, right: Any, *which: int) -> Any:
        return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), HALF)(which))

    a, b, c, d = vectors
    pairs = [(pick(a, b, i, i + 4, i + 2, i + 6), pick(c, d, i, i + 4, i + 2, i + 6)) for i in (0, 1)]
    return [pick(left, right, i, i + 1, i + 4, i + 5) for i in (0, 2) for left, right in pairs]


def _cell_copy(inward: bool) -> Any:
    @intrinsic
    def copy(typing: Any, work: Any, at: Any, array: Any, base: Any, starts: Any, position: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            points = _Rows(builder, address_of(context, builder, work, *arguments[:2]))
            values = _Rows(builder, address_of(context, builder, array, *arguments[2:4]))
            seats = address_of(context, builder, starts, *arguments[4:])
            # Lanes go backwards, so that a batch's first seat overwrites the empty ones that repeat it.
            for first in (HALF, 0):
                half = points.moved(_INDEX(first))
                cells = [values.moved(_offset(builder, seats, first + lane)) for lane in range(HALF)]
                rows = [(half, i) for i in range(HALF)], [(cell, 0) for cell in cells]
                targets, sources = rows if inward else rows[::-1]
                vectors = _transposed(builder, [source[row] for source, row in sources])
                for (target, row), vector in zip(targets[::-1], vectors[::-1], strict=True):
                    target[row] = vector

        return types.void(work, types.intp, array, types.intp, starts, types.intp), generate

    return copy


# Each does the work of four calls of `lanes.gather` or `lanes.scatter`, with `base` rising by one, but faster.
# Both take (work, at, array, base, starts, position). The lanes' side of the copy begins at work[at].
gather_four = _cell_copy(inward=True)
scatter_four = _cell_copy(inward=False)


def _cell_stage(transposed: bool) -> Any:
    @intrinsic(prefer_literal=True)
    def stage(
        typing: Any,
        work: Any,
        cells: Any,
        room: Any,
        factors: Any,
        dimension: Any,
        order: Any,
        entries: Any,
        wanted: Any,
    ) -> Any:
        if not isinstance(dimension, types.IntegerLiteral) or not isinstance(order, types.IntegerLiteral):
            return None
        d, k = dimension.literal_value, order.literal_value
        # The cache lines that each half of a layer asks for: in all, about a third of the batch's blocks.
        lines = (k + 1) ** (d - 1) // 2

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            later = _Rows(builder, address_of(context, builder, entries, *arguments[6:]))
            points, slots = (
                _Rows(builder, address_of(context, builder, work, arguments[0], at)) for at in arguments[1:3]
            )
            table = _Rows(builder, address_of(context, builder, factors, arguments[3], _INDEX(0)), HALF)
            with cgutils.for_range(builder, _INDEX(d)) as component, cgutils.for_range(builder, _INDEX(k + 1)) as layer:
                *inner, outer = (table.after(component.index, d * k * (k + 1)).after(a * k * (k + 1)) for a in range(d))
                outer = outer.after(layer.index, k)
                nodes = slots.after(component.index, (k + 1) ** d).after(layer.index, (k + 1) ** (d - 1))
                coming = later.after(component.index, 2 * lines * (k + 1)).after(layer.index, 2 * lines)
                with _each_half(builder) as lane:
                    for line in range(lines):
                        ask_for(builder, coming.moved(builder.mul(lane, _INDEX(2 * lines))).address(line))
                    if transposed:
                        _expand(inner, k, _combine(outer, points.moved(lane), k, k ** (d - 1)), nodes.moved(lane))
                    else:
                        _spread(outer, points.moved(lane), _reduce(inner, k, nodes.moved(lane)), k)
            return builder.add(arguments[7], _INDEX(d * (k + 1) * 2 * lines * LANES))

        return types.intp(work, types.intp, types.intp, factors, dimension, order, entries, types.intp), generate

    return stage


# Both take (work, cells, room, factors, dimension, order, entries, wanted), and work by sum factorisation on one batch.
# Its pressures are at `cells` in `work`, and its slots at `room`. factors: (component, axis, node, point, HALF), flat.
# To keep the memory busy meanwhile, they ask for the blocks from entries[wanted] on, and return where they stopped.
set_gradient = _cell_stage(transposed=True)  # slots = B^T pressures
add_divergence = _cell_stage(transposed=False)  # pressures += B slots


@intrinsic(prefer_literal=True)
def multiply_pack(
    typing: Any, entries: Any, first: Any, work: Any, addresses: Any, rows: Any, own: Any, size: Any, followed: Any
) -> Any:
    """Multiply a pack of blocks, in place in `work`, by the lower triangles at entries[first].

    The unknowns are at addresses[rows:], and then their followers. The addresses of later packs come after `own`.
    """
    if not isinstance(size, types.IntegerLiteral) or not isinstance(followed, types.IntegerLiteral):
        return None
    count, shared = size.literal_value, followed.literal_value
    triangle = [(i, j) for i in range(count) for j in range(i + 1)]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        matrix = _Rows(builder, address_of(context, builder, entries, *arguments[:2]))
        scratch = _Rows(builder, address_of(context, builder, work, arguments[2], _INDEX(0)))
        now, later = (address_of(context, builder, addresses, arguments[3], at) for at in arguments[4:6])

        def slot(base: _Rows, start: Any, row: int) -> _Rows:
            return base.moved(_offset(builder, start, row))

        for row in range(count + shared):
            ask_for(builder, slot(scratch, later, ADDRESSES_AHEAD + row).start)
        with _each_half(builder) as lane:
            half, coming = matrix.moved(lane), matrix.moved(builder.mul(lane, _INDEX(len(triangle) + 1 & ~1)))
            slots = [slot(scratch.moved(lane), now, row) for row in range(count + shared)]
            values = [
                builder.fsub(slots[i][0], slots[count + i][0]) if i < shared else slots[i][0] for i in range(count)
            ]
            totals = [None] * count
            for at, (i, j) in enumerate(triangle):
                if at % 2 == 0:  # Each half asks for half of the cache lines.
                    ask_for(builder, coming.address(at // 2 + ENTRIES_AHEAD // LANES))
                entry = half[at]
                for row, column in dict.fromkeys([(i, j), (j, i)]):
                    totals[row] = _add_product(builder, totals[row], entry, values[column])
            slots = [slot(scratch.moved(lane), now, row) for row in range(count + shared)]
            for i, total in enumerate(totals):
                slots[i][0] = total
                if i < shared:
                    slots[count + i][0] = builder.fneg(total)

    return types.void(entries, types.intp, work, addresses, types.intp, types.intp, size, followed), generate
