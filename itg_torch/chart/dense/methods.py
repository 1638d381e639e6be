"""The ways to compute the whole chart, from the fastest to the one of widest range.

Probabilities are fastest, but a number that underflows is lost. So each pair's possible loss is
bounded, and a pair whose bound is not negligible goes on to the next method.
"""

import math

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart import traceback
from itg_torch.chart.balance import best_cell, lowered, sinkhorn
from itg_torch.chart.dense import cpu, reference, tensor
from itg_torch.chart.method import Footprint, Job, Method, Moments, Task
from itg_torch.chart.scores import Problem, Scores
from itg_torch.chart.semirings import Real, Sums, Tropical, Wanted, Weights, Wide, weigh
from itg_torch.chart.traceback import Item

# Probabilities are trusted while they stay so many nats inside float64's 708, or float32's 87.
_RANGE = {torch.float64: 660.0, torch.float32: 62.0}
_HEADROOM = 70.0  # nats: how far above 1 float32's weights are raised
_LEAST_TOTAL = -55.0  # above this, what only underflows twice over is negligible
_LARGEST_RULE = 30.0  # nats, either way: a rule is a factor of products that nothing else bounds
_EXACT_EXPONENTS = 2.0**21  # nats, in float32
_SINKHORN_ROUNDS = 4


class DenseChart(traceback.Chart):
    """From (batch, s, t, u, v, kind) log-scores, in which a right child has its parent's rule."""

    def __init__(self, scores: Scores, problem: Problem, inside: Tensor) -> None:
        super().__init__(scores, problem)
        self._inside = inside

    def inside(self, item: Item) -> Tensor:
        return self._inside[self.pair, item.s, item.t, item.u, item.v, item.kind]

    def with_rule(self, item: Item, rule: int) -> Tensor:
        return self.inside(item)


