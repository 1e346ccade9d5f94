"""LLVM code that calls a compiled kernel from Python, and checks its arguments, through Python's stable C API alone.

Numba's own wrapper needs numba to be imported.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from parmfmfe.kernels.machine_code import ENTRY, target_machine

_BYTE, _INT, _LONG = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_POINTER = _BYTE.as_pointer()
# Python's Py_buffer, the fields that are read, and the flags that ask for one.
_VIEW = ir.LiteralStructType(
    [_POINTER, _POINTER, _LONG, _LONG, _INT, _INT, _POINTER, *[_LONG.as_pointer()] * 3, _POINTER]
)
_DATA, _ITEM_SIZE, _AXES, _FORMAT, _SHAPE, _STRIDES = 0, 3, 5, 6, 7, 8
_WRITABLE, _WITH_FORMAT, _LAYOUTS = 0x1, 0x4, {"A": 0x18, "C": 0x38, "F": 0x58}
_FORMATS = {"f": "fd", "i": "bhilq", "u": "BHILQ", "b": "?"}


def _members(group: Any) -> tuple[Any, ...]:
    return tuple(group.types)


class _EntryWriter:
    """Emits a function from a tuple of Python arguments to the kernel's result, or to NULL with an exception set."""

    def __init__(self, context: Any, name: str) -> None:
        self.context, self.name, self.module = context, name, ir.Module()
        function = ir.Function(self.module, ir.FunctionType(_POINTER, [_POINTER]), ENTRY)
        self.builder, (self.arguments,) = ir.IRBuilder(function.append_basic_block()), function.args

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [each.type for each in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.module, kind, name), arguments)

    def text(self, text: str) -> Any:
        return self.context.insert_const_string(self.module, text)

    def require(self, condition: Any, fault: str, exception: str = "PyExc_TypeError") -> None:
        with self.builder.if_then(self.builder.not_(condition), likely=False):
            kind = self.module.globals.get(exception) or ir.GlobalVariable(self.module, _POINTER, exception)
            self.call("PyErr_SetString", ir.VoidType(), self.builder.load(kind), self.text(f"{self.name}: {fault}"))
            self.builder.ret(_POINTER(None))

    def unbox(self, value: Any, kind: Any, label: str) -> Any:
        """Return the native form of a Python object. `label` names it in messages."""
        builder, fault = self.builder, f"{label} must be {kind}"
        if isinstance(kind, types.BaseTuple):
            self.require(builder.icmp_signed("==", self.call("PyTuple_Size", _LONG, value), _LONG(len(kind))), fault)
            items = [self.call("PyTuple_GetItem", _POINTER, value, _LONG(i)) for i in range(len(kind))]
            members = [self.unbox(items[i], each, f"{label}[{i}]") for i, each in enumerate(_members(kind))]
            return self.context.make_tuple(builder, kind, members)
        if isinstance(kind, types.Array):
            return self._unbox_array(value, kind, fault)
        read_as: Any
        if isinstance(kind, types.Float):
            number, read_as = self.call("PyFloat_AsDouble", ir.DoubleType(), value), types.float64
        elif isinstance(kind, types.Integer):
            number, read_as = self.call("PyLong_AsLongLong", _LONG, value), types.int64
        elif isinstance(kind, types.Boolean):
            number, read_as = cgutils.is_not_null(builder, self.call("PyObject_IsTrue", _INT, value)), kind
        else:
            raise NotImplementedError(f"an argument of type {kind}")
        self.require(cgutils.is_null(builder, self.call("PyErr_Occurred", _POINTER)), fault)
        return self.context.cast(builder, number, read_as, kind)

    def _unbox_array(self, value: Any, kind: Any, fault: str) -> Any:
        builder, dtype = self.builder, np.dtype(str(kind.dtype))
        view = cgutils.alloca_once(builder, _VIEW)
        flags = _LAYOUTS[kind.layout] | _WITH_FORMAT | _WRITABLE * kind.mutable
        self.require(cgutils.is_null(builder, self.call("PyObject_GetBuffer", _INT, value, view, _INT(flags))), fault)

        def field(index: int) -> Any:
            return builder.load(cgutils.gep_inbounds(builder, view, 0, index))

        # The format is a letter, perhaps after a mark of our own byte order.
        letters = builder.gep(field(_FORMAT), [self.call("strspn", _LONG, field(_FORMAT), self.text("<=@"))])
        is_right = cgutils.is_not_null(builder, self.call("strspn", _LONG, letters, self.text(_FORMATS[dtype.kind])))
        is_right = builder.and_(is_right, builder.icmp_signed("==", field(_ITEM_SIZE), _LONG(dtype.itemsize)))
        with builder.if_then(
            builder.not_(builder.and_(is_right, builder.icmp_signed("==", field(_AXES), _INT(kind.ndim))))
        ):
            self.call("PyBuffer_Release", ir.VoidType(), view)
            self.require(cgutils.false_bit, fault)
        shape, strides = (
            [builder.load(builder.gep(field(i), [_LONG(a)])) for a in range(kind.ndim)] for i in (_SHAPE, _STRIDES)
        )
        array = self.context.make_array(kind)(self.context, builder)
        data = builder.bitcast(field(_DATA), array.data.type)
        self.context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=dtype.itemsize, meminfo=None
        )
        self.call("PyBuffer_Release", ir.VoidType(), view)  # The caller's tuple keeps the array alive.
        return array._getvalue()

    def box(self, value: Any, kind: Any) -> Any:
        """Return a new Python object for a native result."""
        builder = self.builder
        if isinstance(kind, types.BaseTuple):
            result = self.call("PyTuple_New", _POINTER, _LONG(len(kind)))
            for i, each in enumerate(_members(kind)):
                self.call("PyTuple_SetItem", _INT, result, _LONG(i), self.box(builder.extract_value(value, i), each))
            return result
        if kind == types.none:
            return self.call("Py_BuildValue", _POINTER, self.text(""))
        if isinstance(kind, types.Float):
            return self.call("PyFloat_FromDouble", _POINTER, self.context.cast(builder, value, kind, types.float64))
        number = self.context.cast(builder, value, kind, types.int64)
        return self.call("PyBool_FromLong" if kind == types.boolean else "PyLong_FromLongLong", _POINTER, number)


def entry_object(compiled: Any, name: str) -> bytes:
    """Return the object code of the entry of a kernel, given numba's result of compiling that."""
    context, signature = compiled.target_context, compiled.signature
    writer = _EntryWriter(context, name)
    builder, returned = writer.builder, signature.return_type
    values = cgutils.unpack_tuple(builder, writer.unbox(writer.arguments, types.Tuple(signature.args), "arguments"))
    kind = context.call_conv.get_function_type(returned, signature.args)
    kernel = ir.Function(writer.module, kind, compiled.fndesc.llvm_func_name)
    status, result = context.call_conv.call_function(builder, kernel, returned, signature.args, values)
    writer.require(status.is_ok, "the kernel raised an exception", "PyExc_RuntimeError")
    builder.ret(writer.box(result, returned))
    return bytes(target_machine().emit_object(binding.parse_assembly(str(writer.module))))
