"""LLVM code for the three stages of the matrix-free operator: B^T, the inverse of a node block, and B.

They are unrolled so that their values stay in registers, and so their sizes must be compile-time constants. Each takes
one register's width of the SIMD lanes at a time: all of them with AVX-512, and else part, since whole vectors would
overflow the sixteen registers of AVX2. Positions count doubles, as in `kernels.simd`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from parmfmfe.discretisation.layout import ADDRESSES_AHEAD, ENTRIES_AHEAD
from parmfmfe.kernels.intrinsics import FUSABLE, address_of, emit_prefetch, intrinsic
from parmfmfe.kernels.machine_code import register_width
from parmfmfe.kernels.simd import LANES

WIDTH = register_width()
PASSES = LANES // WIDTH
_INDEX = ir.IntType(64)


@dataclass(frozen=True)
class _Rows:
    """Emits loads and stores of vectors of `width` lanes, which lie `stride` doubles apart from `start` on."""

    builder: Any
    start: Any
    stride: int = LANES
    width: int = WIDTH

    def address(self, row: Any) -> Any:
        row = _INDEX(row) if isinstance(row, int) else row
        return self.builder.gep(self.start, [self.builder.mul(row, _INDEX(self.stride))])

    def after(self, count: Any, length: int = 1) -> "_Rows":
        """Return the rows that follow `count` groups of `length`."""
        start = _Rows(self.builder, self.start, self.stride * length).address(count)
        return replace(self, start=start)

    def moved(self, floats: Any) -> "_Rows":
        return replace(self, start=self.builder.gep(self.start, [floats]))

    def _vector(self, row: int) -> Any:
        return self.builder.bitcast(self.address(row), ir.VectorType(ir.DoubleType(), self.width).as_pointer())

    def __getitem__(self, row: int) -> Any:
        return self.builder.load(self._vector(row), align=8)

    def __setitem__(self, row: int, value: Any) -> None:
        self.builder.store(value, self._vector(row), align=8)


@contextmanager
def _each_pass(builder: Any) -> Iterator[Any]:
    with cgutils.for_range_slice(builder, _INDEX(0), _INDEX(LANES), _INDEX(WIDTH)) as (first_lane, _):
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


def _add_outer_product(factors: _Rows, totals: Any, values: list[Any], order: int) -> None:
    """Add factors[c] values[i] to totals[c, i]."""
    for c in range(order):
        factor = factors[c]
        for at, value in enumerate(values, c * len(values)):
            totals[at] = _add_product(factors.builder, totals[at], factor, value)


def _to_nodes(matrices: list[_Rows], order: int, values: list[Any], nodes: _Rows) -> None:
    """Store the tensor product of 1D `matrices` times `values`, which are at Gauss points, in `nodes`."""
    if not matrices:
        nodes[0] = values[0]
        return
    *inner, outer = matrices
    for node in range(order + 1):
        fewer = _combine(outer.after(node, order), values, order, order ** len(inner))
        _to_nodes(inner, order, fewer, nodes.after(node, (order + 1) ** len(inner)))


def _to_points(matrices: list[_Rows], order: int, nodes: _Rows) -> list[Any]:
    """Return the transpose of `_to_nodes` applied to `nodes`: values at the Gauss points."""
    if not matrices:
        return [nodes[0]]
    *inner, outer = matrices
    totals = [None] * order ** len(matrices)
    for node in range(order + 1):
        values = _to_points(inner, order, nodes.after(node, (order + 1) ** len(inner)))
        _add_outer_product(outer.after(node, order), totals, values, order)
    return totals


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Transpose a 4 x 4 matrix that is held as four vectors."""

    def pick(left: Any, right: Any, *which: int) -> Any:
        return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), 4)(which))

    a, b, c, d = vectors
    pairs = [(pick(a, b, i, i + 4, i + 2, i + 6), pick(c, d, i, i + 4, i + 2, i + 6)) for i in (0, 1)]
    return [pick(left, right, i, i + 1, i + 4, i + 5) for i in (0, 2) for left, right in pairs]


