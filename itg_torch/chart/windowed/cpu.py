"""The windowed chart's compiled back end."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart import vector_semirings
from itg_torch.chart.balance import balance
from itg_torch.chart.dense.cpu import tag_of
from itg_torch.chart.method import Footprint, Job, Method, Moments, Task
from itg_torch.chart.scores import Problem, Scores
from itg_torch.chart.semirings import Real, Tropical, Wide
from itg_torch.chart.shift_reduce import INVERTED, STRAIGHT, UNALIGNED
from itg_torch.chart.threads import over_pairs, work_space
from itg_torch.chart.windowed import chain, viterbi
from itg_torch.chart.windowed.blocks import TILE
from itg_torch.chart.windowed.circuit import WindowedChart

_RANGE = 640.0  # nats that a block's weights may span, of float64's 708


def _whole_vectors(words: int) -> int:
    return -(-words // 8) * 8


class _Batch:
    """A job's numbers, laid out for the kernels, and the shapes of a pair's work space."""

    def __init__(self, job: Job, semiring: Real, planes: int) -> None:
        self.job, self.semiring = job, semiring
        n, m, _, _, window = job.problem[3:8]
        self.margin = _whole_vectors(window)
        words = -(-8 * m // TILE) * TILE // 8
        self.length = 8 * ((words + 2 * self.margin) // 8 + 1 | 1)  # odd, to spread over the cache
        self.wide_planes = planes + (type(semiring) is Real)
        keeps_all = job.task in (Task.BEST, Task.TRACEBACK)
        starts = n if keeps_all else min(n, window + 1)
        self.shapes = [
            (starts, window, 3, window, planes, self.length),
            (starts * job.outside, window, 2, window, planes, self.length),
            (3, window, planes, self.length),
            (window, planes, 8),
            (3 * (n + 1) + chain.STATES, self.wide_planes, self.length),
        ]
        self.work_bytes = 8 * sum(map(math.prod, self.shapes))

    def rows(self, numbers: Tensor) -> Tensor:
        """(planes, ..., m) to (..., planes, length), with margins."""
        out = self.semiring.zeros(numbers, *numbers.shape[1:-1], self.length).movedim(0, -2)
        out = out.contiguous()
        self.words(out).copy_(numbers)
        return out

    def words(self, rows: Tensor) -> Tensor:
        """The view that undoes `rows`."""
        return rows[..., self.margin : self.margin + self.job.problem.m].movedim(-2, 0)

    def encode(self) -> None:
        def parts(scores: Scores) -> list[Tensor]:
            scalars = torch.cat([scores.rules, scores.source_null], 1)
            return [torch.nn.functional.pad(scalars, (1, 0)), scores.target_null, scores.leaf]

        tangents = [None] * 3 if self.job.tangents is None else parts(self.job.tangents)
        scalars, target_null, self.leaf = map(
            self.semiring.encode, parts(self.job.scores), tangents
        )
        leaf_rows = self.rows(self.leaf.movedim(3, -1))
        batch = len(leaf_rows)
        outside = self.semiring.zeros(
            self.leaf, batch * self.job.outside, *leaf_rows.shape[1:4], self.length
        )
        self.leaf_outside = outside.movedim(0, -2).contiguous()
        self.results = leaf_rows.new_zeros(batch, 4, self.wide_planes)
        inputs = scalars.movedim(0, -1).contiguous(), self.rows(target_null), leaf_rows
        self._arrays = [x.numpy() for x in (*inputs, self.leaf_outside, self.results)]

    def run(self, jobs: np.ndarray) -> list[np.ndarray]:
        """Returns the last pair's blocks, by start, height, width and kind, and its chain."""
        ends = np.cumsum(list(map(math.prod, self.shapes)))
        parts = np.split(work_space(self.work_bytes)[: self.work_bytes].view(np.float64), ends[:-1])
        work = list(map(np.reshape, parts, self.shapes))
        tag = wide = tag_of(self.semiring, self.leaf)
        if type(self.semiring) is Real:
            wide = vector_semirings.Wide() if len(self.leaf) == 1 else vector_semirings.DualWide()
        chain.sum_alignments(tag, wide, chain.Arrays(*self._arrays, *work), self.margin, jobs)
        return [work[0].swapaxes(2, 3), work[-1]]

    def over_pairs(self, run: Callable[[np.ndarray], Any]) -> None:
        problem = self.job.problem
        cost = 8.0 * problem.lengths.numpy().prod(1, float) * (problem.window**4 + 500)
        over_pairs(problem, cost, self.work_bytes, run)


