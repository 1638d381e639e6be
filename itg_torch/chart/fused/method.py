"""Launching the kernels: once for each height, and once for each diagonal of a chain."""

from typing import TypeVar

import torch
from torch import Tensor

from itg_torch.chart.core.canonical import traceback
from itg_torch.chart.core.canonical.marginals import flat_marginals, wants_cells
from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.fused.space import Space, number_bytes
from itg_torch.chart.core.memory import Footprint
from itg_torch.chart.core.method import ChartMethod, Job, Result
from itg_torch.chart.core.scores import NEVER, as_scores, flatten_parts
from itg_torch.chart.fused import cells, chain, marginals, passes

Count = TypeVar("Count", int, Tensor)


def _count_spans(words: int, longest: Count) -> Count:
    """Count the spans of a sentence that have at most `longest` words."""
    return longest * (words + 1) - longest * (longest + 1) // 2


class Layout:
    """The sizes of a job's chart, as `chart.fused.cells` describes them."""

    def __init__(self, job: Job) -> None:
        problem = job.problem
        n, m = problem.n, problem.m
        self.kind, self.tallest, self.widest = cells.WHOLE, n, m
        if problem.kept is not None:
            self.kind = cells.BEAM
        elif 0 < problem.window < max(n, m):
            self.kind, self.tallest, self.widest = cells.WINDOW, problem.window, problem.window
        self.heights = range(1, min(self.tallest, n) + 1)
        self.slots, self.targets = _count_spans(m, min(self.widest, m)), min(self.widest, m) * m
        if problem.kept is not None:
            self.slots = self.targets = problem.kept.shape[3]
        self.features = problem.cells_start + problem.cell_count * (job.scores.cells is not None)
        self.runs = (n + 1) ** 2 + (m + 1) ** 2
        states = cells.STATES * (n + 1) * (m + 1) if self.kind == cells.WINDOW else 0
        self.first_cell = self.features + 1 + self.runs + states
        self.cells = _count_spans(n, len(self.heights)) * self.slots
        self.tables = cells.ALL_TABLES if job.outside else cells.INSIDE_TABLES
        self.nodes = self.first_cell + self.tables * self.cells


def _flat(scores: Scores, like: Scores) -> Tensor:
    """Join scores or tangents, with a score for each cell if `like` has cells."""
    if like.cells is None:
        return flatten_parts(scores)
    table = scores.leaf.new_zeros(like.cells.shape) if scores.cells is None else scores.cells
    return flatten_parts(scores._replace(cells=as_scores(table, scores.leaf.dtype)))


class Passes(Space):
    """A batch's chart, with its scores and their runs filled in."""

    def __init__(self, job: Job) -> None:
        problem, self.layout = job.problem, Layout(job)
        self.job, self.n, self.m = job, problem.n, problem.m
        lengths = problem.lengths.contiguous()
        names = "tallest widest slots features first_cell cells nodes kind tables".split()
        sizes = {name: getattr(self.layout, name) for name in names}
        sizes |= {name: getattr(problem, name) for name in "nmpq"}
        sizes["lengths"] = lengths
        sizes["kept"] = lengths if problem.kept is None else problem.kept.contiguous()
        direction = job.tangents and _flat(job.tangents, job.scores)
        super().__init__(cells.kernel, sizes, job, _flat(job.scores, job.scores), direction)
        self.launch(cells.fill_runs, self.layout.runs)

    def over_cells(self, body: object, height: int) -> None:
        self.launch(body, (self.n - height + 1) * self.layout.targets, height)

    def inside(self) -> None:
        for height in self.layout.heights:
            self.over_cells(passes.inside, height)
        if self.layout.kind != cells.WINDOW:
            self.launch(passes.total, 1)
            return
        for diagonal in range(self.n + self.m + 1):
            self.launch(chain.inside, self.n + 1, diagonal)

    def outside(self) -> Tensor:
        """Return the flat marginals, or their tangents."""
        n, m, p, q = self.job.problem[3:7]
        has_chain = self.layout.kind == cells.WINDOW
        for diagonal in range(n + m, -1, -1) if has_chain else ():
            self.launch(chain.outside, n + 1, diagonal)
        for height in reversed(self.layout.heights):
            self.over_cells(passes.outside, height)
        source = self.marginals(marginals.of_source_runs, n + 1, n + 1)
        target = self.marginals(marginals.of_target_runs, m + 1, m + 1)
        prefixes = self.marginals(marginals.of_prefixes, n + 1, m + 1)
        source[:, 0], target[:, 0] = _sum(prefixes, 2), _sum(prefixes, 1)
        rules = _sum(self.marginals(marginals.of_rules, 2, self.layout.tallest * n), 2)
        if has_chain:
            in_source, in_target, joins = self.marginals(chain.marginals, 3, n + 1, m + 1).unbind(1)
            source.diagonal(1, 1, 2).add_(_sum(in_source, 2)[:, 1:])
            target.diagonal(1, 1, 2).add_(_sum(in_target, 1)[:, 1:])
            rules[:, 0].add_(_sum(joins.flatten(1), 1))
        of_cells = None
        if wants_cells(self.job):
            of_cells = self.marginals(marginals.of_cells, n + 1, n + 1, m + 1, m + 1)
        leaves = self.marginals(marginals.of_leaves, n, m, p, q)
        return flat_marginals(self.job, leaves, source, target, rules, of_cells)


def _sum(values: Tensor, dim: int) -> Tensor:
    """Sum from first to last, so that padding changes nothing, even in rounding."""
    return values.cumsum(dim).select(dim, -1)


class _WholeChart(traceback.Chart):
    """Wraps the whole chart's (batch, kind, source span, target span) log-scores."""

    def __init__(self, scores: Scores, problem: Problem, inside: Tensor) -> None:
        super().__init__(scores, problem)
        self._inside = inside

    def inside(self, item: traceback.Item) -> Tensor:
        kind, s, t, u, v, *_ = item
        exists = (s < t) & (t <= self.lengths[self.pair, 0])
        exists = exists & (u < v) & (v <= self.lengths[self.pair, 1])
        source = (_count_spans(self.problem.n, t - s - 1) + s) * exists
        target = (_count_spans(self.problem.m, v - u - 1) + u) * exists
        return torch.where(exists, self._inside[self.pair, kind, source, target], NEVER)


class Fused(ChartMethod):
    """Any of the three charts in Triton. It has any range, so the host never waits for it."""

    needs_balance = False

    def footprint(self, job: Job) -> Footprint:
        layout, dtype = Layout(job), job.scores.leaf.dtype
        plain = 6 * layout.first_cell + 2 * job.keeps_chart * layout.nodes
        return Footprint(0, number_bytes(job, dtype) * layout.nodes + dtype.itemsize * plain)

    def sums(self, job: Job) -> Result:
        chart = Passes(job)
        chart.inside()
        return Result([chart.log_total(), *([chart.outside()] if job.outside else [])])

    def best(self, job: Job) -> Result:
        chart, problem = Passes(job), job.problem
        chart.inside()
        return Result([chart.best_leaves(problem.n, problem.leaves // problem.n)])

    def chart(self, job: Job) -> tuple[traceback.Chart, None]:
        """Wrap the whole chart. A pruned one is small, and leaves such tracebacks to tensors."""
        chart = Passes(job)
        chart.inside()
        inside = chart.logarithms(slice(chart.layout.first_cell, None))
        shape = cells.INSIDE_TABLES, -1, chart.layout.slots
        return _WholeChart(job.scores, job.problem, inside.unflatten(1, shape)), None
