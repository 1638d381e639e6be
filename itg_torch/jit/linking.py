"""No machine code for the functions that only kernels call.

Numba makes it for each function, and then again for each caller that links the function in. Such a
function needs no environment either, as only a kernel handles Python objects.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import codegen
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

_WRAPPER = "_ZN7cpython"  # starts the name of a function that Python calls


class _Library(codegen.JITCodeLibrary):
    def _finalize_final_module(self) -> None:
        is_cached = getattr(self, "_compiled_object", None) is not None  # so its module is empty
        names = (function.name for function in self._final_module.functions)
        if is_cached or any(name.startswith(_WRAPPER) for name in names):
            super()._finalize_final_module()
        else:
            self._finalize_dynamic_globals()
            self._finalized = True


@contextmanager
def kernels_alone() -> Iterator[None]:
    """For the time of one compilation, which holds Numba's lock."""
    rtsys.initialize(cpu_target.target_context)
    generator = cpu_target.target_context.codegen()
    before = generator._library_class, generator.set_env

    def set_env(name: str, environment: Any) -> None:
        if generator._engine.get_global_value_address(name):
            before[1](name, environment)

    generator._library_class, generator.set_env = _Library, set_env
    try:
        yield
    finally:
        generator._library_class, generator.set_env = before
