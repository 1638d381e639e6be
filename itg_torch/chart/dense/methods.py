"""The ways to compute the whole chart, from the fastest to the one of widest range.

Probabilities are fastest, but a number that underflows is lost. So each pair's possible loss is
bounded, and a pair whose bound is not negligible goes on to the next method.
"""

import math

import torch
from torch import Tensor

from itg_torch.chart.core.canonical import traceback
from itg_torch.chart.core.canonical.balance import best_cell, ceiling, lowered, sinkhorn
from itg_torch.chart.core.canonical.marginals import flat_marginals, wants_cells
from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.canonical.traceback import Item
from itg_torch.chart.core.memory import Footprint
from itg_torch.chart.core.method import ChartMethod, Job, Method, Result, Task
from itg_torch.chart.core.semirings import Log, Max, Real, Tropical, Wide
from itg_torch.chart.dense import cpu, reference, tensor
from itg_torch.chart.dense.plain import PlainWhole
from itg_torch.chart.dense.weights import ChartWeights, Sums, Wanted, weigh

# Probabilities are trusted while they stay so many nats inside float64's 708, or float32's 87.
_RANGE = {torch.float64: 660.0, torch.float32: 62.0}
_HEADROOM = 70.0  # nats: how far above 1 float32's weights are raised
_LEAST_TOTAL = -55.0  # above this, what only underflows twice over is negligible
_LARGEST_RULE = 30.0  # nats, either way: a rule is a factor of products that nothing else bounds
_EXACT_EXPONENTS = 2.0**14  # nats up to which `Wide.encode` loses nothing in float32
_SINKHORN_ROUNDS = 4
_WORTH_PRODUCTS = 1.2e8  # batch n^2 m^3, at which the estimates of both times are equal


class DenseChart(traceback.Chart):
    """Wraps (batch, s, t, u, v, kind) log-scores, in which a right child includes its parent's
    rule.
    """

    def __init__(self, scores: Scores, problem: Problem, inside: Tensor) -> None:
        super().__init__(scores, problem)
        self._inside = inside

    def inside(self, item: Item) -> Tensor:
        return self._inside[self.pair, item.s, item.t, item.u, item.v, item.kind]

    def with_rule(self, item: Item, rule: int) -> Tensor:
        return self.inside(item)


