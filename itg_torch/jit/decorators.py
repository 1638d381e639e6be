"""How kernels are compiled, cached and spread over threads."""

import logging
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from itertools import chain, islice
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

Item = TypeVar("Item")
Result = TypeVar("Result")

int64: Any = np.int64  # the cast that gives Numba one integer type, and that counts as an int
_local = threading.local()
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point on first use, and cache it on disk if any folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def borrowing(function: Callable[..., Any]) -> Any:
    """Like `helper`, for a hot loop that makes no arrays, and so need count no references."""
    return numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Like `helper`, for a small function on a hot path."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


class _CompileNotice(event.Listener):
    """Says once why the first run is slow."""

    given = False

    def on_start(self, compilation: event.Event) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith(__package__):
            self.given = True
            log = logging.getLogger(__name__)  # with no handlers, Python shows only warnings
            log.log(
                logging.INFO if log.hasHandlers() else logging.WARNING,
                "Compiling kernels for this processor. This happens once; they are then cached.",
            )

    def on_end(self, compilation: event.Event) -> None:
        """The end of a compilation needs no notice."""


event.register("numba:compile", _CompileNotice())


def available_cores() -> int:
    """The number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own."""
    return ThreadPoolExecutor(threads, thread_name_prefix="itg")


def later(function: Callable[..., Result], threads: int, *arguments: Any) -> Callable[[], Result]:
    """Start a call on a thread of its own, if there are several. What is returned waits for it."""
    if threads <= 1 or getattr(_local, "busy", False):
        return partial(function, *arguments)
    return _pool(1, os.getpid()).submit(function, *arguments).result


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """Map on threads, a few items ahead, and yield in input order.

    Whatever is summed from the results is therefore the same for any number of threads. A map
    inside another stays on its caller's thread, so the two cannot wait for each other.
    """

    def run(item: Item) -> Result:
        before, _local.busy = getattr(_local, "busy", False), True
        try:
            return function(item)
        finally:
            _local.busy = before

    if threads <= 1 or getattr(_local, "busy", False):
        yield from map(run, items)
        return
    items = iter(items)
    first = list(islice(items, 2))
    if len(first) < 2:  # not worth waking a thread for
        yield from map(run, first)
        return
    pool = _pool(threads, os.getpid())
    pending: deque[Future[Result]] = deque()
    try:
        for item in chain(first, items):
            pending.append(pool.submit(run, item))
            if len(pending) > 4 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
