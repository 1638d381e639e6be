"""The compiled back end: kernels build and parse each pair's forest, on PyTorch's threads."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart.core import memory
from itg_torch.chart.core.method import Result
from itg_torch.chart.core.shift_reduce import COLUMNS, LABEL, NO_NODE
from itg_torch.chart.core.threads import over_pairs
from itg_torch.chart.labelled import derivations, heads, nonterminals
from itg_torch.chart.labelled.derivations import Derivations, Rules
from itg_torch.chart.labelled.heads import Heads
from itg_torch.chart.labelled.scores import Problem, Scores
from itg_torch.jit.hash_table import ABSENT

_EDGE_BYTES = 36  # while its buffer grows
_TABLE_BYTES = 5  # for each source span with each target span
_LEAST_SCORE = -200.0  # a few weights that are this low still have a product


class Pair(NamedTuple):
    """One pair's forest and weights, as the kernels take them."""

    forest: Derivations
    rules: Rules
    heads: Heads | None
    labels: np.ndarray  # those of the scores that the rules have


class Batch:
    """Converts a batch of balanced scores to a `Pair` at a time."""

    def __init__(self, flat: Tensor, problem: Problem) -> None:
        self.problem = problem
        self._weights = _arrays(problem.split(flat.exp()))
        self._allowed = _arrays(problem.split(flat > -torch.inf))
        if problem.has_heads:
            self._head_of_leaf = problem.head_of_leaf().numpy()
            self._word, self._group = (
                problem.word_of_head().numpy(),
                problem.group_of_head().numpy(),
            )

    def _forest(self, number: int, n: int, m: int) -> Derivations | None:
        problem = self.problem
        allowed = self._allowed.source_spans[number], self._allowed.target_spans[number]
        if not (n + m and allowed[0][0, n] and allowed[1][0, m]):
            return None
        positions = problem.source_positions, problem.target_positions
        source, target = map(
            derivations.listed_spans, map(np.ascontiguousarray, allowed), positions
        )
        memory.require(_TABLE_BYTES * len(source.bounds) * len(target.bounds), problem)
        if problem.odds is not None:
            odds = problem.odds[number, :n, :m].contiguous().numpy()
            keep = derivations.within_beam(source.bounds, target.bounds, odds, problem.threshold)
        elif problem.kept is not None:
            keep = derivations.among(source.bounds, target.bounds, problem.kept[number].numpy())
        else:
            inner = np.maximum(np.diff(source.splits_end) - 2, 0)  # with words in both parts
            memory.require(_EDGE_BYTES * 2 * int(inner.sum()) * len(target.splits), problem)
            keep = np.ones((len(source.bounds), len(target.bounds)), np.bool_)
        forest = derivations.build(source, target, keep, memory.budget(problem) // _EDGE_BYTES)
        memory.require(_EDGE_BYTES * len(forest.edge), problem)
        return forest if forest.cell[-1:].tolist() == [[0, n, 0, m]] else None

    def _heads(self, number: int) -> tuple[Heads, np.ndarray]:
        """List the heads that have a leaf, and ε. Also returns their numbers among the scores."""
        is_used = np.zeros(self.problem.labels, np.bool_)
        is_used[self._head_of_leaf[self._allowed.leaf[number, ..., 0]]] = True
        is_used[-1] = True
        labels = np.flatnonzero(is_used)
        of_leaf = np.where(is_used, is_used.cumsum() - 1, ABSENT)[self._head_of_leaf]
        first = np.searchsorted(self._word[labels], np.arange(self.problem.n + 1))
        return Heads(first, of_leaf, self._group[labels]), labels

    def pair(self, number: int, n: int, m: int) -> Pair | None:
        """Build a pair's forest.

        Returns None if it has no words, or its spans allow no derivation.
        """
        forest = self._forest(number, n, m)
        if forest is None:
            return None
        leaf, binary, root, source_spans, target_spans = (x[number] for x in self._weights[:5])
        s, t, u, v = forest.cell.T
        node = source_spans[s, t] * target_spans[u, v]
        table, labels = None, np.arange(len(root))
        if self.problem.has_heads:
            table, labels = self._heads(number)
            binary = np.ascontiguousarray(binary[labels].transpose(1, 2, 3, 0))
        items = len(node) * len(labels) * (12 if self.problem.has_heads else 2)
        memory.require(8 * items + forest.edge.nbytes, self.problem)
        return Pair(forest, Rules(leaf, binary, root[labels], node), table, labels)

    def each(self, work: Callable[[int, Pair], None]) -> None:
        def run(jobs: np.ndarray) -> None:
            for number, n, m in jobs.tolist():
                if pair := self.pair(number, n, m):
                    work(number, pair)

        cost = 10.0 * self.problem.lengths.numpy().prod(1) ** 3
        over_pairs(self.problem, cost, 1, run)


def _arrays(scores: Scores) -> Any:
    return Scores._make(None if part is None else part.numpy() for part in scores)


def expect(pair: Pair, enough: float, hooks: bool = True) -> tuple[float, float, Rules]:
    """Run `nonterminals.expect` or `heads.expect`, and return its results with the outside
    weights.
    """
    outside = Rules._make(map(np.zeros_like, pair.rules))
    if pair.heads is None:
        log_z, largest = nonterminals.expect(pair.forest, pair.rules, enough, outside)
    else:
        log_z, largest = heads.expect(pair.forest, pair.heads, pair.rules, enough, hooks, outside)
    return log_z, largest, outside


def _totals(problem: Problem) -> np.ndarray:
    """Return the log Z of pairs that have no forest: 0 if they have no words, and else -inf."""
    return np.where(problem.lengths.numpy().any(1), -np.inf, 0.0)


def moments(flat: Tensor, problem: Problem, safe: Tensor, wants_marginals: bool) -> Result:
    """Compute (batch,) log Z and (batch, features) the marginals.

    A pair is trusted if its log Z is above `safe`, as nothing that underflows can then matter. It
    is also trusted if no weight was too small to hold, and no outside weight is large enough to
    magnify an underflow.
    """
    log_z = _totals(problem)
    trusted = np.ones(len(flat), np.bool_)
    marginals = torch.zeros_like(flat)
    counts = _arrays(problem.split(marginals))
    is_narrow = (flat.nan_to_num(neginf=0.0).amin(1) > _LEAST_SCORE).tolist()
    least = safe.tolist()

    def work(number: int, pair: Pair) -> None:
        enough = np.inf if wants_marginals else least[number]
        log_z[number], largest, outside = expect(pair, enough)
        is_safe = log_z[number] > least[number] and largest < np.inf
        trusted[number] = is_safe or (is_narrow[number] and largest < 1e150)
        if not (wants_marginals and trusted[number]):
            return
        leaf, binary, root = map(np.multiply, outside[:3], pair.rules[:3])
        counts.leaf[number] = leaf
        counts.root[number, pair.labels] = root
        binary = binary if pair.heads is None else binary.transpose(3, 0, 1, 2)
        counts.binary[number, pair.labels] = binary
        s, t, u, v = pair.forest.cell.T
        np.add.at(counts.source_spans[number], (s, t), outside.node)
        np.add.at(counts.target_spans[number], (u, v), outside.node)
        if counts.cells is not None:
            counts.cells[number, s, t, u, v] = outside.node

    Batch(flat, problem).each(work)
    results = [torch.from_numpy(log_z), marginals] if wants_marginals else [torch.from_numpy(log_z)]
    return Result(results, torch.from_numpy(trusted))


def best(flat: Tensor, problem: Problem, safe: float) -> Result:
    """Find (batch, 1, nodes, columns) the best derivations, trusting those that score above
    `safe`.
    """
    nodes = np.full((len(flat), 1, problem.decisions, COLUMNS), NO_NODE)
    trusted = np.ones(len(flat), np.bool_)

    def work(number: int, pair: Pair) -> None:
        rows = nodes[number, 0]
        if pair.heads is None:
            count, score = nonterminals.best_tree(pair.forest, pair.rules, rows)
        else:
            count, score = heads.best_tree(pair.forest, pair.heads, pair.rules, rows)
        rows[:count, LABEL] = pair.labels[rows[:count, LABEL]]
        trusted[number] = score > safe

    Batch(flat, problem).each(work)
    return Result([torch.from_numpy(nodes)], torch.from_numpy(trusted))