class Dense(ChartMethod):
    """The whole chart in `Real` or in `Wide`.

    The best alignments need no range, and use `Tropical`.
    """

    def __init__(self, kind: type[Real], dtype: torch.dtype, on_host: bool = False) -> None:
        self.kind, self.dtype, self.on_host = kind, dtype, on_host

    def accepts(self, job: Job) -> bool:
        """Spare a device the wait to learn that the gold's penalties are out of `Real`'s range."""
        return self.kind is Wide or not job.problem.penalised or job.problem.backend == "cpu"

    def footprint(self, job: Job) -> Footprint:
        problem = job.problem
        components = 1 + (job.task == Task.TANGENTS) + (self.kind is Wide and job.task != Task.BEST)
        outside = job.outside or (self.kind is Real and self.dtype == torch.float32)
        outside = outside and job.task != Task.BEST
        tables = 0  # of a number for every cell
        if job.scores.cells is not None:
            tables += 2 * components if job.scores.cells.dtype == torch.bool else 3 + 2 * components
        if wants_cells(job):
            tables += 3 + 3 * components
        if job.keeps_chart or (job.task == Task.BEST and problem.backend != "cpu"):
            tables += 3 + 6 * components
        numbers = tables * problem.cell_count
        numbers += components * (4 * (problem.n + problem.m + 2) ** 2 + 8 * problem.leaves)
        if problem.backend == "cpu":
            return Footprint(cpu.work_bytes(problem, components, outside), 8 * numbers)
        numbers += components * tensor.pair_numbers(
            problem.n, problem.m, problem.p * problem.q, outside
        )
        return Footprint(0, job.scores.leaf.element_size() * numbers)

    def _sums(self, kind: type[Real], job: Job, wanted: Wanted) -> tuple[Real, ChartWeights, Sums]:
        semiring = kind()
        weights = weigh(semiring, job.scores, job.tangents, job.problem)
        back_end = cpu if job.problem.backend == "cpu" else tensor
        return semiring, weights, back_end.sums(semiring, weights, job.problem, wanted)

    def _run(self, job: Job, chart: bool) -> tuple[Job, Real, Sums, Tensor, Tensor | None]:
        """Return the job as it was run, its semiring and sums, log Z, and which pairs are
        trusted.
        """
        wanted = Wanted(job.outside, wants_cells(job), chart)
        if self.kind is Real and self.dtype == torch.float32:
            return self._run_in_float32(job, wanted)
        semiring, _, sums = self._sums(self.kind, job, wanted)
        log_total = semiring.log(sums.total)
        trusted = None
        most = ceiling(job.scores, job.problem)
        if self.kind is Real:
            trusted = (most < _RANGE[torch.float64]) & (log_total > most - _RANGE[torch.float64])
        elif self.dtype == torch.float32 and not job.problem.penalised:
            size = torch.maximum(log_total.nan_to_num(neginf=0.0).abs(), most)
            trusted = size < _EXACT_EXPONENTS
        return job, semiring, sums, log_total, trusted

    def _run_in_float32(self, job: Job, wanted: Wanted) -> tuple[Job, Real, Sums, Tensor, Tensor]:
        """Like `_run`, with Sinkhorn's scaling to keep all weights below 1, times a constant
        headroom.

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

    def sums(self, job: Job) -> Result:
        _, semiring, sums, log_z, trusted = self._run(job, chart=False)
        if not job.outside:
            return Result([log_z], trusted)
        tables = (
            semiring.ratio(weights, sums.total[(..., *[None] * (weights.dim() - 2))])
            for weights in sums[1:6]
            if weights is not None
        )
        return Result([log_z, flat_marginals(job, *tables)], trusted)

    def chart(self, job: Job) -> tuple[DenseChart, Tensor | None]:
        trusted = None
        if job.maximises:
            semiring, _, sums = self._sums(Tropical, job, Wanted(chart=True))
        else:
            job, semiring, sums, _, trusted = self._run(job, chart=True)
        assert sums.chart is not None
        return DenseChart(job.scores, job.problem, semiring.log(sums.chart)), trusted

    def best(self, job: Job) -> Result:
        if job.problem.backend == "cpu":
            return Result([cpu.best(job.scores, job.problem)])
        return super().best(job)


class LargeProducts(Dense):
    """The whole chart by `bmm`, for the batches in which that should beat Triton's kernels.

    Products of probabilities move a quarter of the bytes, but take nine times the launches.
    """

    def accepts(self, job: Job) -> bool:
        work = len(job.problem.lengths) * job.problem.n**2 * job.problem.m**3
        return work > _WORTH_PRODUCTS and not job.maximises and super().accepts(job)


class Reference(ChartMethod):
    """Tracebacks on the reference chart.

    Its sums need no method, as autograd differentiates them.
    """

    def footprint(self, job: Job) -> Footprint:
        n, m = job.problem.n, job.problem.m
        return Footprint(0, reference.pair_bytes(n, m, False) + 64 * job.problem.cell_count)

    def sums(self, job: Job) -> Result:
        return Result([reference.log_partition(job.scores, job.problem)])

    def chart(self, job: Job) -> tuple[DenseChart, None]:
        scores = reference.with_cell_scores(job.scores, job.problem)
        semiring = Max() if job.maximises else Log()
        inside = reference.inside(semiring, scores, job.problem.lengths)[1][0]
        return DenseChart(scores, job.problem, inside), None


def methods(job: Job) -> list[Method]:
    """List the whole chart's methods for a job, in the order in which to try them."""
    problem, dtype = job.problem, job.scores.leaf.dtype
    if problem.backend == "reference":
        return [Reference()]
    in_float64: list[Method] = [Dense(Real, torch.float64), Dense(Wide, torch.float64)]
    is_plain = problem.p == problem.q == 1 and job.scores.cells is None
    if is_plain and problem.backend == "cpu" and not job.keeps_chart:
        in_float64[0] = PlainWhole(_RANGE[torch.float64])
    if job.maximises:
        return [Dense(Wide, torch.float64 if problem.backend == "cpu" else dtype)]
    if dtype == torch.float64:
        return in_float64
    if problem.backend == "cpu":
        return [Dense(Real, dtype), *in_float64]
    return [Dense(Real, dtype), Dense(Wide, dtype), Dense(Wide, torch.float64, on_host=True)]
