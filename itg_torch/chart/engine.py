"""Runs a back end on flat float64 scores, without autograd, in a semiring of enough range."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from itg_torch.chart import memory
from itg_torch.chart.dense import cpu, reference, tensor, traceback
from itg_torch.chart.pruned import masked
from itg_torch.chart.scores import NEVER, Problem, Scores, balance
from itg_torch.chart.semirings import Real, Sums, Tropical, Wide, weigh

# Probabilities are trusted while they stay this many nats inside float64's range of 708.
_RANGE = 660.0
_NEGLIGIBLE = 50.0  # nats
_SAMPLED_OPTIONS = 1 << 21  # options in memory at one step of sampling


def _semiring(kind: type[Real], problem: Problem) -> Real:
    if problem.backend != "triton" or kind is Real:
        return kind()
    from itg_torch.chart.dense import triton_products

    return kind(triton_products.product)


def _sums(
    semiring: Real,
    scores: Scores,
    direction: Scores | None,
    problem: Problem,
    outside: bool,
    chart: bool,
) -> Sums:
    weights = weigh(semiring, scores, direction)
    if problem.backend == "cpu":
        return cpu.sums(semiring, weights, problem, outside, chart)
    return tensor.sums(semiring, weights, problem.lengths, outside, chart)


def _ceiling(scores: Scores, lengths: Tensor) -> Tensor:
    """(batch,) a bound on the log of any inside or outside weight under balanced scores.

    An underflow loses at most the least float64 times this much of the total.
    """
    n, m = lengths.double().unbind(1)
    word_sets = (n + m + 1).lgamma() - (n + 1).lgamma() - (m + 1).lgamma()
    per_link = scores.rules.amax(1).clamp(min=0) + math.log(3 + math.sqrt(8))  # Schröder's growth
    if scores.cells is not None:
        per_link = per_link + 2 * scores.cells.flatten(1).amax(1).clamp(min=0)
    return word_sets + torch.minimum(n, m) * per_link


def _in_any_range(
    run: Callable[[Real, Tensor | slice], tuple[Tensor, ...]],
    problem: Problem,
    dual: bool,
    outside: bool,
    cell_tables: int,
) -> list[Tensor]:
    """Run on probabilities, and again in the wide semiring for the pairs where those lost range.

    `run` takes a semiring and rows, and returns whether each is in range, then its results.
    """
    parts = [run(Real(), rows) for rows in memory.chunks(problem, 1 + dual, outside, cell_tables)]
    in_range, *results = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
    lost = (~in_range).nonzero()[:, 0]  # the one point at which the host waits for the device
    if len(lost):
        for some in memory.chunks(problem.rows(lost), 2 + dual, outside, cell_tables):
            _, *redone = run(_semiring(Wide, problem), lost[some])
            for result, rows in zip(results, redone, strict=True):
                result[lost[some]] = rows
    return results


def _is_in_range(log_total: Tensor, ceiling: Tensor) -> Tensor:
    return (ceiling < _RANGE) & (log_total > ceiling - _RANGE)


def _with_nulls(
    marginals: tuple[Tensor, Tensor, Tensor | None],
    whole: float,
    scores: Scores,
    share: Tensor,
    problem: Problem,
) -> Tensor:
    """Flatten marginals of links, rules and cells, or their derivatives, and add those of nulls.

    A word's links and its null add up to `whole`. That difference is only rounding error where
    the null's balanced score and the total's log `share` of its ceiling rule the null out.
    """
    link, rules, cells = marginals
    floor = torch.where(share > NEVER, share - _NEGLIGIBLE, torch.inf)[:, None]
    source, target = (
        torch.where(real & (null > floor), whole - link.sum(axis), 0.0)
        for real, null, axis in zip(problem.words(), scores[1:3], (2, 1), strict=True)
    )
    return Scores(link, source, target, rules, cells).flat()


def _dense_moments(
    flat: Tensor, direction: Tensor | None, problem: Problem, outside: bool
) -> list[Tensor]:
    def run(semiring: Real, rows: Tensor | slice) -> tuple[Tensor, ...]:
        part = problem.rows(rows)
        scores, shift = balance(part.split(flat[rows]))
        tangents = None if direction is None else part.split(direction[rows])
        total, link, rules, cells, _ = _sums(semiring, scores, tangents, part, outside, False)
        log_total = semiring.log(total)
        ceiling = _ceiling(scores, part.lengths)
        results = (_is_in_range(log_total, ceiling), log_total + shift)
        if link is None or rules is None:
            return results
        link = semiring.ratio(link, total[..., None, None])
        rules = semiring.ratio(rules, total[..., None])
        if cells is not None:
            cells = semiring.ratio(cells.flatten(2), total[..., None])
        whole = float(direction is None)
        return *results, _with_nulls((link, rules, cells), whole, scores, log_total - ceiling, part)

    cell_tables = 5 if flat.shape[1] > problem.cells_start else 0
    return _in_any_range(run, problem, direction is not None, outside, cell_tables)


def _by_density(
    flat: Tensor,
    problem: Problem,
    dense: Callable[[Tensor, Problem], list[Tensor]],
    pruned: Callable[[Scores, Problem], list[Tensor]],
) -> list[Tensor]:
    """Give the pairs with most cells masked to the pruned kernel, and the others to a dense one."""
    if problem.backend != "cpu" or flat.shape[1] == problem.cells_start:
        return dense(flat, problem)
    sparse = masked.is_sparse(problem.split(flat), problem)
    if not sparse.any():
        return dense(flat, problem)
    if sparse.all():
        return pruned(problem.split(flat), problem)
    some = pruned(problem.split(flat[sparse]), problem.rows(sparse))
    others = dense(flat[~sparse], problem.rows(~sparse))
    order = (~sparse).int().argsort(stable=True).argsort()
    return [torch.cat(both)[order] for both in zip(some, others, strict=True)]


def _pruned_moments(scores: Scores, problem: Problem) -> list[Tensor]:
    scores, shift = balance(scores)
    log_total, link, rules, cells = masked.marginals(scores, problem)
    share = log_total - _ceiling(scores, problem.lengths)
    return [log_total + shift, _with_nulls((link, rules, cells), 1.0, scores, share, problem)]


def log_partition(flat: Tensor, problem: Problem) -> Tensor:
    """(batch,) log Z."""
    return _by_density(
        flat,
        problem,
        lambda flat, problem: _dense_moments(flat, None, problem, outside=False),
        lambda scores, problem: _pruned_moments(scores, problem)[:1],
    )[0]


def moments(flat: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """Log Z and its gradient, the marginals: (batch,) and (batch, features)."""
    log_z, marginals = _by_density(
        flat,
        problem,
        lambda flat, problem: _dense_moments(flat, None, problem, outside=True),
        _pruned_moments,
    )
    rules = problem.cells_start - 2
    marginals[:, :rules].clamp_(0.0, 1.0)  # rounding can overshoot; only rules occur repeatedly
    marginals[:, rules + 2 :].clamp_(0.0, 1.0)
    return log_z, marginals


def hessian_product(flat: Tensor, direction: Tensor, problem: Problem) -> Tensor:
    """(batch, features) the derivative of the marginals along a direction."""
    direction = torch.where((flat > NEVER) & problem.unpadded(flat), direction, 0.0)
    if not direction.any():  # a compiled graph passes zeros for marginals that it never used
        return direction
    scale = direction.abs().amax(1, keepdim=True).clamp(min=1e-300)
    return _dense_moments(flat, direction / scale, problem, outside=True)[1] * scale


def k_best(flat: Tensor, k: int, problem: Problem) -> Tensor:
    """(k, batch, n) each source word's partner in the k best alignments."""

    def compiled(flat: Tensor, problem: Problem) -> list[Tensor]:
        chunks = memory.chunks(problem, 1, False, int(flat.shape[1] > problem.cells_start))
        return [torch.cat([cpu.best(problem.split(flat[r]), problem.rows(r)) for r in chunks])]

    if problem.backend == "cpu" and k == 1:
        return _by_density(flat, problem, compiled, lambda *pair: [masked.best(*pair)])[0][None]
    found = []
    for rows in memory.chunks(problem, 1, False, 4):
        part = problem.rows(rows)
        scores = problem.split(flat[rows])
        if problem.backend == "reference":
            chart = reference.inside(reference.Max(), scores, part.lengths)[1]
        else:
            chart = _chart(_sums(_semiring(Tropical, problem), scores, None, part, False, True))
        found.append(traceback.k_best(chart[0], scores, part.lengths, k))
    return torch.cat(found, 1)


def _chart(sums: Sums) -> Tensor:
    assert sums.chart is not None
    return sums.chart


def sample(flat: Tensor, uniform: Tensor, problem: Problem) -> Tensor:
    """(samples, batch, n) partners, from (samples, batch, decisions) uniform noise."""

    def run(semiring: Real, rows: Tensor | slice) -> tuple[Tensor, ...]:
        part = problem.rows(rows)
        scores, _ = balance(part.split(flat[rows]))
        if problem.backend == "reference":
            log_total, chart = (
                x[0] for x in reference.inside(reference.Log(), scores, part.lengths)
            )
        else:
            sums = _sums(semiring, scores, None, part, False, True)
            log_total, chart = semiring.log(sums.total), semiring.log(_chart(sums))
        step = max(1, _SAMPLED_OPTIONS // max(2 * scores.link.numel(), 1))
        groups = uniform[:, rows].split(step)
        drawn = torch.cat([traceback.sample(chart, scores, part.lengths, u) for u in groups])
        return _is_in_range(log_total, _ceiling(scores, part.lengths)), drawn.transpose(0, 1)

    return _in_any_range(run, problem, False, False, 8)[0].transpose(0, 1).contiguous()
