"""Runs a chart with labels on flat scores, without autograd.

Each pair goes to the first method under which it stays in range: the kernels, tensors of plain
probabilities, or tensors with an exponent for each number. A batch is cut if it outgrows the
memory, as the size of a pruned forest is known only once it is built.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart import host, traceback
from itg_torch.chart.labelled import beam, cpu, passes, tensor
from itg_torch.chart.labelled.derivations import COLUMNS
from itg_torch.chart.labelled.passes import Traceback
from itg_torch.chart.labelled.scores import Problem, balance, ceiling
from itg_torch.chart.scores import NEVER
from itg_torch.chart.semirings import Real, Tropical, Wide
from itg_torch.runtime.errors import OverBudgetError

_SAMPLED_OPTIONS = 1 << 22  # in memory at one step of sampling
_WIDER = 4  # the factor on a beam that holds no derivation
# From a problem and tensors with a row for each pair: results, and which pairs are trusted.
Method = Callable[..., tuple[Sequence[Tensor], Tensor | None]]


def _solve(methods: Sequence[Method], problem: Problem, *tensors: Tensor) -> list[Tensor]:
    batch = len(problem.lengths)
    try:
        results, trusted = methods[0](problem, *tensors)
    except OverBudgetError as error:
        if batch == 1:
            raise
        step = math.ceil(batch / max(2, math.ceil(error.excess)))
    else:
        pairs = np.zeros(0) if trusted is None else np.flatnonzero(~host.read(trusted))
        if len(pairs):
            rows = host.send(pairs, problem.lengths.device)
            again = _solve(methods[1:], problem.rows(rows), *(x[rows] for x in tensors))
            for result, better in zip(results, again, strict=True):
                result[rows] = better
        return list(results)
    parts = [
        _solve(methods, problem.rows(some), *(x[some] for x in tensors))
        for some in (slice(first, first + step) for first in range(0, batch, step))
    ]
    return [torch.cat(part) for part in zip(*parts, strict=True)]


def _balanced(flat: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    scores, shift = balance(problem.split(flat), problem)
    return scores.flat(), shift


def _least(dtype: torch.dtype) -> float:
    """The log of the least number beside which all that underflows is lost in rounding."""
    limits = torch.finfo(dtype)
    return math.log(limits.tiny / limits.eps) + 10


def _compiled(outside: bool, problem: Problem, flat: Tensor) -> tuple[list[Tensor], Tensor]:
    safe = ceiling(problem, torch.float64) + _least(torch.float64)
    log_z, marginals, trusted = cpu.moments(flat.double(), problem, safe, outside)
    return [x.to(flat.dtype) for x in (log_z, marginals)[: 1 + outside]], trusted


def _on_tensors(
    semiring: Real, outside: bool, problem: Problem, flat: Tensor, direction: Tensor | None = None
) -> tuple[list[Tensor], Tensor | None]:
    """What underflows is later multiplied by two inside weights and an outside weight at most."""
    chart = tensor.Chart(semiring, flat, direction, problem)
    results = [semiring.log(chart.passes.total)]
    largest = ceiling(problem, flat.dtype)
    is_finite = results[0].isfinite()
    if outside:
        marginals, found = chart.marginals()
        results.append(marginals)
        largest = torch.minimum(largest, found)
        is_finite &= marginals.sum(1).isfinite()
    if isinstance(semiring, Wide):
        return results, None
    return results, is_finite & (results[0] > largest + _least(flat.dtype))


def _sums(flat: Tensor, problem: Problem, outside: bool, *direction: Tensor) -> list[Tensor]:
    """Log Z, and with `outside` the marginals or their tangents."""
    if not len(flat):
        return [flat.new_empty(0), torch.empty_like(flat)]
    methods: list[Method] = [partial(_on_tensors, kind(), outside) for kind in (Real, Wide)]
    if problem.backend == "cpu" and not (direction or problem.has_arcs):
        methods[0] = partial(_compiled, outside)
    flat, shift = _balanced(flat, problem)
    log_z, *rest = _solve(methods, problem, flat, *direction)
    return [log_z + shift, *rest]


def log_partition(flat: Tensor, problem: Problem) -> Tensor:
    """(batch,) log Z."""
    return _sums(flat, problem, False)[0]


def moments(flat: Tensor, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """(batch,) log Z, (batch, features) its gradient, and nothing to note of the methods."""
    log_z, marginals = _sums(flat, problem, True)
    marginals[:, : problem.word_features].clamp_(max=1.0)  # rounding can overshoot
    return log_z, marginals, torch.zeros(len(flat), dtype=torch.uint8, device="cpu")


def hessian_product(flat: Tensor, direction: Tensor, methods: Tensor, problem: Problem) -> Tensor:
    """(batch, features) the derivative of the marginals along a direction."""
    direction = torch.where(flat > NEVER, direction, 0.0)
    scale = direction.abs().amax(1, keepdim=True).clamp(min=torch.finfo(flat.dtype).tiny)
    return _sums(flat, problem, True, direction / scale)[1] * scale


def _traceback(semiring: Real, flat: Tensor, problem: Problem) -> Traceback:
    chart = tensor.Chart(semiring, flat, None, problem).passes
    assert isinstance(chart, passes.Chart)
    return Traceback(chart, problem.lengths, problem.decisions)


def _paths(
    methods: Sequence[Method], flat: Tensor, paths: int, problem: Problem, *rest: Tensor
) -> Tensor:
    shape = len(flat), paths, problem.decisions, COLUMNS
    if not len(flat) * paths:
        return problem.lengths.new_empty(shape)
    return _solve(methods, problem, _balanced(flat, problem)[0], *rest)[0].contiguous().view(shape)


def k_best(flat: Tensor, k: int, problem: Problem) -> Tensor:
    """(batch, k, nodes, columns) the k best derivations."""

    def compiled(part: Problem, scores: Tensor) -> tuple[list[Tensor], Tensor]:
        nodes, trusted = cpu.best(scores.double(), part, _least(torch.float64))
        return [nodes.flatten(2)], trusted

    def on_tensors(part: Problem, scores: Tensor) -> tuple[list[Tensor], None]:
        return [traceback.k_best(_traceback(Tropical(), scores, part), k).transpose(0, 1)], None

    is_compiled = problem.backend == "cpu" and k == 1
    return _paths([compiled, on_tensors] if is_compiled else [on_tensors], flat, k, problem)


def sample(flat: Tensor, uniform: Tensor, problem: Problem) -> Tensor:
    """(batch, samples, nodes, columns), from (batch, samples, decisions) uniform noise."""

    def on_tensors(part: Problem, scores: Tensor, noise: Tensor) -> tuple[list[Tensor], None]:
        chart = _traceback(Wide(), scores, part)
        groups = noise.transpose(0, 1).split(
            max(1, _SAMPLED_OPTIONS // chart.options // len(noise))
        )
        return [torch.cat([traceback.sample(chart, x) for x in groups]).transpose(0, 1)], None

    return _paths([on_tensors], flat, uniform.shape[1], problem, uniform)


def choose_beam(flat: Tensor, k: int, problem: Problem) -> Tensor:
    """As `Problem.kept`. It is widened for a pair in which it would hold no derivation."""

    def at_width(width: int, part: Problem, scores: Tensor) -> tuple[list[Tensor], Tensor | None]:
        kept = beam.choose(balance(part.split(scores), part)[0], part, width)
        if width >= kept.shape[2]:
            return [kept.fill_(True)], None
        return [kept], log_partition(scores, part._replace(kept=kept)) > NEVER

    if not len(flat) * problem.n * problem.m:
        return flat.new_ones(beam.shape(len(flat), problem), dtype=torch.bool)
    rounds = math.ceil(math.log(problem.m**2, _WIDER)) + 2
    return _solve([partial(at_width, k * _WIDER**i) for i in range(rounds)], problem, flat)[0]
