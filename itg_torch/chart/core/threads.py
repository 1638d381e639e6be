"""Spreading a batch's pairs over PyTorch's threads, for the compiled back end."""

import math
import threading
from collections.abc import Callable, Sequence

import numpy as np
import torch

from itg_torch.chart.core import memory
from itg_torch.chart.core.problem import AnyProblem
from itg_torch.jit.simd import aligned_bytes
from itg_torch.runtime.threads import map_all

_KEPT_BYTES = 1 << 26  # a thread keeps a work space up to this size, to spare page faults
_CALL_COST = 1e9  # the cost of one call, which then takes some tens of milliseconds
_local = threading.local()


def work_space(size: int) -> np.ndarray:
    """Return uninitialised bytes, which stay valid until this thread asks again."""
    work = getattr(_local, "work", None)
    if work is None or len(work) < size:
        work = aligned_bytes(size)
        if size <= _KEPT_BYTES:
            _local.work = work
    return work


def work_arrays(shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    """Cut the work space into float64 arrays of these shapes, each on a vector boundary."""
    starts = np.cumsum([0, *(-(-math.prod(shape) // 8) * 8 for shape in shapes)])
    numbers = work_space(8 * starts[-1])[: 8 * starts[-1]].view(np.float64)
    each = zip(starts, shapes, strict=False)
    return [numbers[start : start + math.prod(shape)].reshape(shape) for start, shape in each]


def over_pairs(
    problem: AnyProblem,
    cost: np.ndarray,
    work_bytes: int,
    run: Callable[[np.ndarray], object],
) -> None:
    """Do as `over_jobs`, with a job for each pair of a batch."""
    over_jobs(problem, problem.lengths.numpy(), cost, work_bytes, run, torch.get_num_threads())


def over_jobs(
    problem: AnyProblem,
    lengths: np.ndarray,
    cost: np.ndarray,
    work_bytes: int,
    run: Callable[[np.ndarray], object],
    threads: int,
) -> None:
    """Call a kernel on rows of (job, n, m), in calls of like cost, on as many threads as fit.

    Args:
        problem: the batch. Its `max_memory` is what all threads' work spaces may take.
        lengths: (jobs, 2).
        cost: (jobs,) in steps of which the whole chart takes (n m)^3.
        work_bytes: that each call takes.
        run: a kernel.
        threads: at most.
    """
    count = len(cost)
    fitting = memory.budget(problem) // max(work_bytes, 1)
    threads = max(1, min(threads, count, fitting))
    jobs = np.array([np.arange(count), *lengths.T]).T[(-cost).argsort()]
    calls = min(count, threads * (1 + int(cost.sum() / threads / _CALL_COST)))
    map_all(lambda first: run(jobs[first::calls].copy()), range(calls), threads)