class Windowed(Method):
    """Blocks in `Real` or in `Wide`. The chain is always wide."""

    dtype = torch.float64

    def __init__(self, kind: type[Real]) -> None:
        self.kind = kind

    def accepts(self, scores: Scores, problem: Problem) -> np.ndarray | bool:
        """In `Real`, the pairs whose blocks cannot leave its range, whichever scores they use."""
        if self.kind is Wide:
            return True
        scores = balance(Scores._make([*(x.double() for x in scores[:4]), None]))[0]
        leaf, source, target = (x.nan_to_num(neginf=0.0).flatten(1).amin(1) for x in scores[:3])
        rules = scores.rules.nan_to_num(neginf=0.0).abs().amax(1)
        per_leaf = rules - leaf.clamp(max=0) - source - target + 4 + math.log(problem.p * problem.q)
        return (problem.window * per_leaf < _RANGE).numpy()

    def _batch(self, job: Job, best: bool = False) -> _Batch:
        if best:
            return _Batch(job, Tropical(), 1)
        kind = Wide if job.task == Task.TRACEBACK else self.kind
        return _Batch(job, kind(), 1 + (job.task == Task.TANGENTS) + (kind is Wide))

    def footprint(self, job: Job) -> Footprint:
        batch = self._batch(job, job.task == Task.BEST)
        n, m, p, q, window = job.problem[3:8]
        numbers = batch.wide_planes * 6 * n * p * q * batch.length
        if job.task == Task.TRACEBACK:
            numbers += 3 * n * m * window**2 + 2 * (n + m + 2) ** 2
        return Footprint(batch.work_bytes, 8 * numbers)

    def moments(self, job: Job) -> Moments:
        batch = self._batch(job)
        batch.encode()
        batch.over_pairs(batch.run)
        results = batch.results.movedim(-1, 0)
        total = results[:, :, chain.TOTAL]
        log_total = Wide().log(total)
        if not job.outside:
            return Moments(log_total)
        scaled = torch.cat([total[:-1], torch.zeros_like(total[-1:])])
        rules = Wide().ratio(results[:, :, STRAIGHT : INVERTED + 1], scaled[..., None])
        leaves = batch.semiring.mul(batch.words(batch.leaf_outside).movedim(-1, 3), batch.leaf)
        return Moments(
            log_total,
            batch.semiring.ratio(leaves, scaled[: len(leaves), :, None, None, None, None]),
            rules,
        )

    def chart(self, job: Job, best: bool) -> tuple[WindowedChart, None]:
        batch = self._batch(job, best)
        batch.encode()
        n, m, _, _, window = job.problem[3:8]
        blocks = np.empty((len(job.scores.leaf), n, window, window, 3, m))
        before = np.empty((len(blocks), n, m))

        def run(jobs: np.ndarray) -> None:
            for row in jobs:
                inside, rows = map(torch.from_numpy, batch.run(row[None]))
                before[row[0]] = batch.semiring.log(batch.words(rows[:n])).numpy()
                for s in range(0, n, 16):  # a few at a time, to keep the temporaries small
                    blocks[row[0], s : s + 16] = batch.semiring.log(
                        batch.words(inside[s : s + 16])
                    ).numpy()

        batch.over_pairs(run)
        return WindowedChart(
            job.scores, job.problem, *map(torch.from_numpy, (blocks, before))
        ), None

    def best(self, job: Job) -> Tensor:
        batch = self._batch(job, best=True)
        batch.encode()
        leaves = np.full((len(job.scores.leaf), job.problem.n), UNALIGNED, np.int64)
        scores = [part.contiguous().numpy() for part in job.scores[:4]]

        def run(jobs: np.ndarray) -> None:
            for pair, n, m in jobs.tolist():
                inside, rows = batch.run(np.array([[pair, n, m]]))
                leaf, source_null, target_null, rules = (part[pair] for part in scores)
                blocks, rows = inside[..., 0, batch.margin :], rows[:, 0, batch.margin :]
                tables = blocks, rows, rows[job.problem.n + 1 :]
                chart = viterbi.Viterbi(leaf, source_null, target_null, rules[0], rules[1], *tables)
                viterbi.trace(chart, n, m, leaves[pair])

        batch.over_pairs(run)
        return torch.from_numpy(leaves)