def _cell_copy(inward: bool) -> Any:
    """Return an intrinsic that copies four values of each cell of a batch into SIMD lanes, or out of them."""

    @intrinsic
    def copy(typing: Any, work: Any, at: Any, array: Any, base: Any, starts: Any, position: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            points = _Rows(builder, address_of(context, builder, work, *arguments[:2]), width=4)
            values = _Rows(builder, address_of(context, builder, array, *arguments[2:4]), width=4)
            offsets = address_of(context, builder, starts, *arguments[4:])
            # Lanes go backwards, so that a batch's first lane overwrites the unused ones that repeat it.
            for first in (4, 0):
                part = points.moved(_INDEX(first))
                cells = [values.moved(_offset(builder, offsets, first + lane)) for lane in range(4)]
                rows = [(part, i) for i in range(4)], [(cell, 0) for cell in cells]
                targets, sources = rows if inward else rows[::-1]
                vectors = _transposed(builder, [source[row] for source, row in sources])
                for (target, row), vector in zip(targets[::-1], vectors[::-1], strict=True):
                    target[row] = vector

        return types.void(work, types.intp, array, types.intp, starts, types.intp), generate

    return copy


# Each does the work of four calls of `simd.gather` or `simd.scatter`, with `base` rising by one, but faster.
# Both take (work, at, array, base, starts, position). The lanes' side of the copy begins at work[at].
gather_four = _cell_copy(inward=True)
scatter_four = _cell_copy(inward=False)


def _cell_stage(transposed: bool) -> Any:
    """Return an intrinsic that applies the divergence B, or its transpose, to one batch."""

    @intrinsic(prefer_literal=True)
    def stage(
        typing: Any,
        work: Any,
        cells: Any,
        buffer: Any,
        factors: Any,
        dimension: Any,
        order: Any,
        entries: Any,
        prefetched: Any,
    ) -> Any:
        if not isinstance(dimension, types.IntegerLiteral) or not isinstance(order, types.IntegerLiteral):
            return None
        d, k = dimension.literal_value, order.literal_value
        # The cache lines that half of the lanes of a layer prefetch: in all, about a third of the batch's blocks.
        lines = (k + 1) ** (d - 1) // 2

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            later = _Rows(builder, address_of(context, builder, entries, *arguments[6:]))
            points, dofs = (
                _Rows(builder, address_of(context, builder, work, arguments[0], at)) for at in arguments[1:3]
            )
            table = _Rows(builder, address_of(context, builder, factors, arguments[3], _INDEX(0)), WIDTH)
            with cgutils.for_range(builder, _INDEX(d)) as component, cgutils.for_range(builder, _INDEX(k + 1)) as layer:
                *inner, outer = (table.after(component.index, d * k * (k + 1)).after(a * k * (k + 1)) for a in range(d))
                outer = outer.after(layer.index, k)
                nodes = dofs.after(component.index, (k + 1) ** d).after(layer.index, (k + 1) ** (d - 1))
                coming = later.after(component.index, 2 * lines * (k + 1)).after(layer.index, 2 * lines)
                with _each_pass(builder) as lane:
                    for line in range(2 * lines // PASSES):
                        emit_prefetch(builder, coming.moved(builder.mul(lane, _INDEX(2 * lines))).address(line))
                    if transposed:
                        _to_nodes(inner, k, _combine(outer, points.moved(lane), k, k ** (d - 1)), nodes.moved(lane))
                    else:
                        _add_outer_product(outer, points.moved(lane), _to_points(inner, k, nodes.moved(lane)), k)
            return builder.add(arguments[7], _INDEX(d * (k + 1) * 2 * lines * LANES))

        return types.intp(work, types.intp, types.intp, factors, dimension, order, entries, types.intp), generate

    return stage


# Both take (work, cells, buffer, factors, dimension, order, entries, prefetched), and work by sum factorisation.
# The batch's pressures are at `cells` in `work`, and its velocity DOFs at `buffer`.
# factors: the 1D matrices, (component, axis, node, point, WIDTH), flat.
# To keep the memory busy meanwhile, they prefetch the blocks from entries[prefetched] on, and return how far they got.
set_gradient = _cell_stage(transposed=True)  # dofs = B^T pressures
add_divergence = _cell_stage(transposed=False)  # pressures += B dofs


@intrinsic(prefer_literal=True)
def multiply_pack(
    typing: Any, entries: Any, first: Any, work: Any, addresses: Any, rows: Any, own: Any, size: Any, shared: Any
) -> Any:
    """Multiply a pack's DOFs, in place in `work`, by the symmetric blocks with lower triangles at entries[first].

    The DOFs are at addresses[rows:]: `size` for their first cells, then `shared` for the second cells, whose outward
    flow has the opposite sign. Those of later packs, which are prefetched, come after addresses[own].
    """
    if not isinstance(size, types.IntegerLiteral) or not isinstance(shared, types.IntegerLiteral):
        return None
    count, shared_count = size.literal_value, shared.literal_value
    triangle = [(i, j) for i in range(count) for j in range(i + 1)]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        matrix = _Rows(builder, address_of(context, builder, entries, *arguments[:2]))
        scratch = _Rows(builder, address_of(context, builder, work, arguments[2], _INDEX(0)))
        now, later = (address_of(context, builder, addresses, arguments[3], at) for at in arguments[4:6])

        def dof(base: _Rows, start: Any, row: int) -> _Rows:
            return base.moved(_offset(builder, start, row))

        for row in range(count + shared_count):
            emit_prefetch(builder, dof(scratch, later, ADDRESSES_AHEAD + row).start)
        with _each_pass(builder) as lane:
            part, coming = matrix.moved(lane), matrix.moved(builder.mul(lane, _INDEX(len(triangle) + 1 & ~1)))
            dofs = [dof(scratch.moved(lane), now, row) for row in range(count + shared_count)]
            values = [
                builder.fsub(dofs[i][0], dofs[count + i][0]) if i < shared_count else dofs[i][0] for i in range(count)
            ]
            totals = [None] * count
            for at, (i, j) in enumerate(triangle):
                if at % PASSES == 0:  # Each pass prefetches its share of the cache lines.
                    emit_prefetch(builder, coming.address(at // PASSES + ENTRIES_AHEAD // LANES))
                entry = part[at]
                for row, column in dict.fromkeys([(i, j), (j, i)]):
                    totals[row] = _add_product(builder, totals[row], entry, values[column])
            dofs = [dof(scratch.moved(lane), now, row) for row in range(count + shared_count)]
            for i, total in enumerate(totals):
                dofs[i][0] = total
                if i < shared_count:
                    dofs[count + i][0] = builder.fneg(total)

    return types.void(entries, types.intp, work, addresses, types.intp, types.intp, size, shared), generate
