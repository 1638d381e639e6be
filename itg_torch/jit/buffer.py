"""The one growing array. Kernels index it as they do an array, and all who hold it see it grow.

A row or a view taken from a buffer is good only until the buffer next grows.
"""

import operator
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.runtime import nrtdynmod
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.experimental import structref
from numba.extending import intrinsic, lower_builtin, lower_getattr, lower_setattr

from itg_torch.jit.decorators import helper, inline

Buffer = Any  # exists only inside kernels
_MEMINFO_DATA = 3  # the field of a reference-counted block that points to its contents


@structref.register
class _BufferType(types.StructRef):
    """Numba's name for a buffer."""


@intrinsic
def _type_for(typing: Any, storage: Any) -> Any:
    kind = _BufferType([("storage", storage), ("size", types.intp)])
    return types.TypeRef(kind)(storage), lambda context, *_: context.get_dummy_value()


@helper
def new_buffer(storage: np.ndarray) -> Buffer:
    """An empty buffer that starts out in `storage`, and has its type and its shape of row."""
    buffer = structref.new(_type_for(storage))
    buffer.storage = storage
    buffer.size = 0
    return buffer


def _fields(context: Any, builder: Any, kind: _BufferType, buffer: Any) -> Any:
    """As Numba's own access to the fields, but with no call, and so good in `borrowing` loops."""
    meminfo = cgutils.create_struct_proxy(kind)(context, builder, buffer).meminfo
    header = builder.bitcast(meminfo, nrtdynmod._meminfo_struct_type.as_pointer())
    address = builder.load(cgutils.gep_inbounds(builder, header, 0, _MEMINFO_DATA))
    payload = kind.get_data_type()
    pointer = builder.bitcast(address, context.get_value_type(payload).as_pointer())
    return cgutils.create_struct_proxy(payload)(context, builder, ref=pointer)


def _view(context: Any, builder: Any, kind: _BufferType, buffer: Any) -> Any:
    storage = _fields(context, builder, kind, buffer).storage
    borrowed = context.make_array(kind.field_dict["storage"])(context, builder, storage)
    borrowed.meminfo = cgutils.get_null_value(borrowed.meminfo.type)
    return borrowed._getvalue()


@intrinsic
def view(typing: Any, buffer: Any) -> Any:
    """The storage, unused rows included, with no reference counted."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _view(context, builder, buffer, values[0])

    return buffer.field_dict["storage"](buffer), emit


@lower_getattr(_BufferType, "size")
def _get_size(context: Any, builder: Any, kind: _BufferType, buffer: Any) -> Any:
    return _fields(context, builder, kind, buffer).size


@lower_setattr(_BufferType, "size")
def _set_size(context: Any, builder: Any, signature: Any, values: Any) -> None:
    size = context.cast(builder, values[1], signature.args[1], types.intp)
    _fields(context, builder, signature.args[0], values[0]).size = size


def _index_as_array(operation: Any, *operands: Any) -> None:
    """Have a buffer do what its storage does."""

    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            kind, *rest = arguments
            if not isinstance(kind, _BufferType):
                return None
            storage = kind.field_dict["storage"]
            found = self.context.resolve_function_type(operation, (storage, *rest), {})
            return found and found.return_type(kind, *found.args[1:])

    @lower_builtin(operation, _BufferType, *operands)
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, *rest = signature.args
        on_array = signature.return_type(kind.field_dict["storage"], *rest)
        array = _view(context, builder, kind, values[0])
        return context.get_function(operation, on_array)(builder, [array, *values[1:]])


_index_as_array(operator.getitem, types.Any)
_index_as_array(operator.setitem, types.Any, types.Any)


@helper
def _grow(buffer: Buffer, rows: int) -> None:
    old = buffer.storage
    new = np.empty((max(rows, 2 * len(old)), *old.shape[1:]), old.dtype)
    source, target = old.reshape(-1), new.reshape(-1)
    for at in range(len(source)):
        target[at] = source[at]
    buffer.storage = new


@inline
def reserve(buffer: Buffer, rows: int) -> None:
    """Make room for so many rows past the size."""
    if buffer.size + rows > len(view(buffer)):
        _grow(buffer, buffer.size + rows)


@inline
def add_row(buffer: Buffer) -> int:
    """The number of a new last row, which holds anything."""
    row = buffer.size
    if row == len(view(buffer)):
        _grow(buffer, row + 1)
    buffer.size = row + 1
    return row


@inline
def contents(buffer: Buffer) -> np.ndarray:
    """The rows in use, as an array that outlives the buffer."""
    return buffer.storage[: buffer.size]


@inline
def put(field: np.ndarray, index: int, value: Any) -> None:
    """`row.field[index] = value`, which Numba drops as dead in a function that has closures."""
    field[index] = value
