"""The engine's functions as operators, and their derivatives."""

import torch
from torch import Tensor

from itg_torch.chart.autograd import Derivatives
from itg_torch.chart.labelled import beam, engine, reference
from itg_torch.chart.labelled.derivations import COLUMNS
from itg_torch.chart.labelled.scores import Problem
from itg_torch.chart.transforms import Operators


def _like_k_best(flat: Tensor, k: int, problem: Problem) -> Tensor:
    return problem.lengths.new_empty(flat.shape[0], k, problem.decisions, COLUMNS)


def _like_samples(flat: Tensor, uniform: Tensor, problem: Problem) -> Tensor:
    return _like_k_best(flat, uniform.shape[1], problem)


def _like_beam(flat: Tensor, k: int, problem: Problem) -> Tensor:
    return flat.new_empty(beam.shape(flat.shape[0], problem), dtype=torch.bool)


_operators = Operators("labelled_", Problem)
derivatives = Derivatives(_operators, engine, reference.log_partition, reference.pair_bytes)
k_best = _operators.define(engine.k_best, "Tensor flat, SymInt k", _like_k_best)
sample = _operators.define(engine.sample, "Tensor flat, Tensor uniform", _like_samples)
choose_beam = _operators.define(engine.choose_beam, "Tensor flat, SymInt k", _like_beam)
