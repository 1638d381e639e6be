"""The windowed chart's compiled back end."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core import vector_semirings
from itg_torch.chart.core.canonical.balance import balance
from itg_torch.chart.core.canonical.scores import Scores
from itg_torch.chart.core.memory import Footprint
from itg_torch.chart.core.method import ChartMethod, Job, Result, Task
from itg_torch.chart.core.scores import flatten_parts
from itg_torch.chart.core.semirings import Real, Tropical, Wide, tag_of
from itg_torch.chart.core.shift_reduce import INVERTED, STRAIGHT, UNALIGNED
from itg_torch.chart.core.threads import over_pairs, work_arrays
from itg_torch.chart.windowed import chain, viterbi
from itg_torch.chart.windowed.circuit import WindowedChart

_RANGE = 640.0  # nats that a block's weights may span, of float64's 708
STRIP_MARGINS = (
    16  # a strip of the target is up to so many times as wide as the margin that it adds
)


def _whole_vectors(words: int) -> int:
    return -(-words // 8) * 8


class _Batch:
    """A job's numbers, laid out for the kernels, and the shapes of a pair's work space."""

    def __init__(self, job: Job, semiring: Real, components: int) -> None:
        self.job, self.semiring = job, semiring
        n, m, _, _, window = job.problem[3:8]
        self.margin = _whole_vectors(window)
        words = _whole_vectors(m)
        self.length = 8 * ((words + 2 * self.margin) // 8 + 1 | 1)  # odd, to spread over the cache
        self.wide_components = components + (type(semiring) is Real)
        keeps_all = job.task == Task.BEST or job.keeps_chart
        starts = n if keeps_all else min(n, window + 1)
        self.strip_words = m if keeps_all else STRIP_MARGINS * self.margin
        self.shapes = [
            (starts, window, 3, window, components, self.length),
            (starts * job.outside, window, 2, window, components, self.length),
            (3, window, components, self.length),
            (3 * window, components, 8),
            (3 * (n + 1) + chain.STATES, self.wide_components, self.length),
            (n + 1 if job.outside else 2, 3, self.wide_components, self.length),
            (n + 1, self.wide_components, 8),
        ]
        self.work_bytes = 8 * sum(map(math.prod, self.shapes))

    def rows(self, numbers: Tensor) -> Tensor:
        """Lay out (components, ..., m) numbers as rows (..., components, length), with margins of
        zeros.
        """
        out = self.semiring.zeros(numbers, *numbers.shape[1:-1], self.length).movedim(0, -2)
        out = out.contiguous()
        self.words(out).copy_(numbers)
        return out

    def words(self, rows: Tensor) -> Tensor:
        """View rows as (components, ..., m), which undoes `rows`."""
        return rows[..., self.margin : self.margin + self.job.problem.m].movedim(-2, 0)

    def encode(self) -> None:
        def parts(scores: Scores) -> list[Tensor]:
            scalars = torch.cat([scores.rules, scores.source_null], 1)
            return [pad(scalars, (1, 0)), scores.target_null, scores.leaf]

        tangents = [None] * 3 if self.job.tangents is None else parts(self.job.tangents)
        scalars, target_null, self.leaf = map(
            self.semiring.encode, parts(self.job.scores), tangents
        )
        leaf_rows = self.rows(self.leaf.movedim(3, -1))
        batch = len(leaf_rows)

        def output(*shape: int) -> Tensor:
            zeros = self.semiring.zeros(self.leaf, batch * self.job.outside, *shape)
            return zeros.movedim(0, -2).contiguous()

        self.leaf_outside = output(*leaf_rows.shape[1:4], self.length)
        self.source_marginals = output(2, self.job.problem.n + 1, 8)
        self.target_marginals = output(self.job.problem.window + 1, self.length)
        outputs = self.leaf_outside, self.source_marginals, self.target_marginals
        self.results = leaf_rows.new_zeros(batch, 4, self.wide_components)
        inputs = scalars.movedim(0, -1).contiguous(), self.rows(target_null), leaf_rows
        self._arrays = [x.numpy() for x in (*inputs, *outputs, self.results)]

    def run(self, jobs: np.ndarray) -> list[np.ndarray]:
        """Run the kernel.

        Returns the last pair's blocks, by start, height, width and kind, and its chain.
        """
        work = work_arrays(self.shapes)
        tag = wide = tag_of(self.semiring, self.leaf)
        if type(self.semiring) is Real:
            wide = vector_semirings.Wide() if len(self.leaf) == 1 else vector_semirings.DualWide()
        arrays = chain.Arrays(*self._arrays, *work)
        chain.sum_alignments(tag, wide, arrays, self.margin, self.strip_words, jobs)
        return [work[0].swapaxes(2, 3), work[4]]

    def over_pairs(self, run: Callable[[np.ndarray], Any]) -> None:
        problem = self.job.problem
        cost = 8.0 * problem.lengths.numpy().prod(1, float) * (problem.window**4 + 500)
        over_pairs(problem, cost, self.work_bytes, run)

    def null_marginals(self, total: Tensor) -> tuple[Tensor, Tensor]:
        """Sum the parts that the kernel wrote, given the (components, batch) scaled total."""
        n, m, _, _, window = self.job.problem[3:8]
        ratio = self.semiring.ratio
        source = ratio(self.source_marginals.movedim(-2, 0), total[..., None, None, None]).sum(3)
        target = ratio(self.target_marginals.movedim(-2, 0), total[..., None, None])
        first = self.margin
        in_pieces = sum(target[:, far, first - far : first - far + m] for far in range(window))
        starts = source[:, 1, 1:], target[:, window, first + 1 : first + m + 1]
        in_source, in_target = (x.flip(1).cumsum(1).flip(1) for x in starts)
        return source[:, 0, :n] + in_source, in_pieces + in_target


class CompiledWindow(ChartMethod):
    """The windowed chart, with its blocks in `Real` or in `Wide`. The chain is always wide."""

    dtype = torch.float64

    def __init__(self, kind: type[Real]) -> None:
        self.kind = kind

    def accepts(self, job: Job) -> np.ndarray | bool:
        """In `Real`, accept the pairs whose blocks cannot leave its range, whichever scores they
        use.
        """
        if self.kind is Wide:
            return True
        problem = job.problem
        scores = balance(Scores._make([*(x.double() for x in job.scores[:4]), None]))[0]
        leaf, source, target = (x.nan_to_num(neginf=0.0).flatten(1).amin(1) for x in scores[:3])
        rules = scores.rules.nan_to_num(neginf=0.0).abs().amax(1)
        per_leaf = rules - leaf.clamp(max=0) - source - target + 4 + math.log(problem.p * problem.q)
        return (problem.window * per_leaf < _RANGE).numpy()

    def _batch(self, job: Job) -> _Batch:
        if job.maximises:
            return _Batch(job, Tropical(), 1)
        kind = Wide if job.keeps_chart else self.kind
        return _Batch(job, kind(), 1 + (job.task == Task.TANGENTS) + (kind is Wide))

    def footprint(self, job: Job) -> Footprint:
        batch = self._batch(job)
        n, m, p, q, window = job.problem[3:8]
        numbers = batch.wide_components * 6 * n * p * q * batch.length
        if job.keeps_chart:
            numbers += 3 * n * m * window**2 + 2 * (n + m + 2) ** 2
        return Footprint(batch.work_bytes, 8 * numbers)

    def sums(self, job: Job) -> Result:
        batch = self._batch(job)
        batch.encode()
        batch.over_pairs(batch.run)
        results = batch.results.movedim(-1, 0)
        total = results[:, :, chain.TOTAL]
        log_total = Wide().log(total)
        if not job.outside:
            return Result([log_total])
        scaled = torch.cat([total[:-1], torch.zeros_like(total[-1:])])
        rules = Wide().ratio(results[:, :, STRAIGHT : INVERTED + 1], scaled[..., None])
        leaves = batch.semiring.mul(batch.words(batch.leaf_outside).movedim(-1, 3), batch.leaf)
        scaled = scaled[: len(leaves)]
        leaves = batch.semiring.ratio(leaves, scaled[..., None, None, None, None])
        return Result([log_total, flatten_parts((leaves, *batch.null_marginals(scaled), rules))])

    def chart(self, job: Job) -> tuple[WindowedChart, None]:
        batch = self._batch(job)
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

    def best(self, job: Job) -> Result:
        batch = self._batch(job)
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
        return Result([torch.from_numpy(leaves)])
