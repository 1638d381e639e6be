"""What the distributions over derivations in Wu's form share."""

import math
from abc import abstractmethod
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core.arguments import Arguments, Lengths, Options, Score
from itg_torch.chart.core.bitext import BitextDistribution
from itg_torch.chart.core.canonical import scores as canonical
from itg_torch.chart.core.problem import select_pairs
from itg_torch.chart.core.scores import NEVER, finite_sizes
from itg_torch.chart.core.tree import Tree
from itg_torch.chart.labelled import nodes
from itg_torch.chart.labelled.arguments import leaf_scores, rule_scores, span_scores
from itg_torch.chart.labelled.beam import cells_of, without_labels
from itg_torch.chart.labelled.engine import ENGINE
from itg_torch.chart.labelled.scores import Problem, Scores, ceiling


class DerivationDistribution(BitextDistribution):
    """A distribution over derivations, whose results show only their links.

    `log_prob` alone sums all the derivations of the links that it is given.
    """

    _engine = ENGINE
    _grammar: ClassVar[str]
    _problem: Problem

    def __init__(
        self,
        link: Tensor,
        source_null: Score | None = None,
        target_null: Score | None = None,
        *,
        straight: Score = 0.0,
        inverted: Score = 0.0,
        root: Score = 0.0,
        source_spans: Tensor | None = None,
        target_spans: Tensor | None = None,
        source_lengths: Lengths = None,
        target_lengths: Lengths = None,
        beam: int | None = None,
        dtype: torch.dtype | None = None,
        backend: str = "auto",
        max_memory: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        axes = ("n", "m", "K") if self._grammar == "sitg" else ("n", "m")
        options = Options(backend, max_memory, None, beam, dtype, validate_args)
        given = Arguments("link", link, axes, options)
        n, m, *nonterminals = link.shape[link.dim() - len(axes) :]
        if nonterminals and not nonterminals[0]:
            raise ValueError("link must be a tensor of shape (*batch, n, m, K), with K >= 1")
        if backend == "triton":
            name = self._grammar.upper()
            raise ValueError(f"{name} has no Triton kernels. Use the backend 'tensor'.")
        heads = (n + 1) * (m + 1) if self._grammar == "litg" else n + 1
        lengths = given.lengths(source_lengths, target_lengths, n, m)
        problem = Problem(
            lengths=lengths,
            kept=None,
            odds=None,
            n=n,
            m=m,
            grammar=self._grammar,
            labels=nonterminals[0] if nonterminals else heads,
            by_modifier=self._grammar == "blitg",
            source_positions=source_spans is not None,
            target_positions=target_spans is not None,
            has_cells=False,
            has_arcs=False,
            threshold=0.0,
            backend="tensor" if given.backend == "auto" else given.backend,
            max_memory=given.max_memory,
        )
        scores = Scores(
            leaf_scores(given, link, source_null, target_null, problem),
            *rule_scores(given, straight, inverted, root, problem),
            span_scores(given, "source_spans", source_spans, lengths[:, 0], n),
            span_scores(given, "target_spans", target_spans, lengths[:, 1], m),
        )
        super().__init__(given, scores, problem, (n, m))
        self._beam = None if beam is None else int(beam)
        if beam is not None and self._prunes(beam):
            self._problem = problem._replace(kept=self._choose_beam(self._flat.detach()))

    @abstractmethod
    def _guide(self, scores: canonical.Scores, k: int) -> tuple[Tensor, Tensor]:
        """Find a beam's guide under scores without labels: its nodes, and the links' penalties."""

    def _choose_beam(self, flat: Tensor) -> Tensor:
        """Choose `Problem.kept` for some flat scores, around a guide."""
        assert self._beam is not None
        problem = self._problem._replace(kept=None)
        scores = problem.split(flat)
        if problem.n > 0 and problem.m > 0:
            guide, penalty = self._guide(without_labels(scores, problem), self._beam)
            flat = flat - self._on_leaves(pad(penalty, (0, 1, 0, 1)))
            problem = problem._replace(kept=cells_of(guide, problem))
        return ENGINE.choose_beam(flat, self._beam, *problem)

    @property
    def trees(self) -> list[Tree]:
        """The best derivation of each pair, with the batch flattened."""
        return nodes.trees_of(self._best(1)[:, 0], self._problem)

    def _by_argument(self, flat: Tensor) -> dict[str, Tensor]:
        scores = self._problem.split(flat)
        return {
            "link": scores.leaf[:, :-1, :-1],
            "source_null": scores.leaf[:, :, -1],
            "target_null": scores.leaf[:, -1],
            "straight": scores.binary[:, :, 0],
            "inverted": scores.binary[:, :, 1],
            "root": scores.root,
            "source_spans": scores.source_spans,
            "target_spans": scores.target_spans,
        }

    def _unlabelled_marginals(self) -> canonical.Scores:
        marginals = self._marginals()
        leaf, rules = marginals.leaf.sum(3), marginals.binary.sum((1, 3, 4))
        return canonical.Scores(leaf[..., None, None], leaf[:, :, -1], leaf[:, -1], rules, None)

    def _with_cells(self) -> Self:
        problem = self._problem._replace(
            has_cells=True, source_positions=True, target_positions=True
        )
        return self._remember("cells", lambda: self._rescored(self._flat_with_cells(40), problem))

    def _on_leaves(self, table: Tensor) -> Tensor:
        """Spread (..., n + 1, m + 1) over the leaves of every label, as (..., features)."""
        leaf = table[..., None].expand(*table.shape, self._problem.leaf_labels).flatten(-3)
        return pad(leaf, (0, self._flat.shape[1] - leaf.shape[-1]))

    def _score(self, paths: Tensor) -> Tensor:
        return nodes.score_of(paths, self._flat, self._problem)

    def _padded_links(self, paths: Tensor) -> Tensor:
        return nodes.links_of(paths, self._problem)

    def _log_weight(self, links: Tensor) -> Tensor:
        problem = self._problem
        batch, paths = links.shape[:2]
        links = pad(links, (0, 1, 0, 1))
        by_source, by_target = links.sum(3, keepdim=True), links.sum(2, keepdim=True)
        is_last_row = problem.arange(problem.n + 1)[:, None] == problem.n
        is_last_column = problem.arange(problem.m + 1) == problem.m
        allowed = links | (is_last_column & (by_source == 0)) | (is_last_row & (by_target == 0))
        flat = torch.where(self._on_leaves(~allowed), NEVER, self._flat[:, None]).flatten(0, 1)
        rows = problem.arange(batch)[:, None].expand(batch, paths).flatten()
        weight = ENGINE.derivatives.log_partition(flat, select_pairs(problem, rows)).view(
            batch, paths
        )
        source, target = problem.words()
        is_real = (source[:, :, None] & target[:, None])[:, None]
        is_wrong = links & ((by_source > 1) | (by_target > 1) | ~is_real)
        return torch.where(is_wrong.flatten(2).any(2), NEVER, weight)

    def _score_spread(self) -> Tensor:
        problem = self._problem
        parts = problem.split(finite_sizes(self._flat.detach()))
        leaf, binary, root, source, target = (part.flatten(1).amax(1) for part in parts[:5])
        labels = 0.0 if problem.has_heads else 2 * math.log(problem.labels)
        per_word = 2 * (leaf + binary + 2 * (source + target)) + labels
        return problem.lengths.sum(1) * per_word + 2 * root + ceiling(problem, root.dtype)

    def _within_gold(self, sure: Tensor, allowed: Tensor) -> tuple[Self, Tensor]:
        """Restrict to the gold.

        A leaf misses a link if its source word has a sure one elsewhere.
        """
        source, target = self._problem.words()
        sure = pad(sure, (0, 1, 0, 1)) & source[:, :, None] & target[:, None]
        misses = self._on_leaves((sure.any(2, keepdim=True) & ~sure).to(self._flat.dtype))
        is_barred = self._on_leaves(pad(~allowed, (0, 1, 0, 1)))
        return self._rescored(self._flat.masked_fill(is_barred, NEVER), self._problem), misses

    def _widened_for(self, gold: Self) -> tuple[Self, Self]:
        """Add to the beam the one that the gold's scores would choose."""
        problem = self._problem
        if problem.kept is None:
            return self, gold
        wider = problem._replace(kept=problem.kept | self._choose_beam(gold._flat.detach()))
        return self._rescored(self._flat, wider), gold._rescored(gold._flat, wider)

    def _alike(self, other: Self) -> tuple[Self, Self]:
        mine, others = self._problem, other._problem
        if mine.labels != others.labels:
            raise ValueError("the two distributions must have the same number of nonterminals")
        positions = mine._replace(
            source_positions=mine.source_positions or others.source_positions,
            target_positions=mine.target_positions or others.target_positions,
        )
        return self._rescored(self._flat, positions), other

    def _shared_with(self, other: Self) -> Self | None:
        mine, kept = self._problem, other._problem.kept
        if kept is None:
            return None
        both = mine._replace(kept=kept if mine.kept is None else kept & mine.kept)
        return self._rescored(self._flat, both)


def under_tic_tac_toe(
    dist: DerivationDistribution, odds: Tensor, beam: float
) -> DerivationDistribution:
    """Prune a distribution by (batch, n, m) odds.

    Its masks of spans must allow every empty span.
    """
    problem = dist._problem._replace(source_positions=False, target_positions=False)
    if beam:
        problem = problem._replace(odds=odds, threshold=beam)
    return dist._rescored(dist._flat, problem)


def best_derivations(dist: DerivationDistribution) -> Tensor:
    """Return (batch, nodes, 6) the best derivations, in the form of `nodes.marked`."""
    return nodes.marked(dist._best(1)[:, 0], dist._problem)
