"""Letting Ctrl-C stop a long kernel, which runs without Python's lock and so hears no signal."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from itg_torch.jit.decorators import inline


@intrinsic
def signalled(typing: Any) -> Any:
    """Run Python's signal handlers. If one raised, the kernel must go on to `propagate`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        python, shape = context.get_python_api(builder), ir.FunctionType(ir.IntType(32), [])
        lock = python.gil_ensure()
        status = builder.call(
            cgutils.get_or_insert_function(builder.module, shape, "PyErr_CheckSignals"), []
        )
        python.gil_release(lock)
        return builder.icmp_signed("<", status, status.type(0))

    return types.boolean(), emit


@intrinsic
def propagate(typing: Any) -> Any:
    """Leave the kernel with the handler's exception. Numba does not free the kernel's arrays."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.if_then(cgutils.true_bit):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(), emit


@inline
def heed_signals(step: int, every: int) -> None:
    if step % every == every - 1 and signalled():
        propagate()
