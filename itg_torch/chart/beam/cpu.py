"""The compiled back end for the cells that a beam keeps, or that a sparse mask leaves."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.beam import inside_outside as kernel
from itg_torch.chart.beam.circuit import BeamChart
from itg_torch.chart.core.canonical.keys import NO_CELL, among_all_cells, kept_scores, key_of
from itg_torch.chart.core.canonical.marginals import flat_marginals, wants_cells
from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.memory import Footprint
from itg_torch.chart.core.method import ChartMethod, Job, Result, Task
from itg_torch.chart.core.scores import NEVER, runs
from itg_torch.chart.core.shift_reduce import UNALIGNED
from itg_torch.chart.core.threads import over_pairs

_STEP = 2.0**-100  # the scale of tangents, whose products must vanish
_SPARSE = 0.03  # the fraction of cells below which a mask is faster here than on the whole chart


def _parts(scores: Scores, kept: Tensor, absent: float) -> list[Tensor]:
    nulls = runs(scores.source_null, absent), runs(scores.target_null, absent)
    cells = kept_scores(scores.cells, kept, scores.leaf, absent)
    return [scores.leaf, *nulls, pad(scores.rules, (1, 0)), cells]


class _Batch:
    """A job's scores as the kernels take them, and the arrays for their results."""

    def __init__(self, job: Job, kept: Tensor) -> None:
        self.job, self.kept = job, kept
        parts = _parts(job.scores, kept, NEVER)
        if job.tangents is not None:
            tangents = _parts(job.tangents, kept, 0.0)
            parts = [torch.complex(x, _STEP * y) for x, y in zip(parts, tangents, strict=True)]
        self.scores = kernel.BeamScores(*(x.contiguous().numpy() for x in (*parts, kept)))
        self.totals = parts[0].new_empty(len(kept))
        self.by_kind = parts[0].new_full((*kept.shape, 3), NEVER)
        self.marginals = kernel.BeamScores._make(
            [*map(np.zeros_like, self.scores[:5]), self.scores.kept]
        )

    def over_pairs(self, run: Callable[[np.ndarray], None]) -> None:
        problem = self.job.problem
        cost = 30.0 * self.kept.shape[3] * problem.lengths[:, 0].numpy() ** 3
        over_pairs(problem, cost, 2 * self.by_kind[:1].nbytes, run)

    def sum(self) -> None:
        """Run the inside pass, and the outside pass if the job needs it."""
        arrays = self.totals.numpy(), self.by_kind.numpy(), self.marginals
        passes = self.job.maximises, self.job.outside
        self.over_pairs(partial(kernel.sum_alignments, self.scores, *passes, *arrays))


class CompiledBeam(ChartMethod):
    """Sums over the cells that a beam keeps."""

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
            tables = 0.5 if job.scores.cells.dtype == torch.bool else 3 + 3 * wants_cells(job)
            numbers += int(tables * problem.cell_count)
        return Footprint(size * 6 * kept, size * numbers)

    def sums(self, job: Job) -> Result:
        batch = _Batch(job, self._kept(job))
        batch.sum()
        if not job.outside:
            return Result([batch.totals])
        leaf, source, target, rules, kept = (
            torch.from_numpy(x if job.tangents is None else x.imag / _STEP)
            for x in batch.marginals[:5]
        )
        cells = among_all_cells(kept, batch.kept, job.problem.m) if wants_cells(job) else None
        marginals = flat_marginals(job, leaf, source, target, rules[:, 1:], cells)
        return Result([batch.totals.real, marginals])

    def chart(self, job: Job) -> tuple[BeamChart, None]:
        batch = _Batch(job, self._kept(job))
        batch.sum()
        return BeamChart(job.scores, job.problem, batch.kept, batch.by_kind), None

    def best(self, job: Job) -> Result:
        batch = _Batch(job, self._kept(job))
        batch.sum()
        leaves = np.full((len(batch.kept), job.problem.n), UNALIGNED, np.int64)
        batch.over_pairs(partial(kernel.trace, batch.scores, batch.by_kind.numpy(), leaves))
        return Result([torch.from_numpy(leaves)])


def _allowed(scores: Scores, problem: Problem) -> Iterator[np.ndarray]:
    """Yield, for each pair, a mask of its real cells that are not forbidden."""
    assert scores.cells is not None
    for cells, (n, m) in zip(scores.cells, problem.lengths.tolist(), strict=True):
        cells = cells[: n + 1, : n + 1, : m + 1, : m + 1]
        source, target = (~np.tri(size + 1, dtype=bool) for size in (n, m))
        mask = cells if cells.dtype == torch.bool else cells > NEVER
        yield mask.numpy() & source[:, :, None, None] & target


class SparseMask(CompiledBeam):
    """Sums over the cells that `cells` allows, for the pairs in which those are few."""

    def accepts(self, job: Job) -> np.ndarray:
        scores, problem = job.scores, job.problem
        cells = (problem.lengths * (problem.lengths + 1) // 2).prod(1).numpy()
        return np.array(list(map(np.count_nonzero, _allowed(scores, problem)))) < _SPARSE * cells

    def _slots(self, job: Job) -> int:
        masks = zip(_allowed(job.scores, job.problem), self.accepts(job), strict=True)
        return int(
            max([1, *(mask.sum((2, 3), np.int32).max() for mask, sparse in masks if sparse)])
        )

    def _kept(self, job: Job) -> Tensor:
        positions = job.problem.n + 1
        kept = np.full((len(job.scores.leaf), positions, positions, self._slots(job)), NO_CELL)
        for keys, mask in zip(kept, _allowed(job.scores, job.problem), strict=True):
            s, t, u, v = np.unravel_index(np.flatnonzero(mask), mask.shape)
            span = s * positions + t
            keys[s, t, np.arange(len(span)) - np.searchsorted(span, span)] = key_of(u, v)
        return torch.from_numpy(kept)
