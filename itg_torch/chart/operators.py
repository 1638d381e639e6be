"""The engine's functions as operators. Each takes a `Problem` last, field by field."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from itg_torch.chart import engine, transforms
from itg_torch.chart.scores import Problem

_PROBLEM = (
    "Tensor lengths, Tensor? cells, Tensor? kept, SymInt n, SymInt m, SymInt p, SymInt q,"
    " SymInt window, str backend, SymInt max_memory, bool penalised"
)
_FIELDS = len(Problem._fields)


def _define(run: Callable[..., Any], takes: str, gives: str, fake: Callable[..., Any]) -> Any:
    def by_fields(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *values: function(*values[:-_FIELDS], Problem(*values[-_FIELDS:]))

    signature = f"({takes}, {_PROBLEM}) -> {gives}"
    return transforms.define(run.__name__, signature, by_fields(run), by_fields(fake))


def _like_log_partition(flat: Tensor, problem: Problem) -> Tensor:
    return flat.new_empty(flat.shape[0])


def _like_moments(flat: Tensor, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    methods = torch.empty(flat.shape[0], dtype=torch.uint8, device="cpu")
    return flat.new_empty(flat.shape[0]), flat.new_empty(flat.shape), methods


def _like_product(flat: Tensor, direction: Tensor, methods: Tensor, problem: Problem) -> Tensor:
    return flat.new_empty(flat.shape)


def _like_k_best(flat: Tensor, k: int, problem: Problem) -> Tensor:
    return problem.lengths.new_empty(flat.shape[0], k, problem.n)


def _like_samples(flat: Tensor, uniform: Tensor, problem: Problem) -> Tensor:
    return _like_k_best(flat, uniform.shape[1], problem)


def _like_trees(leaves: Tensor, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    batch, paths, n = leaves.shape
    linked = leaves.new_empty(batch, paths, n + problem.m, dtype=torch.bool)
    return leaves.new_empty(batch, paths, 2 * n, 5), linked, linked.new_empty(batch, paths)


def _like_beam(flat: Tensor, k: int, problem: Problem) -> Tensor:
    return problem.lengths.new_empty(flat.shape[0], problem.n + 1, problem.n + 1, k)


def _like_wider_beam(leaves: Tensor, problem: Problem) -> Tensor:
    assert problem.kept is not None
    return _like_beam(leaves, problem.kept.shape[3] + 1, problem)


_THREE = "(Tensor, Tensor, Tensor)"
log_partition = _define(engine.log_partition, "Tensor flat", "Tensor", _like_log_partition)
moments = _define(engine.moments, "Tensor flat", _THREE, _like_moments)
hessian_product = _define(
    engine.hessian_product, "Tensor flat, Tensor direction, Tensor methods", "Tensor", _like_product
)
k_best = _define(engine.k_best, "Tensor flat, SymInt k", "Tensor", _like_k_best)
sample = _define(engine.sample, "Tensor flat, Tensor uniform", "Tensor", _like_samples)
trees = _define(engine.trees, "Tensor leaves", _THREE, _like_trees)
choose_beam = _define(engine.choose_beam, "Tensor flat, SymInt k", "Tensor", _like_beam)
with_alignment = _define(engine.with_alignment, "Tensor leaves", "Tensor", _like_wider_beam)
