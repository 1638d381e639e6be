"""The distribution over the ITG permutations of one sequence."""

import math
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core import torch_internals
from itg_torch.chart.core.arguments import Arguments, Options, Score
from itg_torch.chart.core.canonical import leaves
from itg_torch.chart.core.canonical import scores as canonical
from itg_torch.chart.core.distribution import ChartDistribution
from itg_torch.chart.core.operators import anywhere
from itg_torch.chart.core.scores import NEVER, finite_sizes
from itg_torch.chart.core.shift_reduce import STRAIGHT
from itg_torch.chart.core.tree import Tree
from itg_torch.chart.permutations.engine import ENGINE
from itg_torch.chart.permutations.pairs import by_node, by_word_pair
from itg_torch.chart.permutations.scores import Problem, Scores

_WIDEST = 1 << 24  # no sequence is longer, so any wider window is the same


def _lengths(padding_mask: Tensor | None, batch: int, n: int) -> Tensor | None:
    if padding_mask is None:
        return None
    if padding_mask.shape != (batch, n) or padding_mask.dtype != torch.bool:
        raise ValueError("padding_mask must be bool, of shape (batch, n)")
    early = padding_mask[:, :-1] & ~padding_mask[:, 1:]
    if not (torch_internals.holds_data(early) and early.is_cpu):  # where no wait is wanted
        torch_internals.assert_async(~early.any(), "the padding must come last")
    elif anywhere(early):
        raise RuntimeError("the padding must come last")
    return n - padding_mask.sum(1)


def _tables(straight: Score, inverted: Score, pairs: Tensor | None) -> dict[str, Tensor]:
    """Return by name the scores that are tables, having checked that their shapes agree."""
    named = {"straight": straight, "inverted": inverted}
    tables = {name: x for name, x in named.items() if isinstance(x, Tensor) and x.dim()}
    shapes = [x.shape for x in tables.values()]
    if pairs is not None:
        if not isinstance(pairs, Tensor) or pairs.dim() != 3 or pairs.shape[1] != pairs.shape[2]:
            raise ValueError("pairs must be a tensor of shape (batch, n, n)")
        tables["pairs"] = pairs
        shapes.append(torch.Size([pairs.shape[0], pairs.shape[1] + 1, pairs.shape[1] + 1]))
    if not shapes or not all(
        len(shape) in (3, 4)
        and shape[1] >= 1
        and shape == (shapes[0][0], *[shapes[0][1]] * (len(shape) - 1))
        for shape in shapes
    ):
        raise ValueError(
            "straight and inverted must both have shape (batch, n + 1, n + 1), or with split points"
            " (batch, n + 1, n + 1, n + 1), where any pairs have (batch, n, n). One of the two may"
            " be a number, or both if there are pairs."
        )
    return tables


