"""The LLVM code behind the SIMD type and the operations that `simd` names."""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from parmfmfe.kernels.simd import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT = ir.IntType(32)
FUSABLE = ("contract",)
# Callers leave out an intrinsic's first argument, which numba's own annotations do not know.
intrinsic: Any = extending.intrinsic


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def address_of(context: Any, builder: Any, array_type: Any, array: Any, position: Any) -> Any:
    """Emit the address of array[position]."""
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [position])


def _load(builder: Any, address: Any) -> Any:
    return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)


def _store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(address, _VECTOR.as_pointer()), align=8)


def _pack(builder: Any, scalars: list[Any]) -> Any:
    vector = ir.Constant(_VECTOR, None)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, _INT(lane))
    return vector


def _indexed_addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return the address of array[base + indices[position + lane]] for each lane."""
    array, base, indices, position = arguments[:4]
    start = address_of(context, builder, signature.args[0], array, base)
    first = address_of(context, builder, signature.args[2], indices, position)
    offsets = [builder.load(builder.gep(first, [_INT(lane)])) for lane in range(LANES)]
    return [builder.gep(start, [builder.zext(offset, ir.IntType(64))]) for offset in offsets]


@intrinsic
def load(typing: Any, array: Any, position: Any) -> Any:
    """Return array[position : position + LANES]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(builder, address_of(context, builder, array, *arguments))

    return _lanes(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, position: Any, value: Any) -> Any:
    """Set array[position : position + LANES]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _store(builder, address_of(context, builder, array, *arguments[:2]), arguments[2])

    return types.void(array, types.intp, _lanes), generate


@intrinsic
def broadcast(typing: Any, value: Any) -> Any:
    """Return a float in every lane."""
    return _lanes(types.float64), lambda context, builder, signature, arguments: _pack(builder, [*arguments] * LANES)


@intrinsic
def gather(typing: Any, array: Any, base: Any, indices: Any, position: Any) -> Any:
    """Return array[base + indices[position : position + LANES]]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _pack(builder, [builder.load(at) for at in _indexed_addresses(context, builder, signature, arguments)])

    return _lanes(array, types.intp, indices, types.intp), generate


@intrinsic
def scatter(typing: Any, array: Any, base: Any, indices: Any, position: Any, value: Any) -> Any:
    """Set array[base + indices[position : position + LANES]]. Where an index repeats, its first lane wins."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for lane, address in reversed(list(enumerate(_indexed_addresses(context, builder, signature, arguments)))):
            builder.store(builder.extract_element(arguments[4], _INT(lane)), address)

    return types.void(array, types.intp, indices, types.intp, _lanes), generate


def emit_prefetch(builder: Any, address: Any) -> None:
    """Emit a prefetch of a cache line, which may lie past the end of its array."""
    address = builder.bitcast(address, cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, _INT(0), _INT(2), _INT(1)])  # To read, into the second level, data.


@intrinsic
def prefetch(typing: Any, array: Any, position: Any) -> Any:
    """Prefetch the cache line of array[position]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit_prefetch(builder, address_of(context, builder, array, *arguments))

    return types.void(array, types.intp), generate


@intrinsic
def reciprocal(typing: Any, value: Any) -> Any:
    """Return 1 / value, and 0 for 0."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero, one = ir.Constant(_VECTOR, None), ir.Constant(_VECTOR, [1.0] * LANES)
        return builder.select(builder.fcmp_ordered("==", arguments[0], zero), zero, builder.fdiv(one, arguments[0]))

    return _lanes(_lanes), generate


@intrinsic(prefer_literal=True)
def contract(
    typing: Any, work: Any, source: Any, target: Any, matrix: Any, rows: Any, columns: Any, outer: Any, inner: Any
) -> Any:
    """Set target[o, r, i] = sum_c matrix[r, c] source[o, c, i], on SIMD vectors at those positions in `work`.

    `rows` and `columns` must be constants, so that the matrix stays in registers.
    """
    if not isinstance(rows, types.IntegerLiteral) or not isinstance(columns, types.IntegerLiteral):
        return None
    height, width = rows.literal_value, columns.literal_value

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        index = context.get_value_type(types.intp)
        sources, targets = (address_of(context, builder, work, arguments[0], start) for start in arguments[1:3])
        numbers = [address_of(context, builder, matrix, arguments[3], index(n)) for n in range(height * width)]
        factors = [_pack(builder, [builder.load(number)] * LANES) for number in numbers]

        def at(base: Any, o: Any, length: int, along: int, i: Any) -> Any:
            line = builder.add(builder.mul(o, index(length)), index(along))
            return builder.gep(base, [builder.mul(builder.add(builder.mul(line, arguments[7]), i), index(LANES))])

        with cgutils.for_range(builder, arguments[6]) as o, cgutils.for_range(builder, arguments[7]) as i:
            values = [_load(builder, at(sources, o.index, width, c, i.index)) for c in range(width)]
            for r in range(height):
                total, *rest = (builder.fmul(factors[r * width + c], values[c], flags=FUSABLE) for c in range(width))
                for term in rest:
                    total = builder.fadd(total, term, flags=FUSABLE)
                _store(builder, at(targets, o.index, height, r, i.index), total)

    return types.void(work, types.intp, types.intp, matrix, rows, columns, types.intp, types.intp), generate


def _define(instruction: str, *operations: Any) -> None:
    """Let a Python operator work on SIMD vectors."""

    @intrinsic
    def packed(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=FUSABLE)

        return _lanes(_lanes, _lanes), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares this signature with the lambda's.
        return (lambda left, right: packed(left, right)) if left == right == _lanes else None

    for operation in operations:
        overload(operation)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)


@intrinsic
def zeros(typing: Any) -> Any:
    """Return 0 in every lane."""
    return _lanes(), lambda context, builder, signature, arguments: ir.Constant(_VECTOR, None)
