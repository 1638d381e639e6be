"""Stopping a long kernel, which runs without Python's lock and so hears no signal by itself.

Each thread has a list of reasons to stop, in `runtime.threads`. A kernel asks `should_stop` now and
then, and if so returns whatever it has. That frees its arrays, which Numba does not do for an
exception. The `interruptible` wrapper then raises the first reason.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from itg_torch.jit.decorators import inline, kernel
from itg_torch.runtime import threads


def interruptible(function: Callable[..., Any]) -> Any:
    """Compile a `kernel` that calls `should_stop`, and raise the reason if it did stop."""
    compiled = kernel(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        threads.raise_if_stopped()
        try:
            return compiled(*arguments)
        finally:
            threads.raise_if_stopped()

    return call


@intrinsic
def should_stop(typing: Any) -> Any:
    """Run Python's signal handlers, keep what one raises as a reason, and say if there is any.

    This is all in the C API, because bytecode could itself be interrupted.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        python = context.get_python_api(builder)

        def call(name: str, result: Any, *arguments: Any) -> Any:
            shape = ir.FunctionType(result, [argument.type for argument in arguments])
            function = cgutils.get_or_insert_function(builder.module, shape, name)
            return builder.call(function, arguments)

        lock = python.gil_ensure()
        name = context.insert_const_string(builder.module, threads.__name__)
        state = python.object_getattr_string(
            call("PyImport_AddModule", python.pyobj, name), "state"
        )
        reasons = python.object_getattr_string(state, "reasons")
        status = call("PyErr_CheckSignals", ir.IntType(32))
        with builder.if_then(cgutils.is_neg_int(builder, status)):
            raised = [cgutils.alloca_once(builder, python.pyobj) for _ in range(3)]
            call("PyErr_Fetch", ir.VoidType(), *raised)
            call("PyErr_NormalizeException", ir.VoidType(), *raised)
            kind, error, traceback = map(builder.load, raised)
            python.list_append(reasons, error)
            for reference in (kind, error, traceback):
                python.decref(reference)
        count = python.list_size(reasons)
        python.decref(reasons)
        python.decref(state)
        python.gil_release(lock)
        return cgutils.is_not_null(builder, count)

    return types.boolean(), emit


@inline
def stop_at(step: int, every: int) -> bool:
    """Call `should_stop`, but only once in so many steps."""
    return step % every == every - 1 and should_stop()
