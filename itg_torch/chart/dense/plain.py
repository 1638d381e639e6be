"""The whole chart on the CPU for plain scores, with short pairs side by side in the SIMD lanes."""

from functools import partial

import numpy as np
import torch

from itg_torch.chart.core import vector_semirings
from itg_torch.chart.core.canonical.scores import Problem
from itg_torch.chart.core.memory import Footprint, budget
from itg_torch.chart.core.method import Job, Method, Result
from itg_torch.chart.core.threads import over_jobs, work_space
from itg_torch.chart.core.vector_semirings import LANES
from itg_torch.chart.dense import inside_outside, layout, plain_kernel
from itg_torch.chart.dense.plain_kernel import NO_PAIR, Batch, Offsets

SHORT = 20  # words a side. The charts of eight longer pairs would take over 20 MB
GROUP_COST = 5  # eight pairs side by side take about as long as so many of the longest alone
_WORTH_A_THREAD = 3e7  # of `_cost`, which is about a millisecond
_TAGS = {  # by the lanes that hold pairs, and by the components
    (1, 1): vector_semirings.Real(),
    (1, 2): vector_semirings.DualReal(),
    (LANES, 1): vector_semirings.RealByPair(),
    (LANES, 2): vector_semirings.DualRealByPair(),
}
_ABSENT = layout.Table(0, (0, 0, 0, 0, 0, 0))


def _cost(lengths: np.ndarray) -> np.ndarray:
    """Estimate the times of pairs alone, from their (pairs, 2) lengths."""
    return (lengths + 2.0).prod(1) ** 3


def _side_by_side(lengths: np.ndarray, threads: int) -> np.ndarray:
    """Return (groups, LANES) the pairs that are quicker side by side, filled up with NO_PAIR.

    A group must beat its pairs alone, and must not keep the other threads waiting.
    """
    n, m = lengths.T
    cost = np.append(_cost(lengths), 0)  # the last is that of NO_PAIR
    (short,) = ((np.maximum(n, m) <= SHORT) & (n * m > 0)).nonzero()
    groups = np.full((-(-len(short) // LANES), LANES), NO_PAIR)
    groups.flat[: len(short)] = short[np.lexsort((m[short], cost[short]))[::-1]]
    together = GROUP_COST * _cost(_padded(lengths, groups))
    limit = np.minimum(cost[groups].sum(1), cost.sum() / threads)
    return groups[together <= limit]


def _padded(lengths: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Return (sheets, 2) the lengths to which each sheet's pairs are padded."""
    if pairs.shape[1] == 1:
        return lengths[pairs[:, 0]]
    return lengths[np.where(pairs == NO_PAIR, pairs[:, :1], pairs)].max(1)


def _work_bytes(lengths: np.ndarray, components: int, outside: bool, by_pair: bool) -> int:
    distinct = set(map(tuple, lengths.tolist()))  # for so few, NumPy would be slower
    return max(layout.work_bytes(n, m, 1, 1, components, outside, by_pair) for n, m in distinct)


def _tables(at: Offsets, weights: np.ndarray, sums: np.ndarray, outside: bool) -> layout.Tables:
    by_sheet, entry = weights.strides[:2]
    first, after = weights.ctypes.data, sums.ctypes.data
    starts = 0, at.source_runs, at.target_runs, at.rules
    inputs, marginals = [], []
    for start, width in zip(starts, (at.m, at.n + 1, at.m + 1, 1), strict=True):
        strides = by_sheet, width * entry, entry, 0, 0, 0
        inputs.append(layout.Table(first + start * entry, strides))
        marginals.append(layout.Table(after + start * entry, strides) if outside else _ABSENT)
    total = layout.Table(after + at.total * entry, strides)
    return layout.Tables._make([*inputs, _ABSENT, total, *marginals, _ABSENT, _ABSENT, _ABSENT])


class PlainWhole(Method):
    """Sums over the whole chart in float64 probabilities, as `methods.Dense` does in `Real`.

    Args:
        limit: the nats that the weights of a trusted pair may span.
    """

    dtype = torch.float64
    needs_balance = False  # a kernel does that
    takes_flat = True

    def __init__(self, limit: float) -> None:
        self._limit = limit

    def footprint(self, job: Job) -> Footprint:
        problem, components = job.problem, 1 + (job.tangents is not None)
        work = _work_bytes(problem.lengths.numpy(), components, job.outside, by_pair=False)
        entries = Offsets.of(problem.n, problem.m).total
        return Footprint(work, 8 * entries * (2 * components + 1))

    def run(self, job: Job) -> Result:
        problem: Problem = job.problem
        scores = np.ascontiguousarray(job.scores.numpy())
        tangents = scores if job.tangents is None else np.ascontiguousarray(job.tangents.numpy())
        lengths = np.ascontiguousarray(problem.lengths.numpy())
        batch = Batch(scores, tangents, lengths, problem.n, problem.m)
        marginals = np.zeros((len(scores), scores.shape[1] * job.outside))
        out = np.empty(len(scores)), np.empty(len(scores), bool), marginals
        threads = min(torch.get_num_threads(), len(scores))
        if threads > 1:
            threads = min(threads, 1 + int(_cost(lengths).sum() / _WORTH_A_THREAD))
        alone = np.arange(len(scores))
        if len(scores) >= GROUP_COST:
            groups = _side_by_side(lengths, threads)
            if len(groups) and self._over(groups, job, batch, out, threads):
                alone = np.delete(alone, groups[groups != NO_PAIR])
        if len(alone):
            self._over(alone[:, None], job, batch, out, threads)
        log_z, trusted, flat = map(torch.from_numpy, out)
        return Result([log_z, flat] if job.outside else [log_z], trusted)

    def _over(
        self, pairs: np.ndarray, job: Job, batch: Batch, out: tuple[np.ndarray, ...], threads: int
    ) -> bool:
        """Do (sheets, lanes) pairs, unless several lanes would not fit in memory."""
        lanes, components = pairs.shape[1], 1 + (job.tangents is not None)
        lengths = _padded(batch.lengths, pairs)
        size = _work_bytes(lengths, components, job.outside, lanes > 1)
        if lanes > 1 and size > budget(job.problem):
            return False
        run = partial(self._run_sheets, pairs, components, size, batch, out)
        over_jobs(job.problem, lengths, lanes * lengths.prod(1, float) ** 3, size, run, threads)
        return True

    def _run_sheets(
        self,
        pairs: np.ndarray,
        components: int,
        size: int,
        batch: Batch,
        out: tuple[np.ndarray, ...],
        jobs: np.ndarray,
    ) -> None:
        pairs, at = pairs[jobs[:, 0]], Offsets.of(*jobs[:, 1:].max(0).tolist())
        jobs[:, 0] = np.arange(len(jobs))
        weights, sums = np.zeros((2, len(jobs), at.total + 1, components, pairs.shape[1]))
        plain_kernel.weigh(batch, pairs, jobs, at, np.empty((2, max(at.n, at.m))), weights)
        tables = _tables(at, weights, sums, outside=out[2].shape[1] > 0)
        tag = _TAGS[pairs.shape[1], components]
        inside_outside.sum_alignments(tag, tables, (1, 1), work_space(size), jobs)
        plain_kernel.read_out(batch, pairs, jobs, at, (weights, sums), self._limit, out)
