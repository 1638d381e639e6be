"""Reading alignments off a finished chart, top-down, as batched tensor operations.

An alignment is a sequence of decisions: the pieces that it falls into, last first, and then a rule
and a split for each node. Taking the best option, a random one or a recorded one gives the best,
sampled and k best alignments. Only a windowed chart has more than one piece.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.leaves import MISSING
from itg_torch.chart.scores import NEVER, Problem, Scores, runs
from itg_torch.chart.shift_reduce import ANY, INVERTED, LEAF, STRAIGHT, UNALIGNED

UNLIMITED = 1 << 30
# From a step and (paths, batch, options) scores, the (paths, batch) options taken.
Choose = Callable[[int, Tensor], Tensor]


class Walkable(ABC):
    """A finished chart of a batch, as a sequence of decisions."""

    lengths: Tensor  # (batch, 2)
    dtype: torch.dtype  # of the scores
    decisions: int  # the most that a path can take

    @abstractmethod
    def walk(self, paths: int, choose: Choose) -> Tensor:
        """(paths, batch, size) follow several paths down each pair's chart.

        Option 0 ends the walk, or adds nothing to one that has ended.
        """


class Item(NamedTuple):
    """A cell that is still to be derived. The fields broadcast, and have an axis at least."""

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
    """Those of a node that splits at source word k and target word w."""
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
    """A chart's inside scores, as a traceback reads them. Items are (paths, batch, 1, 1)."""

    chained = False  # whether it has several pieces

    def __init__(self, scores: Scores, problem: Problem) -> None:
        self.scores, self.problem = scores, problem
        self.lengths, self.dtype = problem.lengths, scores.leaf.dtype
        self.decisions = problem.decisions
        self.source_runs, self.target_runs = runs(scores.source_null), runs(scores.target_null)
        self.pair = self.count(len(scores.leaf))[:, None, None]
        self.prefixes = self.source_runs[:, 0, :-1, None] + self.target_runs[:, 0, None, :-1]

    def walk(self, paths: int, choose: Choose) -> Tensor:
        return _walk(self, paths, choose)

    def count(self, size: int) -> Tensor:
        return torch.arange(size, device=self.scores.leaf.device)

    @abstractmethod
    def inside(self, item: Item) -> Tensor:
        """Its log-score; -inf for empty or backward spans. s and u may be past the end."""

    def with_rule(self, item: Item, rule: int) -> Tensor:
        """The score of a right child and of its parent's rule."""
        return self.inside(item) + self.scores.rules[:, rule - STRAIGHT, None, None]

    def splits(self, item: Item, rule: int) -> tuple[Tensor, Tensor]:
        """A grid of the k and w at which a node may split."""
        return self.count(self.problem.n)[:, None], self.count(self.problem.m)

    def piece(self, s: Tensor, t: Tensor, u: Tensor, v: Tensor) -> Item:
        """The item that derives a piece."""
        return Item(s.new_full((1,), ANY), s, t, u, v, *s.new_full((2, 1), UNLIMITED))

    def pieces(self, t: Tensor, v: Tensor) -> Tensor:
        """(paths, batch, s, u) of all before t and v, if the last piece starts at s and u."""
        n, m = self.problem.n, self.problem.m
        return self.prefixes + self.inside(self.piece(self.count(n)[:, None], t, self.count(m), v))

    def join(self) -> Tensor | float:
        """The score of a node between two pieces."""
        return 0.0

    def leaf_options(self, item: Item) -> Tensor:
        """(paths, batch, P, Q)."""
        _, s, t, u, v, source_limit, target_limit = item
        after_source = s + 1 + self.count(self.problem.p)[:, None]
        after_target = u + 1 + self.count(self.problem.q)
        leaf = self.scores.leaf[self.pair[..., 0, 0], s[..., 0, 0], u[..., 0, 0]]
        leaf = leaf + self.source_runs[self.pair, after_source.clamp(max=self.problem.n), t]
        leaf = leaf + self.target_runs[self.pair, after_target.clamp(max=self.problem.m), v]
        return leaf.masked_fill(
            (after_source > source_limit) | (after_target > target_limit), NEVER
        )


