"""Returning arrays and named tuples from a kernel without running any Python code.

Numba unpickles the class of each one in a Python function. A Ctrl-C that came during the kernel is
then raised in there, where Numba does not look for it, and ends in a SystemError or a crash. Our
kernels read those classes from their constants instead.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba import types
from numba.core import boxing, pythonapi


def _with_constant_classes(box: Callable[..., Any]) -> Callable[..., Any]:
    def box_value(kind: Any, value: Any, context: Any) -> Any:
        def constant(holder: type) -> Any:
            found = context.env_manager.read_const(context.env_manager.add_const(holder))
            context.pyapi.incref(found)
            return found

        python = copy.copy(context.pyapi)
        python.serialize_object = lambda holder: holder
        python.unserialize = constant
        return box(kind, value, context._replace(pyapi=python))

    return box_value


_BOXERS = {
    types.Array: _with_constant_classes(boxing.box_array),
    types.NamedTuple: _with_constant_classes(boxing.box_namedtuple),
    types.NamedUniTuple: _with_constant_classes(boxing.box_namedtuple),
}


@contextmanager
def without_python() -> Iterator[None]:
    """For the time of one compilation, which holds Numba's lock."""
    registry = pythonapi._boxers.functions
    before = {kind: registry[kind] for kind in _BOXERS}
    registry.update(_BOXERS)
    try:
        yield
    finally:
        registry.update(before)
