"""Turning a chart's tables of marginals into the gradient of the flat scores."""

import torch
from torch import Tensor

from itg_torch.chart.core.method import Job
from itg_torch.chart.core.scores import flatten_parts


def wants_cells(job: Job) -> bool:
    """Tell whether the cells are among the flat scores, and so need marginals."""
    return job.outside and job.scores.cells is not None and job.problem.cells is None


def _by_unaligned_word(of_runs: Tensor, is_real: Tensor) -> Tensor:
    """Sum (batch, s, t) marginals over the runs that hold each of the (batch, n) real words.

    A null's marginal is also 1 less those of the word's links, but a small one would round to 0.
    """
    return torch.where(is_real, of_runs.cumsum(1)[:, :-1].triu(1).cumsum(2)[:, :, -1], 0.0)


def flat_marginals(
    job: Job,
    leaf: Tensor,
    source_runs: Tensor,
    target_runs: Tensor,
    rules: Tensor,
    cells: Tensor | None = None,
) -> Tensor:
    """Join marginals, or their tangents, into (batch, features)."""
    source, target = map(_by_unaligned_word, (source_runs, target_runs), job.problem.words())
    if cells is not None and job.tangents is None:
        cells = cells.clamp_(0.0, 1.0)  # rounding can overshoot
    return flatten_parts((leaf, source, target, rules, cells))
