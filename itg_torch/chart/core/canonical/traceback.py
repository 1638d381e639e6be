"""Walking down a finished chart of the canonical grammar.

A walk first chooses the pieces that the alignment falls into, last first, and then a rule and a
split for each node. Only a windowed chart has more than one piece.
"""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.scores import NEVER, runs
from itg_torch.chart.core.shift_reduce import ANY, INVERTED, LEAF, STRAIGHT, UNALIGNED
from itg_torch.chart.core.traceback import Choose, Stack, Walkable, unless_ended

UNLIMITED = 1 << 30


class Item(NamedTuple):
    """A cell that is still to be derived. Its fields broadcast, and each has at least one axis."""

    kind: Tensor
    s: Tensor
    t: Tensor
    u: Tensor
    v: Tensor
    source_limit: Tensor  # its links lie before these words, as a window demands
    target_limit: Tensor


def children(
    item: Item, rule: Tensor | int, k: Tensor, w: Tensor, window: int
) -> tuple[Item, Item]:
    """Return the two children of a node that splits at source word k and target word w."""
    _, s, t, u, v, *limits = item
    rule = s.new_full((1,), rule) if isinstance(rule, int) else rule
    straight = rule == STRAIGHT
    if window:
        limits = [
            torch.where(straight, limit, torch.minimum(limit, start + window))
            for limit, start in zip(limits, (s, u), strict=True)
        ]
    left = Item(0 * rule, s, k, torch.where(straight, u, w), torch.where(straight, w, v), *limits)
    right = Item(rule, k, t, torch.where(straight, w, u), torch.where(straight, v, w), *limits)
    return left, right


class Chart(Walkable):
    """A chart's inside scores, as a traceback reads them.

    Items have the shape (paths, batch, 1, 1).
    """

    chained = False  # whether it has several pieces

    def __init__(self, scores: Scores, problem: Problem) -> None:
        self.scores, self.problem = scores, problem
        self.lengths, self.dtype = problem.lengths, scores.leaf.dtype
        self.decisions = problem.decisions
        self.options = 2 * problem.leaves * (1 if problem.kept is None else problem.kept.shape[3])
        self.source_runs, self.target_runs = runs(scores.source_null), runs(scores.target_null)
        self.pair = self.count(len(scores.leaf))[:, None, None]
        self.prefixes = self.source_runs[:, 0, :-1, None] + self.target_runs[:, 0, None, :-1]

    def walk(self, paths: int, choose: Choose) -> Tensor:
        return _walk(self, paths, choose)

    def count(self, size: int) -> Tensor:
        return torch.arange(size, device=self.scores.leaf.device)

    @abstractmethod
    def inside(self, item: Item) -> Tensor:
        """Return an item's inside score, or -inf if a span is empty. s and u may be past the
        end.
        """

    def with_rule(self, item: Item, rule: int) -> Tensor:
        """Return the inside score of a right child, plus that of its parent's rule."""
        return self.inside(item) + self.scores.rules[:, rule - STRAIGHT, None, None]

    def splits(self, item: Item, rule: int) -> tuple[Tensor, Tensor]:
        """Return a grid of the source positions k and target positions w at which a node may
        split.
        """
        return self.count(self.problem.n)[:, None], self.count(self.problem.m)

    def piece(self, s: Tensor, t: Tensor, u: Tensor, v: Tensor) -> Item:
        """Return the item that derives a piece on these spans."""
        return Item(s.new_full((1,), ANY), s, t, u, v, *s.new_full((2, 1), UNLIMITED))

    def pieces(self, t: Tensor, v: Tensor) -> Tensor:
        """Score (paths, batch, s, u) all that lies before t and v, if its last piece starts at s,
        u.
        """
        n, m = self.problem.n, self.problem.m
        return self.prefixes + self.inside(self.piece(self.count(n)[:, None], t, self.count(m), v))

    def join(self) -> Tensor | float:
        """Return the score of the node that joins two pieces."""
        return 0.0

    def leaf_options(self, item: Item) -> Tensor:
        """Score (paths, batch, P, Q) the leaves of each size that could derive an item."""
        _, s, t, u, v, source_limit, target_limit = item
        after_source = s + 1 + self.count(self.problem.p)[:, None]
        after_target = u + 1 + self.count(self.problem.q)
        leaf = self.scores.leaf[self.pair[..., 0, 0], s[..., 0, 0], u[..., 0, 0]]
        leaf = leaf + self.source_runs[self.pair, after_source.clamp(max=self.problem.n), t]
        leaf = leaf + self.target_runs[self.pair, after_target.clamp(max=self.problem.m), v]
        return leaf.masked_fill(
            (after_source > source_limit) | (after_target > target_limit), NEVER
        )


def _walk(chart: Chart, paths: int, choose: Choose) -> Tensor:
    """Return (paths, batch, n) alignments, in the encoding of `chart.core.canonical.leaves`."""
    problem = chart.problem
    n, m = problem.n, problem.m
    stack = Stack(problem.lengths, paths, n + 2, len(Item._fields))
    t, v = problem.lengths.expand(paths, -1, -1).unbind(2)
    piece_steps = min(n, m) if chart.chained else 1
    on_host = t.device.type == "cpu"  # where it costs nothing to see that all have ended
    for step in range(piece_steps):
        ends = t[..., None, None], v[..., None, None]
        unaligned = chart.source_runs[chart.pair, 0, ends[0]]
        unaligned = unaligned + chart.target_runs[chart.pair, 0, ends[1]]
        pieces = chart.pieces(*ends) + (chart.join() if step else 0.0)
        index = choose(step, torch.cat([unaligned.flatten(2), pieces.flatten(2)], 2)) - 1
        s, u = index.clamp(min=0) // m, index.clamp(min=0) % m
        stack.push(chart.piece(s, t, u, v), index >= 0)
        t, v = s, u
        if on_host and not (t * v).any():
            break

    leaves = t.new_full((*t.shape, n + 1), UNALIGNED)
    sizes = problem.p * problem.q
    for step in range(piece_steps, piece_steps + 2 * min(n, m) - 1):
        fields, active = stack.pop()
        item = Item(*fields)
        if on_host and not active.any():
            break
        cell = Item(*(field[..., None, None] for field in item))
        scores = [chart.leaf_options(cell)]
        places = []
        for rule in (STRAIGHT, INVERTED):
            k, w = chart.splits(cell, rule)
            left, right = children(cell, rule, k, w, problem.window)
            score = chart.inside(left) + chart.with_rule(right, rule)
            scores.append(score.masked_fill(cell.kind == rule, NEVER))
            places.append((k * (m + 1) + w.clamp(max=m)).expand_as(score).flatten(2))
        options = torch.cat([x.flatten(2) for x in scores], 2)
        index = choose(step, unless_ended(options, active))
        taken = torch.where(index < sizes, LEAF, (index - sizes) // places[0].shape[2] + STRAIGHT)
        place = torch.cat(places, 2).gather(2, (index - sizes).clamp(min=0)[..., None])[..., 0]
        is_leaf = active & (taken == LEAF)
        leaves[(*stack.rows, torch.where(is_leaf, item.s, n))] = item.u * sizes + index
        left, right = children(item, taken, place // (m + 1), place % (m + 1), problem.window)
        stack.push(right, taken != LEAF)
        stack.push(left, taken != LEAF)
    return leaves[..., :n]
