"""The compiled back end: hands each pair, at its own length, to a dense or a pruned kernel."""

import threading
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart import memory, vector_semirings
from itg_torch.chart.dense import inside_outside, viterbi
from itg_torch.chart.scores import Problem, Scores
from itg_torch.chart.semirings import Real, Sums, Tropical, Weights, Wide, weigh
from itg_torch.chart.shift_reduce import UNALIGNED
from itg_torch.jit.simd import aligned_bytes
from itg_torch.runtime.threads import map_all

_TAGS = {
    (Real, 1): vector_semirings.Real(),
    (Real, 2): vector_semirings.DualReal(),
    (Wide, 2): vector_semirings.Wide(),
    (Wide, 3): vector_semirings.DualWide(),
    (Tropical, 1): vector_semirings.Tropical(),
}
_KEPT_BYTES = 1 << 26  # a thread keeps a work space up to this size, to spare page faults
_CALL_COST = 1e9  # (n m)^3 in one call: some tens of milliseconds
_local = threading.local()


def _work_space(size: int) -> np.ndarray:
    work = getattr(_local, "work", None)
    if work is None or len(work) < size:
        work = aligned_bytes(size)
        if size <= _KEPT_BYTES:
            _local.work = work
    return work


def _planes_last(number: Tensor | None) -> Tensor | None:
    return None if number is None else number.movedim(0, -1).contiguous()


def _table(array: Tensor | None) -> inside_outside.Table:
    strides = () if array is None else tuple(8 * stride for stride in array.stride()[:-1])
    a, b, c, d, e, f = (*strides, 0, 0, 0, 0, 0, 0)[:6]
    return inside_outside.Table(0 if array is None else array.data_ptr(), (a, b, c, d, e, f))


def _tables(arrays: list[Tensor | None]) -> inside_outside.Tables:
    """The tables hold addresses, so the caller must keep the list while a kernel runs."""
    return inside_outside.Tables(*map(_table, arrays))


def _for_each_pair(
    problem: Problem, planes: int, outside: bool, run: Callable[[np.ndarray, np.ndarray], None]
) -> None:
    """Run on as many of PyTorch's threads as the memory allows, in jobs of like cost."""
    n, m = problem.lengths.numpy().T
    size = int(inside_outside.work_bytes(n, m, planes, outside).max(initial=1))
    cost = (1.0 * n * m) ** 3
    threads = max(1, min(torch.get_num_threads(), len(n), memory.budget(problem) // size))
    jobs = np.stack([np.arange(len(n)), n, m], 1)[np.argsort(-cost)]
    calls = min(len(n), threads * (1 + int(cost.sum() / threads / _CALL_COST)))

    def call(first: int) -> None:
        run(_work_space(size), jobs[first::calls].copy())

    map_all(call, range(calls), threads)


def sums(
    semiring: Real,
    weights: Weights,
    problem: Problem,
    outside: bool,
    keep_chart: bool,
    cell_marginals: bool = True,
) -> Sums:
    """As `tensor.sums`."""
    planes, batch, n, m = weights.link.shape
    cells = (n + 1, n + 1, m + 1, m + 1)

    def zeros(wanted: bool, *shape: int) -> Tensor | None:
        return _planes_last(semiring.zeros(weights.link, batch, *shape)) if wanted else None

    outputs = (
        zeros(True),
        zeros(outside, n, m),
        zeros(outside, 2),
        zeros(outside and cell_marginals and weights.cells is not None, *cells),
        zeros(keep_chart, *cells, 3),
    )
    arrays = [*map(_planes_last, weights), *outputs]
    run = partial(inside_outside.sum_alignments, _TAGS[type(semiring), planes], _tables(arrays))
    _for_each_pair(problem, planes, outside, run)
    return Sums._make(None if out is None else out.movedim(-1, 0) for out in outputs)


def best(scores: Scores, problem: Problem) -> Tensor:
    """(batch, n) each source word's partner in the best alignment."""
    partners = np.full((len(scores.link), problem.n), UNALIGNED, np.int64)
    total = scores.link.new_empty(len(partners), 1)
    arrays = [*map(_planes_last, weigh(Tropical(), scores)), total, None, None, None, None]
    run = partial(viterbi.best_alignments, vector_semirings.Tropical(), _tables(arrays), partners)
    _for_each_pair(problem, 1, False, run)
    return torch.from_numpy(partners)