class Stack:
    """The items that wait, for each path and pair. An item is a few whole numbers."""

    def __init__(self, lengths: Tensor, paths: int, room: int, fields: int) -> None:
        self._room = room
        self._items = lengths.new_zeros(paths, len(lengths), room, fields)
        self._depth = lengths.new_zeros(paths, len(lengths))
        path, pair = (torch.arange(size, device=lengths.device) for size in self._depth.shape)
        self.rows = path[:, None], pair

    def push(self, item: Sequence[Tensor], wanted: Tensor) -> None:
        fields = torch.broadcast_tensors(*item, wanted)[:-1]
        self._items[(*self.rows, self._depth)] = torch.stack(fields, -1)
        self._depth = (self._depth + wanted).clamp(max=self._room - 1)

    def pop(self) -> tuple[tuple[Tensor, ...], Tensor]:
        """The top items, which are all 0 where there is none; and where there is one."""
        active = self._depth > 0
        self._depth = (self._depth - 1).clamp(min=0)
        return (self._items[(*self.rows, self._depth)] * active[..., None]).unbind(2), active


def unless_ended(options: Tensor, active: Tensor) -> Tensor:
    """A path that has ended has only option 0, which adds nothing."""
    is_first = torch.arange(options.shape[2], device=options.device) == 0
    return torch.where(
        active[..., None], options, torch.where(is_first, options.new_zeros(()), NEVER)
    )


def _walk(chart: Chart, paths: int, choose: Choose) -> Tensor:
    """(paths, batch, n) leaves."""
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


def sample(chart: Walkable, uniform: Tensor) -> Tensor:
    """(samples, batch, size) paths, from a log-sum chart and (samples, batch, decisions) noise."""

    def choose(step: int, options: Tensor) -> Tensor:
        top = options.amax(-1, keepdim=True).nan_to_num(neginf=0.0)
        mass = (options - top).exp().cumsum(-1)
        threshold = (1 - uniform[..., step, None]) * mass[..., -1:]
        return (mass < threshold).sum(-1).clamp(max=options.shape[-1] - 1)

    return chart.walk(len(uniform), choose)


def k_best(chart: Walkable, k: int) -> Tensor:
    """(k, batch, size) paths, best first, from a Viterbi chart; MISSING where they run out.

    Every alignment but the best follows a better one for some steps, takes a worse option once,
    and takes the best options from there on. The k cheapest such departures are kept in a pool
    (Lawler 1972).
    """
    lengths = chart.lengths
    batch = len(lengths)
    pair = torch.arange(batch, device=lengths.device)
    taken = lengths.new_zeros(k, batch, chart.decisions)
    regrets = lengths.new_zeros(batch, 1, dtype=chart.dtype)
    pool = lengths.new_full((batch, 1, 3), -1)  # the alignment followed, the step, the option
    found = []

    def choose(step: int, options: Tensor) -> Tensor:
        best, choice = options[0].max(-1)
        if rank < k - 1:
            others = options[0].scatter(1, choice[:, None], NEVER)
            values, indices = others.sort(dim=-1, descending=True, stable=True)
            extra = (best[:, None] - values[:, :k]).nan_to_num(torch.inf, torch.inf)
            too_early = (step <= departure)[:, None]
            new_regrets.append((regret + extra).masked_fill(too_early, torch.inf))
            kept = indices[:, :k]
            origin = [torch.full_like(kept, rank), torch.full_like(kept, step), kept]
            new_pool.append(torch.stack(origin, -1))
        choice = torch.where(departure == step, option, choice)
        taken[rank, :, step] = torch.where(step < departure, taken[followed, pair, step], choice)
        return taken[rank, None, :, step]

    for rank in range(k):  # noqa: B007 (`choose` reads it)
        regret = regrets[:, :1]
        followed, departure, option = pool[:, 0].unbind(1)
        new_regrets, new_pool = [regrets[:, 1:]], [pool[:, 1:]]
        leaves = chart.walk(1, choose)[0]
        found.append(leaves.masked_fill(regret == torch.inf, MISSING))
        regrets, order = torch.cat(new_regrets, 1).sort(dim=1, stable=True)
        regrets = regrets[:, :k]
        pool = torch.cat(new_pool, 1)[pair[:, None], order[:, :k]]
    return torch.stack(found)
