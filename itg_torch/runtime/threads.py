"""Spreading work over threads. No worker outlives the call that started it.

Results come in the order of the input, so whatever is summed from them is the same for any number
of threads. A map inside another stays on its caller's thread, so the two cannot deadlock.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import lru_cache
from itertools import chain, islice
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class _State(threading.local):
    def __init__(self) -> None:
        self.mapping = False  # whether this thread is within a map
        self.reasons: list[BaseException] = []  # to stop; workers share their call's list


state = _State()


def raise_if_stopped() -> None:
    """Raise what a signal handler raised within a kernel, or in a worker, that its caller has
    stopped.
    """
    reasons = state.reasons
    if reasons and isinstance(reasons[0], CancelledError):
        raise CancelledError
    if reasons:
        del reasons[1:]
        raise reasons.pop()


def available_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@lru_cache(maxsize=1)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return the pool of the latest size. An older one's threads end once no call uses it.

    Threads do not survive a fork, so each process has its own pool.
    """
    return ThreadPoolExecutor(threads, thread_name_prefix="itg")


class _Workers:
    """Runs the items of one call on pool threads, and can stop them."""

    def __init__(self, mapping: bool) -> None:
        self._mapping = mapping
        self._reasons: list[BaseException] = []
        self._running: dict[int, threading.Lock] = {}  # by thread, held while it works

    def run(self, function: Callable[[Item], Result], item: Item) -> Result:
        state.mapping = self._mapping
        state.reasons = self._reasons
        with self._running.setdefault(threading.get_ident(), threading.Lock()):
            raise_if_stopped()
            return function(item)

    def stop(self) -> None:
        """Let nothing more start, and wait for what has, even through further signals."""
        self._reasons.append(CancelledError())
        try:
            for thread, lock in list(self._running.items()):
                if thread != threading.get_ident():  # garbage collection may run on any thread
                    with lock:
                        pass
        except BaseException:
            self.stop()
            raise


def _run_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, ahead: int
) -> Generator[Result, None, None]:
    pool = _pool(threads, os.getpid()) if threads > 1 else ThreadPoolExecutor(1, "itg-ahead")
    workers = _Workers(mapping=threads > 1)
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(workers.run, function, item))
            while len(pending) > ahead or (pending and pending[0].done()):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        workers.stop()


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Generator[Result, None, None]:
    """Map lazily, a few items ahead. Closing the generator stops the workers and waits for them."""

    def run_here(item: Item) -> Result:
        before = state.mapping
        state.mapping = True
        try:
            return function(item)
        finally:
            state.mapping = before

    items = iter(items)
    first = list(islice(items, 2 if threads > 1 and not state.mapping else 0))
    if len(first) < 2:  # one item is not worth waking a thread for
        yield from map(run_here, chain(first, items))
    else:
        yield from _run_ahead(function, chain(first, items), threads, 3 * threads)


def map_all(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> list[Result]:
    """Run `ordered_map` to its end, and return a list."""
    return list(ordered_map(function, items, threads))


def prefetched(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Generator[Result, None, None]:
    """Map one item ahead of the caller, on one more thread if there are several."""
    items = iter(items)
    first = list(islice(items, 2 if threads > 1 and not state.mapping else 0))
    if len(first) < 2:
        yield from map(function, chain(first, items))
    else:
        yield from _run_ahead(function, chain(first, items), 1, 1)
