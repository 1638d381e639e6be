"""How kernels and their parts are compiled."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.core import event

from itg_torch.jit.boxing import without_python
from itg_torch.jit.cache import KernelCache
from itg_torch.jit.linking import kernels_alone

int64: Any = np.int64  # the cast that gives Numba one integer type, and that counts as an int
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any], allocates: bool = True) -> Any:
    """Compile an entry point on first use, and cache it on disk if any folder is writable."""
    dispatcher = numba.njit(_nrt=allocates, **_OPTIONS)(function)
    for context in (without_python, kernels_alone):
        dispatcher._compiler.compile = context()(dispatcher._compiler.compile)
    with suppress(RuntimeError):
        dispatcher._cache = KernelCache(function)
    return dispatcher


def borrowing_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that makes and returns no array. Counting no references, it compiles faster."""
    return kernel(function, allocates=False)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, _nrt=True, **_OPTIONS)(function)


def borrowing(function: Callable[..., Any]) -> Any:
    """Like `helper`, for a hot loop that makes and returns no array, so counts no references."""
    return numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Like `helper`, for a small function on a hot path."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


class _CompileNotice(event.Listener):
    """Says once why the first run is slow."""

    given = False

    def on_start(self, compilation: event.Event) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith("itg_torch."):
            self.given = True
            log = logging.getLogger(__name__)  # with no handlers, Python shows only warnings
            log.log(
                logging.INFO if log.hasHandlers() else logging.WARNING,
                "Compiling kernels for this processor. This happens once; they are then cached.",
            )

    def on_end(self, compilation: event.Event) -> None:
        """The end of a compilation needs no notice."""


event.register("numba:compile", _CompileNotice())
