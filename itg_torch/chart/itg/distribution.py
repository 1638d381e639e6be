"""The ITG distribution over alignments."""

import math
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core.arguments import Arguments, Lengths, Options, Score
from itg_torch.chart.core.bitext import BitextDistribution
from itg_torch.chart.core.canonical import leaves
from itg_torch.chart.core.canonical.keys import NO_CELL
from itg_torch.chart.core.canonical.scores import Problem, Scores, leaf_sums, phrase_sums
from itg_torch.chart.core.operators import may_be_differentiated
from itg_torch.chart.core.scores import NEVER, as_scores, finite_sizes, flatten_parts
from itg_torch.chart.core.tree import Tree
from itg_torch.chart.itg.arguments import convert
from itg_torch.chart.itg.engine import ENGINE


def _with_leaf_sizes(flat: Tensor, problem: Problem, like: Problem) -> Tensor:
    """Cut or pad the leaves to another problem's sizes. The sizes that are added are forbidden."""
    if (problem.p, problem.q) == (like.p, like.q):
        return flat
    scores = problem.split(flat)
    leaf = pad(scores.leaf, (0, like.q - problem.q, 0, like.p - problem.p), value=NEVER)
    return flatten_parts(scores._replace(leaf=leaf))


class ITG(BitextDistribution):
    """A distribution over the alignments that an inversion transduction grammar allows.

    Each alignment counts once, the empty one included. It scores the sum of its links, its
    unaligned words, and the nodes of its one tree. The whole chart takes O(n^3 m^3) time and
    O(n^2 m^2) memory, so past some 40 words give a `window` or a `beam`.
    A pair with no possible alignment has `log_partition` -inf, and zero marginals and links.

    Args:
        link: (*batch, n, m) log-potential of linking source word i with target word j.
            Here and below, -inf forbids.
        source_null: (*batch, n) of leaving a source word unaligned. None is 0.
        target_null: (*batch, m) likewise.
        straight: (*batch,) of each straight binary node.
        inverted: (*batch,) of each inverted binary node.
        cells: (*batch, n + 1, n + 1, m + 1, m + 1), at [s, t, u, v], of a node or leaf on source
            words s .. t - 1 and target words u .. v - 1. Or a mask, True where one may stand.
            The one tree branches left, so a mask made from a parse tree loses alignments that the
            parse allows. To follow brackets, give `SITG` that mask as its `source_spans`.
        source_lengths: (*batch,) words before the padding. Scores in the padding are ignored.
        target_lengths: (*batch,) likewise.
        window: keeps the alignments in which the links under each inverted node lie within so many
            consecutive words on each side. Exact for that set, and linear in n m.
        beam: keeps so many target spans for each source span, chosen from the scores. Exact for the
            cells kept, so `log_partition` is a lower bound. Not with a window.
        phrases: (*batch, n, m, P, Q), at [i, j, p - 1, q - 1], of a leaf that links each of p
            source words from i with each of q target words from j, on top of those links' own
            scores. Or a mask. Without it, links are one-to-one.
        dtype: that the chart computes in: torch.float64, or torch.float32, which is the default on
            a device that has no other. Results have the type of `link`.
        backend: "auto", "cpu", "tensor", "triton" or "reference".
        max_memory: bytes that charts may take; by default half of the device's memory. A batch is
            cut to fit, and a pair that cannot raises MemoryError.
        validate_args: False skips the checks that read values, and so wait for a GPU.
    """

    _engine = ENGINE
    _problem: Problem

    def __init__(
        self,
        link: Tensor,
        source_null: Score | None = None,
        target_null: Score | None = None,
        *,
        straight: Score = 0.0,
        inverted: Score = 0.0,
        cells: Tensor | None = None,
        source_lengths: Lengths = None,
        target_lengths: Lengths = None,
        window: int | None = None,
        beam: int | None = None,
        phrases: Tensor | None = None,
        dtype: torch.dtype | None = None,
        backend: str = "auto",
        max_memory: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        options = Options(backend, max_memory, window, beam, dtype, validate_args)
        given = Arguments("link", link, ("n", "m"), options)
        words, lengths = (link, source_null, target_null), (source_lengths, target_lengths)
        scores, problem = convert(given, words, (straight, inverted), lengths, cells, phrases)
        super().__init__(given, scores, problem, link.shape[-2:])
        cells = problem.cells
        if cells is not None and cells.is_floating_point() and may_be_differentiated(cells):
            self._flat, self._problem = self._cells_as_features()
        elif cells is not None:
            self._problem = problem._replace(cells=cells.detach())
        if beam is not None and self._prunes(beam):
            width = torch.sym_min(int(beam), problem.m * (problem.m + 1) // 2)
            kept = ENGINE.choose_beam(self._flat.detach(), width, *self._problem)
            self._problem = self._problem._replace(kept=kept)

    @property
    def trees(self) -> list[Tree]:
        """The best alignment's tree for each pair, with the batch flattened."""
        return leaves.trees_of(self._best(1)[:, 0], self._problem)

    def _has_wrong_scores(self, flat: Tensor) -> Tensor:
        is_wrong, cells = super()._has_wrong_scores(flat), self._problem.cells
        if cells is None or not cells.is_floating_point():
            return is_wrong
        return is_wrong | (~(cells < math.inf) & self._problem.real_cells()).flatten(1).any(1)

    def _by_argument(self, flat: Tensor) -> dict[str, Tensor]:
        leaf = "link" if self._problem.p * self._problem.q == 1 else "link or phrases"
        names = leaf, "source_null", "target_null", "straight or inverted", "cells"
        tables = zip(names, self._problem.scores(flat), strict=True)
        return {name: table for name, table in tables if table is not None}

    def _cells_as_features(self) -> tuple[Tensor, Problem]:
        """Move the cells into the flat scores, where they have marginals and a gradient."""
        problem = self._problem
        flat = self._flat_with_cells(2 * self._flat.element_size())
        if problem.cells is not None:
            cells = torch.where(problem.real_cells(), as_scores(problem.cells, flat.dtype), 0.0)
            flat = torch.cat([self._flat, cells.flatten(1)], 1)
        return flat, problem._replace(cells=None)

    def _with_cells(self) -> Self:
        if self._problem.split(self._flat).cells is not None:
            return self
        return self._remember("cells", lambda: self._rescored(*self._cells_as_features()))

    def _with_all_scores(self) -> Self:
        cells = self._problem.cells
        return self if cells is None or cells.dtype == torch.bool else self._with_cells()

    def _unlabelled_marginals(self) -> Scores:
        return self._marginals()

    def _score(self, paths: Tensor) -> Tensor:
        tree = leaves.Parse(*leaves.parse_operator(paths, *self._problem))
        return leaves.score_of(paths, tree, self._problem.scores(self._flat))

    def _padded_links(self, paths: Tensor) -> Tensor:
        return leaves.links_of(paths, self._problem)

    def _log_weight(self, links: Tensor) -> Tensor:
        return self._score(leaves.leaves_of(links, self._problem))

    def _log_count(self) -> Tensor:
        cells = self._problem.cells
        if cells is None or cells.dtype == torch.bool:
            return super()._log_count()
        masked = self._problem._replace(cells=as_scores(cells, self._flat.dtype) != NEVER)
        return self._rescored(self._flat, masked)._log_count()

    def _within_gold(self, sure: Tensor, allowed: Tensor) -> tuple[Self, Tensor]:
        """Restrict to the gold.

        A leaf or a null misses the sure links that its source words could have had.
        """
        problem, dtype = self._problem, self._flat.dtype
        scores = problem.split(self._flat)
        barred = leaf_sums((~allowed).to(dtype), problem.p, problem.q) > 0
        flat = flatten_parts(scores._replace(leaf=scores.leaf.masked_fill(barred, NEVER)))
        source, target = problem.words()
        sure = (sure & source[:, :, None] & target[:, None, :]).to(dtype)
        possible = sure.sum(2).clamp(max=problem.q)
        of_leaves = phrase_sums(possible, 1, problem.p)[:, :, None, :, None]
        misses = flatten_parts((of_leaves - leaf_sums(sure, problem.p, problem.q), possible))
        misses = pad(misses, (0, flat.shape[1] - misses.shape[1]))
        return self._rescored(flat, problem._replace(penalised=True)), misses

    def _score_spread(self) -> Tensor:
        problem = self._problem
        *tables, cells = problem.scores(self._flat.detach())
        leaf, source_null, target_null, rules = map(finite_sizes, tables)
        n, m = problem.lengths.to(leaf.dtype).unbind(1)
        per_leaf = rules.amax(1)
        if cells is not None and cells.dtype != torch.bool:
            cells = torch.where(problem.real_cells(), finite_sizes(cells), 0.0)
            per_leaf = per_leaf + 2 * cells.flatten(1).amax(1).to(n.dtype)
        source = torch.maximum(leaf.flatten(2).amax(2), source_null)
        largest = source.ceil().sum(1) + target_null.ceil().sum(1) + torch.minimum(n, m) * per_leaf
        choices_per_word = 2 + torch.full_like(n, problem.p * problem.q).log() / 2 + math.log(2)
        return 2 * largest + (n + m) * choices_per_word

    def _widened_for(self, gold: Self) -> tuple[Self, Self]:
        """Add to the beam the cells of the best alignment under the gold's scores."""
        problem, flat = self._problem, gold._flat.detach()
        if problem.kept is None:
            return self, gold
        kept = ENGINE.choose_beam(flat, problem.kept.shape[3], *gold._problem._replace(kept=None))
        best = ENGINE.k_best(flat, 1, *gold._problem._replace(kept=kept))
        wider = problem._replace(kept=ENGINE.with_alignment(best, *problem))
        gold = gold._rescored(gold._flat, wider._replace(penalised=True))
        return self._rescored(self._flat, wider), gold

    def _alike(self, other: Self) -> tuple[Self, Self]:
        if other._problem.scores(other._flat).cells is None:
            return self._with_all_scores(), other
        return self._with_cells(), other._with_cells()

    def _in_own_layout(self, other: Self) -> Tensor:
        return _with_leaf_sizes(other._flat, other._problem, self._problem)

    def _shared_with(self, other: Self) -> Self | None:
        mine, others = self._problem, other._problem
        kept = others.kept
        if kept is None and (not others.window or 0 < mine.window <= others.window):
            return None
        if (mine.window and kept is not None) or (others.window and mine.kept is not None):
            raise ValueError(
                "a distribution with a window cannot be compared with one that has a beam. Give"
                " both a window, or give the second neither."
            )
        if kept is not None and mine.kept is not None:
            is_shared = (kept[..., None] == mine.kept[..., None, :]).any(4)
            kept = kept.masked_fill(~is_shared, NO_CELL).sort(3).values
        both = mine._replace(kept=kept, window=others.window, p=others.p, q=others.q)
        return self._rescored(_with_leaf_sizes(self._flat, mine, both), both)