class Dense(Method):
    """In `Real` or `Wide`. The best alignments need no range, and use `Tropical`."""

    def __init__(self, kind: type[Real], dtype: torch.dtype, on_host: bool = False) -> None:
        self.kind, self.dtype, self.on_host = kind, dtype, on_host

    def accepts(self, scores: Scores, problem: Problem) -> np.ndarray | bool:
        """A device would only have to wait to learn that the gold's penalties are out of range."""
        return self.kind is Wide or not problem.penalised or problem.backend == "cpu"

    def footprint(self, job: Job) -> Footprint:
        problem = job.problem
        planes = 1 + (job.task == Task.TANGENTS) + (self.kind is Wide and job.task != Task.BEST)
        outside = job.outside or (self.kind is Real and self.dtype == torch.float32)
        outside = outside and job.task != Task.BEST
        tables = 0  # of a number for every cell
        if job.scores.cells is not None:
            tables += 2 * planes if job.scores.cells.dtype == torch.bool else 3 + 2 * planes
        if job.wants_cells:
            tables += 3 + 3 * planes
        if job.task == Task.TRACEBACK or (job.task == Task.BEST and problem.backend != "cpu"):
            tables += 3 + 6 * planes
        numbers = tables * problem.cell_count
        numbers += planes * (4 * (problem.n + problem.m + 2) ** 2 + 8 * problem.leaves)
        if problem.backend == "cpu":
            return Footprint(cpu.work_bytes(problem, planes, outside), 8 * numbers)
        numbers += planes * tensor.pair_numbers(problem.n, problem.m, outside)
        return Footprint(0, job.scores.leaf.element_size() * numbers)

    def _sums(self, kind: type[Real], job: Job, wanted: Wanted) -> tuple[Real, Weights, Sums]:
        semiring = kind()
        if job.problem.backend == "triton" and kind is not Real:
            from itg_torch.chart.dense import triton_products

            semiring = kind(triton_products.product)
        weights = weigh(semiring, job.scores, job.tangents, job.problem)
        back_end = cpu if job.problem.backend == "cpu" else tensor
        return semiring, weights, back_end.sums(semiring, weights, job.problem, wanted)

    def _run(self, job: Job, chart: bool) -> tuple[Job, Real, Sums, Tensor, Tensor | None]:
        """The job as it was run, its semiring and sums, log Z, and which pairs are trusted."""
        wanted = Wanted(job.outside, job.wants_cells, chart)
        if self.kind is Real and self.dtype == torch.float32:
            return self._run_in_float32(job, wanted)
        semiring, _, sums = self._sums(self.kind, job, wanted)
        log_total = semiring.log(sums.total)
        trusted = None
        most = job.ceiling
        assert most is not None
        if self.kind is Real:
            trusted = (most < _RANGE[torch.float64]) & (log_total > most - _RANGE[torch.float64])
        elif self.dtype == torch.float32 and not job.problem.penalised:
            size = torch.maximum(log_total.nan_to_num(neginf=0.0).abs(), most)
            trusted = size < _EXACT_EXPONENTS
        return job, semiring, sums, log_total, trusted

    def _run_in_float32(self, job: Job, wanted: Wanted) -> tuple[Job, Real, Sums, Tensor, Tensor]:
        """Sinkhorn's scaling keeps all weights below 1, and each source word then raises them.

        An underflow in a cell loses at most the least float32 times the cell's outside weight, or
        times its inside weight if it is that which underflows. So the bound is a sum of both.
        """
        problem = job.problem
        scores, shift = sinkhorn(job.scores, _SINKHORN_ROUNDS)
        has_scores = scores.cells is not None and scores.cells.dtype != torch.bool
        headroom = 0.0 if has_scores else _HEADROOM
        raised = problem.words()[0] * (-headroom / problem.lengths[:, :1].clamp(min=1).float())
        scores, more = lowered(scores, raised, torch.zeros_like(scores.target_null))
        job = job._replace(scores=scores)
        checked = job.task != Task.TANGENTS  # its pairs have passed with their marginals
        semiring, weights, sums = self._sums(
            Real, job, wanted._replace(outside=True, span_sums=checked)
        )
        log_total = semiring.log(sums.total)
        most = 2 * problem.lengths.amin(1) * best_cell(scores, problem) if has_scores else 0.0
        trusted = log_total > most + headroom - _RANGE[torch.float32]
        if sums.span_sums is not None and not has_scores:
            inside, outside = sums.span_sums[0].unbind(3)
            runs = weights.source_runs[0]
            inside = inside * (1 + runs[:, 0, :, None])
            leaf = 1 + weights.leaf[0].flatten(1).amax(1)[:, None, None]
            outside = outside * leaf * (1 + runs.flip(1).cummax(1).values.flip(1))
            exposed = (inside + outside).sum((1, 2)) + runs[:, 0].amax(1)
            least_rule = scores.rules.nan_to_num(neginf=0.0).amin(1).clamp(max=0)
            loss = exposed.log() - least_rule + math.log(2 * problem.leaves)
            bounded = (
                (log_total > loss - 75) & (log_total > _LEAST_TOTAL) & (least_rule > -_LARGEST_RULE)
            )
            trusted = trusted | bounded
        trusted = trusted & (scores.rules.amax(1) < _LARGEST_RULE)
        assert sums.leaf_marginals is not None
        trusted = trusted & (sums.leaf_marginals[0].flatten(1).sum(1) + sums.total[0]).isfinite()
        return job, semiring, sums, log_total + shift + more, trusted

    def moments(self, job: Job) -> Moments:
        _, semiring, sums, log_total, trusted = self._run(job, chart=False)

        def marginals(weights: Tensor | None) -> Tensor | None:
            if weights is None or not job.outside:
                return None
            return semiring.ratio(
                weights, sums.total.view(*sums.total.shape, *[1] * (weights.dim() - 2))
            )

        leaf, rules, cells = map(marginals, sums[1:4])
        return Moments(log_total, leaf, rules, cells, trusted)

    def chart(self, job: Job, best: bool) -> tuple[DenseChart, Tensor | None]:
        trusted = None
        if best:
            semiring, _, sums = self._sums(Tropical, job, Wanted(chart=True))
        else:
            job, semiring, sums, _, trusted = self._run(job, chart=True)
        assert sums.chart is not None
        return DenseChart(job.scores, job.problem, semiring.log(sums.chart)), trusted

    def best(self, job: Job) -> Tensor:
        if job.problem.backend == "cpu":
            return cpu.best(job.scores, job.problem)
        return super().best(job)


class Reference(Method):
    """Only for tracebacks: `chart.autograd` differentiates the reference chart itself."""

    def footprint(self, job: Job) -> Footprint:
        n, m = job.problem.n, job.problem.m
        return Footprint(0, reference.pair_bytes(n, m, False) + 64 * job.problem.cell_count)

    def moments(self, job: Job) -> Moments:
        return Moments(reference.log_partition(job.scores, job.problem))

    def chart(self, job: Job, best: bool) -> tuple[DenseChart, None]:
        scores = reference.with_cell_scores(job.scores, job.problem)
        semiring = reference.Max() if best else reference.Log()
        inside = reference.inside(semiring, scores, job.problem.lengths)[1][0]
        return DenseChart(scores, job.problem, inside), None


def methods(problem: Problem, dtype: torch.dtype, best: bool) -> list[Method]:
    """In the order in which to try them."""
    if problem.backend == "reference":
        return [Reference()]
    in_float64: list[Method] = [Dense(Real, torch.float64), Dense(Wide, torch.float64)]
    if best:
        return [Dense(Wide, torch.float64 if problem.backend == "cpu" else dtype)]
    if dtype == torch.float64:
        return in_float64
    if problem.backend == "cpu":
        return [Dense(Real, dtype), *in_float64]
    return [Dense(Real, dtype), Dense(Wide, dtype), Dense(Wide, torch.float64, on_host=True)]
