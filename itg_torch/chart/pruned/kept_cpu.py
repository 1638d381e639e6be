"""The compiled back end for the cells that a beam keeps, or that a sparse mask leaves."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.method import Footprint, Job, Method, Moments, Task
from itg_torch.chart.pruned import kept as kernel
from itg_torch.chart.pruned.kept_circuit import KeptChart
from itg_torch.chart.pruned.keys import NO_CELL, among_all_cells, kept_scores, key_of
from itg_torch.chart.scores import NEVER, Problem, Scores, runs
from itg_torch.chart.shift_reduce import UNALIGNED
from itg_torch.chart.threads import over_pairs

_STEP = 2.0**-100  # the scale of tangents, whose products must vanish
_SPARSE = 0.03  # the share of cells below which a mask is faster here than on the whole chart


def _parts(scores: Scores, kept: Tensor, absent: float) -> list[Tensor]:
    nulls = runs(scores.source_null, absent), runs(scores.target_null, absent)
    cells = kept_scores(scores.cells, kept, scores.leaf, absent)
    return [scores.leaf, *nulls, pad(scores.rules, (1, 0)), cells]


class _Batch:
    def __init__(self, job: Job, kept: Tensor) -> None:
        self.job, self.kept = job, kept
        parts = _parts(job.scores, kept, NEVER)
        if job.tangents is not None:
            tangents = _parts(job.tangents, kept, 0.0)
            parts = [torch.complex(x, _STEP * y) for x, y in zip(parts, tangents, strict=True)]
        self.grammar = kernel.Grammar(*(x.contiguous().numpy() for x in (*parts, kept)))
        self.totals = parts[0].new_empty(len(kept))
        self.by_kind = parts[0].new_full((*kept.shape, 3), NEVER)
        sums = {
            name: np.zeros_like(getattr(self.grammar, name)) for name in ("leaf", "rules", "cells")
        }
        self.marginals = self.grammar._replace(**sums)

    def over_pairs(self, run: Callable[[np.ndarray], None]) -> None:
        problem = self.job.problem
        cost = 30.0 * self.kept.shape[3] * problem.lengths[:, 0].numpy() ** 3
        over_pairs(problem, cost, 2 * self.by_kind[:1].nbytes, run)

    def sum(self, best: bool) -> None:
        arrays = self.totals.numpy(), self.by_kind.numpy(), self.marginals
        self.over_pairs(
            partial(kernel.sum_alignments, self.grammar, best, self.job.outside, *arrays)
        )


class Kept(Method):
    """A beam's cells."""

    dtype = torch.float64

    def _kept(self, job: Job) -> Tensor:
        assert job.problem.kept is not None
        return job.problem.kept

    def _slots(self, job: Job) -> int:
        return self._kept(job).shape[3]

    def footprint(self, job: Job) -> Footprint:
        problem = job.problem
        size = 16 if job.task == Task.TANGENTS else 8
        kept = (problem.n + 1) ** 2 * self._slots(job)
        numbers = 12 * kept + 4 * problem.leaves + 2 * (problem.n + problem.m + 2) ** 2
        if job.scores.cells is not None:
            tables = 0.5 if job.scores.cells.dtype == torch.bool else 3 + 3 * job.wants_cells
            numbers += int(tables * problem.cell_count)
        return Footprint(size * 6 * kept, size * numbers)

    def moments(self, job: Job) -> Moments:
        batch = _Batch(job, self._kept(job))
        batch.sum(best=False)
        if not job.outside:
            return Moments(batch.totals)
        leaf, rules, cells = (
            torch.from_numpy(x if job.tangents is None else x.imag / _STEP)
            for x in (batch.marginals.leaf, batch.marginals.rules, batch.marginals.cells)
        )
        of_cells = among_all_cells(cells, batch.kept, job.problem.m) if job.wants_cells else None
        return Moments(batch.totals.real, leaf, rules[:, 1:], of_cells)

    def chart(self, job: Job, best: bool) -> tuple[KeptChart, None]:
        batch = _Batch(job, self._kept(job))
        batch.sum(best)
        return KeptChart(job.scores, job.problem, batch.kept, batch.by_kind), None

    def best(self, job: Job) -> Tensor:
        batch = _Batch(job, self._kept(job))
        batch.sum(best=True)
        leaves = np.full((len(batch.kept), job.problem.n), UNALIGNED, np.int64)
        batch.over_pairs(partial(kernel.trace, batch.grammar, batch.by_kind.numpy(), leaves))
        return torch.from_numpy(leaves)


def _allowed(scores: Scores, problem: Problem) -> Iterator[np.ndarray]:
    """For each pair, a mask of its real cells that are not forbidden."""
    assert scores.cells is not None
    for cells, (n, m) in zip(scores.cells, problem.lengths.tolist(), strict=True):
        cells = cells[: n + 1, : n + 1, : m + 1, : m + 1]
        source, target = (~np.tri(size + 1, dtype=bool) for size in (n, m))
        mask = cells if cells.dtype == torch.bool else cells > NEVER
        yield mask.numpy() & source[:, :, None, None] & target


class Masked(Kept):
    """The cells that `cells` leaves, if they are few."""

    def accepts(self, scores: Scores, problem: Problem) -> np.ndarray:
        cells = (problem.lengths * (problem.lengths + 1) // 2).prod(1).numpy()
        return np.array(list(map(np.count_nonzero, _allowed(scores, problem)))) < _SPARSE * cells

    def _slots(self, job: Job) -> int:
        masks = zip(
            _allowed(job.scores, job.problem), self.accepts(job.scores, job.problem), strict=True
        )
        return int(
            max([1, *(mask.sum((2, 3), np.int32).max() for mask, sparse in masks if sparse)])
        )

    def _kept(self, job: Job) -> Tensor:
        fences = job.problem.n + 1
        kept = np.full((len(job.scores.leaf), fences, fences, self._slots(job)), NO_CELL)
        for keys, mask in zip(kept, _allowed(job.scores, job.problem), strict=True):
            s, t, u, v = np.unravel_index(np.flatnonzero(mask), mask.shape)
            span = s * fences + t
            keys[s, t, np.arange(len(span)) - np.searchsorted(span, span)] = key_of(u, v)
        return torch.from_numpy(kept)
