"""A growing array for kernels. They index it as they do an array, and all who hold it see it grow.

A row or a view taken from a buffer is good only until the buffer next grows.
"""

import operator
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.experimental import structref
from numba.extending import intrinsic, lower_builtin, lower_getattr, lower_setattr, type_callable

from itg_torch.jit.decorators import helper, inline
from itg_torch.jit.numba_internals import payload_address

Buffer = Any  # exists only inside kernels


@structref.register
class _BufferType(types.StructRef):
    """The Numba type of a buffer."""


@intrinsic
def _type_for(typing: Any, storage: Any) -> Any:
    kind = _BufferType([("storage", storage), ("size", types.intp)])
    return types.TypeRef(kind)(storage), lambda context, *_: context.get_dummy_value()


@helper
def new_buffer(storage: np.ndarray) -> Buffer:
    """Make an empty buffer that starts out in `storage`, and takes its type and its shape of
    row.
    """
    buffer = structref.new(_type_for(storage))
    buffer.storage = storage
    buffer.size = 0
    return buffer


def _fields(context: Any, builder: Any, kind: _BufferType, buffer: Any) -> Any:
    """Access a buffer's fields as Numba would, but with no call, so that `borrowing` loops can
    too.
    """
    meminfo = cgutils.create_struct_proxy(kind)(context, builder, buffer).meminfo
    address = payload_address(builder, meminfo)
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
    """Return the storage, unused rows included, without counting a reference."""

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
    """Make an indexing operation on a buffer act on its storage."""

    @type_callable(operation)
    def typing(context: Any) -> Any:
        def signature(kind: Any, *rest: Any) -> Any:
            if not isinstance(kind, _BufferType):
                return None
            found = context.resolve_function_type(
                operation, (kind.field_dict["storage"], *rest), {}
            )
            return found and found.return_type(kind, *found.args[1:])

        return signature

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
    """Append an uninitialised row, and return its number."""
    row = buffer.size
    if row == len(view(buffer)):
        _grow(buffer, row + 1)
    buffer.size = row + 1
    return row


@inline
def contents(buffer: Buffer) -> np.ndarray:
    """Return the rows in use, as an array that outlives the buffer."""
    return buffer.storage[: buffer.size]


@inline
def put(field: np.ndarray, index: int, value: Any) -> None:
    """Set `row.field[index]`.

    In a function with closures, Numba drops the plain assignment as dead.
    """
    field[index] = value
