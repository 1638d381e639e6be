"""The whole chart's compiled back end: hands each pair, at its own length, to a kernel."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart.core import vector_semirings
from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.semirings import Real, Tropical, tag_of
from itg_torch.chart.core.shift_reduce import UNALIGNED
from itg_torch.chart.core.threads import over_pairs, work_space
from itg_torch.chart.dense import inside_outside, layout, viterbi
from itg_torch.chart.dense.weights import ChartWeights, Sums, Wanted, weigh


def _for_kernel(number: Tensor | None) -> Tensor | None:
    """Move the components last, and repeat each float32 so that every value fills eight bytes."""
    if number is None:
        return None
    components_last = number.movedim(0, -1)[..., None]
    return components_last.expand(
        *components_last.shape[:-1], 8 // number.element_size()
    ).contiguous()


def _table(array: Tensor | None) -> layout.Table:
    if array is None:
        return layout.Table(0, (0, 0, 0, 0, 0, 0))
    strides = [array.element_size() * stride for stride in array.stride()[:-2]]
    a, b, c, d, e, f = (*strides, 0, 0, 0, 0, 0)[:6]
    return layout.Table(array.data_ptr(), (a, b, c, d, e, f))


def work_bytes(problem: Problem, components: int, outside: bool) -> int:
    n, m = problem.lengths.numpy().T
    return int(layout.work_bytes(n, m, problem.p, problem.q, components, outside).max(initial=1))


def _run(
    kernel: Callable[..., None],
    arrays: list[Tensor | None],
    problem: Problem,
    size: int,
    *more: np.ndarray,
) -> None:
    def call(jobs: np.ndarray) -> None:
        # The tables hold addresses. As this closure holds the arrays, they outlive every worker.
        tables = layout.Tables(*map(_table, arrays))
        kernel(tables, (problem.p, problem.q), *more, work_space(size), jobs)

    over_pairs(problem, problem.lengths.numpy().prod(1, float) ** 3, size, call)


def sums(semiring: Real, weights: ChartWeights, problem: Problem, wanted: Wanted) -> Sums:
    """Compute what `tensor.sums` does, with a kernel."""
    components, batch, n, m, p, q = weights.leaf.shape
    cells = (n + 1, n + 1, m + 1, m + 1)

    def zeros(is_wanted: bool, *shape: int) -> Tensor | None:
        return _for_kernel(semiring.zeros(weights.leaf, batch, *shape)) if is_wanted else None

    outputs = (
        zeros(True),
        zeros(wanted.outside, n, m, p, q),
        zeros(wanted.outside, n + 1, n + 1),
        zeros(wanted.outside, m + 1, m + 1),
        zeros(wanted.outside, 2),
        zeros(wanted.cells, *cells),
        zeros(wanted.chart, *cells, 3),
        zeros(wanted.span_sums, n + 1, n + 1, 2),
    )
    kernel = partial(inside_outside.sum_alignments, tag_of(semiring, weights.leaf))
    arrays = [*map(_for_kernel, weights), *outputs]
    _run(kernel, arrays, problem, work_bytes(problem, components, wanted.outside))
    return Sums._make(None if out is None else out[..., 0].movedim(-1, 0) for out in outputs)


def best(scores: Scores, problem: Problem) -> Tensor:
    """Find (batch, n) the leaves of the best alignments."""
    leaves = np.full((len(scores.leaf), problem.n), UNALIGNED, np.int64)
    weights = map(_for_kernel, weigh(Tropical(), scores, None, problem))
    arrays = [*weights, scores.leaf.new_empty(len(leaves), 1, 1), *[None] * 7]
    kernel = partial(viterbi.best_alignments, vector_semirings.Tropical())
    _run(kernel, arrays, problem, work_bytes(problem, 1, False), leaves)
    return torch.from_numpy(leaves)
