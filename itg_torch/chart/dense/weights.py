"""What the whole chart's back ends take and return, as numbers of a semiring."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.scores import NEVER, as_scores, runs
from itg_torch.chart.core.semirings import Real


class ChartWeights(NamedTuple):
    """The scores, encoded as numbers of a semiring."""

    leaf: Tensor  # (components, batch, n, m, P, Q)
    source_runs: Tensor  # (components, batch, n + 1, n + 1)
    target_runs: Tensor  # (components, batch, m + 1, m + 1)
    rules: Tensor  # (components, batch, 2)
    cells: Tensor | None  # (components, batch, n + 1, n + 1, m + 1, m + 1)


class Wanted(NamedTuple):
    """Which of the `Sums` a back end is to compute, besides the total."""

    outside: bool = False
    cells: bool = False
    chart: bool = False
    span_sums: bool = False


class Sums(NamedTuple):
    """What a back end returns. Marginals are not yet divided by the total."""

    total: Tensor  # (components, batch)
    leaf_marginals: Tensor | None
    source_run_marginals: Tensor | None
    target_run_marginals: Tensor | None
    rule_marginals: Tensor | None
    cell_marginals: Tensor | None
    # (components, batch, n + 1, n + 1, m + 1, m + 1, 3): X, then B + C and A + C times their rule
    chart: Tensor | None
    # (components, batch, n + 1, n + 1, 2): each source span's inside and outside weights, summed
    span_sums: Tensor | None


def weigh(
    semiring: Real, scores: Scores, tangents: Scores | None, problem: Problem
) -> ChartWeights:
    """Encode scores, with their tangents if there are any."""

    def parts(of: Scores, backwards: float) -> list[Tensor]:
        return [of.leaf, runs(of.source_null, backwards), runs(of.target_null, backwards), of.rules]

    directions: Sequence[Tensor | None] = [None] * 4 if tangents is None else parts(tangents, 0.0)
    leaf, source, target, rules = map(semiring.encode, parts(scores, NEVER), directions)
    cells = scores.cells
    if cells is not None and cells.dtype == torch.bool:
        cells = semiring.encode_mask(cells, leaf)
    elif cells is not None:
        cells = as_scores(cells, leaf.dtype).masked_fill_(~problem.real_cells(), 0.0)
        direction = None if tangents is None else tangents.cells
        if tangents is not None and direction is None:
            direction = leaf.new_zeros(())
        cells = semiring.encode(cells, direction)
    return ChartWeights(leaf, source, target, rules, cells)
