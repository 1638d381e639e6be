"""Every private name of Numba that the kernels use, each with the reason why.

`patch` changes only this package's kernels, and only while one of them compiles. If a version of
Numba lacks a name, the kernels still run as Numba would compile and cache them, after a warning.
"""

import copy
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numba
from llvmlite import ir
from numba import types

from itg_torch.jit.cache import KernelFiles

_MEMINFO_DATA = 3  # the field of a reference-counted block that points to its contents
_WRAPPER = "_ZN7cpython"  # starts the name of a function that Python calls


def counting_references(wanted: bool) -> dict[str, bool]:
    """Return the option of `njit` that leaves out reference counts, which slow a hot loop."""
    return {"_nrt": wanted}


def payload_address(builder: ir.IRBuilder, meminfo: Any) -> Any:
    """Emit a load of the address of a reference-counted block's contents.

    Numba's own accessor is a call, which code that counts no references may not make.
    """
    try:
        header = numba.core.runtime.nrtdynmod._meminfo_struct_type
    except AttributeError:
        raise ImportError(
            f"itg-torch cannot compile its kernels with numba {numba.__version__}. Install a"
            " version that its requirements allow."
        ) from None
    field = [ir.IntType(32)(0), ir.IntType(32)(_MEMINFO_DATA)]
    return builder.load(builder.gep(builder.bitcast(meminfo, header.as_pointer()), field))


def _with_constant_classes(box: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function that returns arrays or named tuples to Python run no Python code.

    Numba unpickles the result's class in a Python function. A Ctrl-C that came during the kernel is
    raised in there, where Numba does not look for it, and ends in a SystemError or a crash. This
    reads the class from the kernel's constants instead.
    """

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


@cache
def _patches() -> tuple[Callable[[], Any], type] | None:
    """Build the context to compile in and the class of the cache, or None if a name is gone."""
    try:
        from numba.core import boxing, caching, codegen, pythonapi, serialize
        from numba.core.registry import cpu_target
        from numba.core.runtime import rtsys

        boxers = pythonapi._boxers.functions
        safe_boxers = {
            types.Array: _with_constant_classes(boxing.box_array),
            types.NamedTuple: _with_constant_classes(boxing.box_namedtuple),
            types.NamedUniTuple: _with_constant_classes(boxing.box_namedtuple),
        }
        finalize = codegen.JITCodeLibrary._finalize_final_module
        optimize = codegen.JITCodeLibrary._optimize_final_module
        load = caching.FunctionCache._load_overload
        initialize = rtsys.initialize
    except (ImportError, AttributeError) as error:
        logging.getLogger(__name__).warning(
            f"numba {numba.__version__} is not one that itg-torch knows ({error}), so kernels will"
            " compile and load more slowly. Install a version that its requirements allow."
        )
        return None

    class Library(codegen.JITCodeLibrary):
        """Neither optimises nor makes machine code for a function that only kernels call.

        Numba does both for each function, and again for each caller that links the function in.
        """

        def _is_kernel(self) -> bool:
            return any(f.name.startswith(_WRAPPER) for f in self._final_module.functions)

        def _optimize_final_module(self) -> None:
            if self._is_kernel():
                optimize(self)

        def _finalize_final_module(self) -> None:
            is_cached = getattr(self, "_compiled_object", None) is not None  # its module is empty
            if is_cached or self._is_kernel():
                finalize(self)
            else:
                self._finalize_dynamic_globals()
                self._finalized = True

    class Cache(caching.FunctionCache):
        """Keeps a kernel in `KernelFiles`, as Numba's cache misses changes to what it calls."""

        def __init__(self, function: Callable[..., Any]) -> None:
            super().__init__(function)
            # The last field has the helpers' environments, which would import much of Numba.
            self._cache_file = KernelFiles(
                self.cache_path, function, lambda result: serialize.dumps((*result[:-1], ()))
            )

        def load_overload(self, signature: Any, context: Any) -> Any:
            """Load without importing all that Numba can compile, which outlasts many a job."""
            initialize(context)
            return load(self, signature, context)

        def save_overload(self, signature: Any, compiled: Any) -> None:
            with suppress(OSError):  # such as a folder that can no longer be made
                super().save_overload(signature, compiled)

    @contextmanager
    def compiling() -> Iterator[None]:
        initialize(cpu_target.target_context)
        generator = cpu_target.target_context.codegen()
        library, set_env = generator._library_class, generator.set_env
        own_boxers = {kind: boxers[kind] for kind in safe_boxers}

        def set_env_if_linked(name: str, environment: Any) -> None:
            if generator._engine.get_global_value_address(name):
                set_env(name, environment)

        try:
            generator._library_class, generator.set_env = Library, set_env_if_linked
            boxers.update(safe_boxers)
            yield
        finally:
            generator._library_class, generator.set_env = library, set_env
            boxers.update(own_boxers)

    return compiling, Cache


def patch(dispatcher: Any) -> None:
    """Have a kernel compile faster, survive Ctrl-C, and be cached if any folder is writable."""
    patches = _patches()
    with suppress(RuntimeError):  # raised if no folder is
        if patches is None or not hasattr(dispatcher, "_compiler"):
            dispatcher.enable_caching()
        else:
            compiling, cache_class = patches
            dispatcher._compiler.compile = compiling()(dispatcher._compiler.compile)
            dispatcher._cache = cache_class(dispatcher.py_func)
