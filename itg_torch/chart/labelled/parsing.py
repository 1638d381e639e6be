"""A pair's forest in Wu's form, under brackets and tic-tac-toe pruning, and parsing it on a CPU."""

from typing import Any, NamedTuple

import numpy as np

from itg_torch.chart.labelled import derivations, heads, nonterminals
from itg_torch.chart.labelled.derivations import Derivations
from itg_torch.chart.labelled.heads import Heads
from itg_torch.chart.pruned.guided_kernel import IN_TREE
from itg_torch.chart.shift_reduce import LEAF

_MAX_EDGES = 1 << 25


class Labelled(NamedTuple):
    """A forest with its weights: `nonterminals.Rules`, or `heads.Rules` with their heads."""

    forest: Derivations
    rules: Any
    heads: Heads | None = None


def forest_of(
    source_limits: np.ndarray, target_limits: np.ndarray, odds: np.ndarray, beam: float, length: int
) -> Derivations | None:
    """The forest, or None if the pair has more compatible cells than `length` words a side have.

    Args:
        source_limits: (n, 2) from `formats.brackets.limits`.
        target_limits: (m, 2).
        odds: (n, m) for pruning: each link's weight over that of null.
        beam: of tic-tac-toe pruning; 0 prunes nothing.
        length: the limit.
    """
    source, target = map(derivations.compatible_spans, (source_limits, target_limits))
    if (len(source) - 1) * (len(target) - 1) > (length * (length + 1) // 2) ** 2:
        return None
    keep = derivations.kept_cells(source, target, odds, beam)
    forest = derivations.build(source, target, keep, _MAX_EDGES)
    reaches_root = forest.cell[-1].tolist() == [0, len(odds), 0, odds.shape[1]]
    return forest if reaches_root and len(forest.edge) <= _MAX_EDGES else None


def expect(problem: Labelled, hooks: bool = True) -> tuple[float, Any]:
    """Log Z, and the expected count of every rule, in the rules' shape."""
    gradients = problem.rules._make(map(np.zeros_like, problem.rules))
    if problem.heads is None:
        log_z = nonterminals.expect(problem.forest, problem.rules, gradients)
    else:
        log_z = heads.expect(problem.forest, problem.heads, problem.rules, hooks, gradients)
    return log_z, gradients._make(map(np.multiply, gradients, problem.rules))


def best_tree(problem: Labelled) -> np.ndarray:
    """(nodes, 6) in post-order: rule, s, t, u, v, and the nonterminal or the head child."""
    nodes = np.empty((2 * problem.forest.cell[-1].sum(), 6), np.int64)
    if problem.heads is None:
        count = nonterminals.best_tree(problem.forest, problem.rules, nodes)
    else:
        count = heads.best_tree(problem.forest, problem.heads, problem.rules, nodes)
    return nodes[:count][::-1]


def mark_leaves(nodes: np.ndarray, shape: np.ndarray, marks: np.ndarray) -> None:
    """Make a derivation's links the only marks of its pair."""
    first, n, m = shape
    rule, s, t, u, v, _ = nodes.T
    marks[first : first + n * m] = 0
    marks[(first + s * m + u)[(rule == LEAF) & (t > s) & (v > u)]] = IN_TREE
