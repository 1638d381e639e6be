"""Comparing two distributions over the same pairs, whose charts may differ."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart import operators
from itg_torch.chart.pruned.keys import NO_CELL
from itg_torch.chart.scores import NEVER, Problem, cell_scores


def broadcast(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether two shapes do."""
    axes = range(-min(len(first), len(second)), 0)
    return all(first[i] == second[i] or first[i] == 1 or second[i] == 1 for i in axes)


def resized(flat: Tensor, problem: Problem, like: Problem) -> Tensor:
    """With the other problem's sizes of leaves: those that it adds are forbidden."""
    if (problem.p, problem.q) == (like.p, like.q):
        return flat
    scores = problem.split(flat)
    leaf = pad(scores.leaf, (0, like.q - problem.q, 0, like.p - problem.p), value=NEVER)
    return scores._replace(leaf=leaf).flat()


def expected_score(marginals: Tensor, flat: Tensor) -> Tensor:
    """(batch,) of some `flat` scores. A feature that never occurs adds 0, even at -inf."""
    marginals = marginals[:, : flat.shape[1]]
    forbidden = flat == NEVER
    total = (marginals * flat.masked_fill(forbidden, 0.0)).sum(1)
    return total.masked_fill((forbidden & (marginals > 0)).any(1), NEVER)


def counting(flat: Tensor) -> Tensor:
    """Scores under which all that is not forbidden weighs 1."""
    return torch.zeros_like(flat).masked_fill(flat == NEVER, NEVER)


def is_fewer(log_part: Tensor, log_whole: Tensor, words: int) -> Tensor:
    """Whether one count is below another by more than rounding."""
    rounding = 16 * torch.finfo(log_whole.dtype).eps * (words + log_whole.abs())
    return log_part < log_whole - rounding


def log_count(flat: Tensor, problem: Problem) -> Tensor:
    """(batch,) of the alignments that are not forbidden."""
    if problem.cells is not None and problem.cells.dtype != torch.bool:
        problem = problem._replace(cells=cell_scores(problem.cells, flat.dtype) != NEVER)
    return operators.derivatives.log_partition(counting(flat), problem)


def reaches_outside(flat: Tensor, problem: Problem, other: Problem) -> Tensor:
    """(batch,) whether the other's window or beam leaves out some alignment, as counting shows."""
    if other.kept is None and (not other.window or 0 < problem.window <= other.window):
        return flat.new_zeros(flat.shape[0], dtype=torch.bool)
    if (problem.window and other.kept is not None) or (other.window and problem.kept is not None):
        raise ValueError(
            "a distribution with a window cannot be compared with one that has a beam. Give both a"
            " window, or give the second neither."
        )
    kept = other.kept
    if kept is not None and problem.kept is not None:
        shared = (kept[..., None] == problem.kept[..., None, :]).any(4)
        kept = kept.masked_fill(~shared, NO_CELL).sort(3).values
    both = problem._replace(kept=kept, window=other.window, p=other.p, q=other.q)
    part = log_count(resized(flat, problem, both), both)
    return is_fewer(part, log_count(flat, problem), problem.n + problem.m)
