"""The pruned chart, for the pairs of a batch whose `cells` mask leaves few cells."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart.pruned import forest
from itg_torch.chart.pruned.forest import Forest, Grammar, Strips
from itg_torch.chart.scores import NEVER, Problem, Scores, runs
from itg_torch.chart.shift_reduce import UNALIGNED
from itg_torch.jit.decorators import helper, int64
from itg_torch.runtime.signals import interruptible
from itg_torch.runtime.threads import map_all

_SPARSE = 0.03  # the share of cells below which the pruned kernel is the faster
_UNLIMITED = 1 << 56


def is_sparse(scores: Scores, problem: Problem) -> Tensor:
    """(batch,) whether a pair's masks leave so few cells that the pruned kernel should take it."""
    if scores.cells is None:
        return torch.zeros(len(scores.link), dtype=torch.bool)
    cells = (problem.lengths * (problem.lengths + 1) // 2).prod(1)
    masked = (scores.cells == NEVER).flatten(1).count_nonzero(1)
    return cells - masked < _SPARSE * cells


@helper
def _grow(work: Forest, grammar: Grammar) -> bool:
    n, m = grammar.link.shape
    return forest.grow(work, grammar, Strips(np.zeros((n + 1, m + 1)), np.inf), int64(_UNLIMITED))


@interruptible
def _marginals(grammar: Grammar, links: np.ndarray, rules: np.ndarray, cells: np.ndarray) -> float:
    work = forest.new_forest()
    return forest.marginals(work, grammar, links, rules, cells) if _grow(work, grammar) else NEVER


@interruptible
def _best(grammar: Grammar, partner: np.ndarray) -> None:
    work = forest.new_forest()
    if _grow(work, grammar):
        forest.best_alignment(work, grammar, partner)


def _for_each_pair(scores: Scores, problem: Problem, run: Callable[[int, Grammar], None]) -> None:
    assert scores.cells is not None
    link, cells = scores.link.numpy(), scores.cells.numpy()
    source, target = runs(scores.source_null).numpy(), runs(scores.target_null).numpy()

    def one(pair: int) -> None:
        n, m = problem.lengths[pair].tolist()
        straight, inverted = scores.rules[pair].tolist()
        links = np.ascontiguousarray(link[pair, :n, :m])
        run(pair, Grammar(links, source[pair], target[pair], straight, inverted, cells[pair]))

    map_all(one, range(len(link)), torch.get_num_threads())


def marginals(scores: Scores, problem: Problem) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Log Z and the marginals of links, rules and cells."""
    assert scores.cells is not None
    log_z = scores.link.new_zeros(len(scores.link))
    link, rules, cells = (x.new_zeros(x.shape) for x in (scores.link, scores.rules, scores.cells))
    totals, *tables = (x.numpy() for x in (log_z, link, rules, cells))

    def run(pair: int, grammar: Grammar) -> None:
        totals[pair] = _marginals(grammar, *(table[pair] for table in tables))

    _for_each_pair(scores, problem, run)
    return log_z, link, rules, cells


def best(scores: Scores, problem: Problem) -> Tensor:
    """(batch, n) each source word's partner in the best alignment."""
    partners = np.full((len(scores.link), problem.n), UNALIGNED, np.int64)
    _for_each_pair(scores, problem, lambda pair, grammar: _best(grammar, partners[pair]))
    return torch.from_numpy(partners)
