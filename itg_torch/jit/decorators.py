"""How kernels and their parts are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from itg_torch.jit.compiling import signals_between_passes
from itg_torch.jit.numba_internals import counting_references, patch

int64: Any = np.int64  # the cast that gives Numba one integer type, and that counts as an int
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
BORROWING = {"no_cpython_wrapper": True, **counting_references(False), **_OPTIONS}


def kernel(function: Callable[..., Any], allocates: bool = True) -> Any:
    """Compile an entry point on first use, and cache it on disk if any folder is writable."""
    dispatcher = numba.njit(**counting_references(allocates), **_OPTIONS)(function)
    patch(dispatcher)
    dispatcher.compile = signals_between_passes()(dispatcher.compile)
    return dispatcher


def borrowing_kernel(function: Callable[..., Any]) -> Any:
    """Like `kernel`, for one that makes and returns no array.

    It counts no references, so compiles faster.
    """
    return kernel(function, allocates=False)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **counting_references(True), **_OPTIONS)(function)


def borrowing(function: Callable[..., Any]) -> Any:
    """Like `helper`, for a hot loop that makes and returns no array, and so need count no
    references.
    """
    return numba.njit(**BORROWING)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Like `helper`, for a small function on a hot path."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