class Permutations(ChartDistribution):
    """What `ITGReordering.distribution` returns. Its values are (batch, place, word) matrices.

    It computes in the type of its scores, and in at least float32. Unless `validate_args` is True,
    it does not wait for a device to check the scores, and NaN scores give NaN results.
    """

    _engine = ENGINE
    _problem: Problem

    def __init__(
        self,
        straight: Score,
        inverted: Score,
        pairs: Tensor | None,
        padding_mask: Tensor | None,
        options: Options,
    ) -> None:
        tables = _tables(straight, inverted, pairs)
        name, main = next(iter(tables.items()))
        is_double = any(x.dtype == torch.float64 for x in tables.values())
        dtype = options.dtype or (torch.float64 if is_double else torch.float32)
        unchecked = options._replace(dtype=dtype, validate_args=bool(options.validate_args))
        given = Arguments(name, main, ["n + 1"] * (main.dim() - 1), unchecked)
        words = main.shape[1] - (name != "pairs")
        added = 0 if words > 0 else 1  # the charts need a word
        lengths = _lengths(padding_mask, given.size, words)
        by_split = pairs is not None or any(x.dim() == 4 for x in tables.values())
        problem = Problem(
            lengths=given.lengths(lengths, lengths, words, words),
            n=words + added,
            window=words + added if options.window is None else min(int(options.window), _WIDEST),
            by_split=by_split,
            has_places=False,
            scores_places=False,
            backend=given.backend,
            max_memory=given.max_memory,
        )

        def convert(name: str, scores: Score) -> Tensor:
            if isinstance(scores, Tensor) and scores.dim() == 3:
                scores = scores[:, :, None]
            return given.scores(name, scores, words + 1, words + 1 if by_split else 1, words + 1)

        nodes = torch.stack([convert("straight", straight), convert("inverted", inverted)], 1)
        if pairs is not None:
            nodes = nodes + by_node(given.scores("pairs", pairs, words, words))
        if added:
            nodes = pad(nodes, (0, 1, 0, int(by_split), 0, 1))
        nodes = torch.where(problem.is_node(), nodes, 0.0)
        if options.window is not None:
            t = torch.arange(problem.n + 1, device=given.device)
            is_wide = t - t[:, None, None] > options.window
            nodes = nodes.masked_fill(torch.stack([torch.zeros_like(is_wide), is_wide]), NEVER)
        super().__init__(given, Scores(None, nodes), problem, (words, words))
        if options.validate_args is None and torch_internals.holds_data(nodes):
            self._validate_args = torch_internals.validates_by_default()

    @property
    def marginals(self) -> Tensor:
        """(batch, place, word) the expected matrix, which is doubly stochastic."""
        places = self._with_places()._marginals().places
        return self._shaped(places.mT, *self.event_shape)

    @property
    def precedence(self) -> Tensor:
        """(batch, n, n) at [i, j], the probability that word i ends up before word j."""
        nodes = self._remember("by split", self._by_split)._marginals().nodes
        return self._shaped(by_word_pair(nodes), *self.event_shape)

    @property
    def trees(self) -> list[Tree]:
        """The best permutation's tree for each sequence. Its source is words, its target places."""
        return leaves.trees_of(self._best(1)[:, 0], self._as_pair())

    def _with_places(self) -> Self:
        """Return the same distribution, with a score of 0 for each word in each place."""
        problem = self._problem
        if problem.has_places:
            return self
        flat = pad(self._flat, (problem.n * problem.n, 0))
        return self._remember(
            "places", lambda: self._rescored(flat, problem._replace(has_places=True))
        )

    def _with_leaf_scores(self) -> Self:
        placed = self._with_places()
        return placed._rescored(placed._flat, placed._problem._replace(scores_places=True))

    def _by_argument(self, flat: Tensor) -> dict[str, Tensor]:
        nodes = self._problem.split(flat).nodes
        return {"straight": nodes[:, 0], "inverted": nodes[:, 1]}

    def _as_pair(self) -> canonical.Problem:
        """Pair each sequence with its places, so that a permutation is an alignment."""
        lengths, n = self._problem[:2]
        return canonical.Problem.plain(lengths, n, n, self._problem.backend)

    def _score(self, paths: Tensor) -> Tensor:
        problem = self._problem
        places, nodes = problem.split(self._flat)
        tree = leaves.Parse(
            *leaves.parse_operator(paths, *self._as_pair()._replace(backend="tensor"))
        )
        rule, s, t = tree.nodes[:, :, problem.n :, :3].unbind(3)
        word = torch.arange(problem.n, device=paths.device)  # a node follows all but the last
        pair = torch.arange(paths.shape[0], device=paths.device)[:, None, None]
        of_nodes = nodes[pair, (rule - STRAIGHT).clamp(min=0), s, (word + 1) * problem.by_split, t]
        score = torch.where(rule >= STRAIGHT, of_nodes, 0.0).sum(2)
        if places is not None:
            score = score + torch.where(
                paths >= 0, places[pair, word, paths.clamp(min=0)], 0.0
            ).sum(2)
        is_whole = tree.linked.sum(2) == 2 * problem.lengths[:, :1]
        return score.masked_fill(~(tree.exists & is_whole) | (score == NEVER), NEVER)

    def _padded_links(self, paths: Tensor) -> Tensor:
        return leaves.links_of(paths, self._as_pair()).mT

    def _log_weight(self, links: Tensor) -> Tensor:
        return self._score(leaves.leaves_of(links.mT, self._as_pair()))

    def _within_gold(self, sure: Tensor, allowed: Tensor) -> tuple[Self, Tensor]:
        """Forbid nothing, since every word needs a place, but count each word's misses.

        A word misses once if it has sure places and takes none, and again for allowed places.
        """
        real = self._as_pair().words()[0]
        marks = (torch.stack([sure, allowed]) & real[:, :, None] & real[:, None]).mT
        misses = (marks.any(3, keepdim=True) & ~marks).sum(0).flatten(1).to(self._flat.dtype)
        return self._with_leaf_scores(), pad(misses, (0, self._flat.shape[1]))

    def _score_spread(self) -> Tensor:
        largest = finite_sizes(self._flat.detach()).amax(1)
        return self._problem.lengths[:, 0] * (2 * largest + math.log(6))

    def _alike(self, other: Self) -> tuple[Self, Self]:
        if self._problem.by_split == other._problem.by_split:
            return self, other
        return self._by_split(), other._by_split()

    def _by_split(self) -> Self:
        """Return the same distribution, with a score for each split of each node."""
        if self._problem.by_split:
            return self
        problem = self._problem._replace(by_split=True)
        nodes = torch.where(problem.is_node(), self._problem.split(self._flat).nodes, 0.0)
        return self._rescored(nodes.flatten(1), problem)
