"""The engine's functions as operators, and their derivatives."""

import torch
from torch import Tensor

from itg_torch.chart import circuit, engine
from itg_torch.chart.autograd import Derivatives
from itg_torch.chart.dense import reference
from itg_torch.chart.scores import Problem
from itg_torch.chart.transforms import Operators


def _reference(flat: Tensor, problem: Problem) -> Tensor:
    scores = problem.scores(torch.where(problem.unpadded(flat), flat, 0.0))
    build = engine.circuit_for(problem, scores.cells is not None)
    if build is None:
        return reference.log_partition(scores, problem)
    return circuit.log_partition(build(problem), scores)


def _reference_bytes(flat: Tensor, problem: Problem, outside: bool) -> int:
    build = engine.circuit_for(problem, problem.scores(flat).cells is not None)
    if build is None:
        return reference.pair_bytes(problem.n, problem.m, outside)
    return circuit.reference_bytes(build(problem), outside)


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


_operators = Operators("", Problem)
derivatives = Derivatives(_operators, engine, _reference, _reference_bytes)
k_best = _operators.define(engine.k_best, "Tensor flat, SymInt k", _like_k_best)
sample = _operators.define(engine.sample, "Tensor flat, Tensor uniform", _like_samples)
trees = _operators.define(engine.trees, "Tensor leaves", _like_trees, results=3)
choose_beam = _operators.define(engine.choose_beam, "Tensor flat, SymInt k", _like_beam)
with_alignment = _operators.define(engine.with_alignment, "Tensor leaves", _like_wider_beam)
