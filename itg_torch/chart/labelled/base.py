"""What the distributions over derivations in Wu's form share."""

import math
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart import divergence, gold, memory
from itg_torch.chart.arguments import Lengths, Options, Score
from itg_torch.chart.base import ChartDistribution
from itg_torch.chart.labelled import arguments, nodes, operators
from itg_torch.chart.labelled.arguments import Given
from itg_torch.chart.labelled.scores import Problem, Scores, ceiling
from itg_torch.chart.scores import NEVER
from itg_torch.chart.tree import Tree


class DerivationDistribution(ChartDistribution):
    """Its results are of derivations, shown as their links. `log_prob` alone sums derivations."""

    _operators: ClassVar[Any] = operators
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
        scores = link, source_null, target_null, straight, inverted, root
        flat, problem, shape = arguments.pack(
            self._grammar,
            Given(*scores, source_spans, target_spans, source_lengths, target_lengths),
            Options(backend, max_memory, None, beam, dtype),
            self._validate_args if validate_args is None else validate_args,
        )
        self._beam = beam
        super().__init__(flat, problem, link, shape, validate_args)

    @property
    def marginals(self) -> Tensor:
        """(*batch, n, m) the probability of each link, under any label. Differentiable."""
        return self._shaped(self._leaf_marginals(), *self.event_shape)

    @property
    def phrase_marginals(self) -> Tensor:
        """(*batch, n, m, 1, 1) the `marginals`, as a leaf has one word a side at most."""
        return self.marginals[..., None, None]

    @property
    def source_null_marginals(self) -> Tensor:
        """(*batch, n) the probability that each source word is unaligned."""
        return self._shaped(self._leaf_marginals()[:, :, -1], self.event_shape[0])

    @property
    def target_null_marginals(self) -> Tensor:
        """(*batch, m) the probability that each target word is unaligned."""
        return self._shaped(self._leaf_marginals()[:, -1], self.event_shape[1])

    @property
    def rule_marginals(self) -> Tensor:
        """(*batch, 2) the expected numbers of straight and of inverted nodes."""
        return self._shaped(self._marginals().binary.sum((1, 3, 4)), 2)

    @property
    def cell_marginals(self) -> Tensor:
        """(*batch, n + 1, n + 1, m + 1, m + 1) the probability of a node or leaf on each cell."""
        cells = self._remember("cells", self._with_cells)._marginals().cells
        assert cells is not None
        return self._shaped(cells, *cells.shape[1:])

    @property
    def trees(self) -> list[Tree]:
        """The best derivation of each pair, with the batch flattened."""
        return nodes.trees_of(self._best(1)[:, 0], self._problem)

    @property
    def log_count(self) -> Tensor:
        """(*batch,) the log of the number of derivations that are not forbidden."""
        return self._scalars(self._log_count(self._problem))

    def _log_count(self, problem: Problem) -> Tensor:
        return operators.derivatives.log_partition(divergence.counting(self._flat), problem)

    def _marginals(self) -> Scores:
        return self._problem.split(self._moments()[1])

    def _leaf_marginals(self) -> Tensor:
        return self._marginals().leaf.sum(3)

    def _with_cells(self) -> Self:
        problem = self._problem
        if not torch.compiler.is_compiling():
            size = 5 * 8 * self._flat.shape[0] * problem.cell_count
            memory.require(size, problem, "a score and a marginal for each cell of this batch")
        problem = problem._replace(has_cells=True, source_positions=True, target_positions=True)
        return self._rescored(pad(self._flat, (0, problem.cell_count)), problem)

    def _with_leaves(self, leaf: Tensor) -> Tensor:
        """(batch * paths, features) flat scores, with (batch, paths, n + 1, m + 1) added."""
        leaf = leaf[..., None].expand(*leaf.shape, self._problem.leaf_labels).flatten(2)
        added = pad(leaf, (0, self._flat.shape[1] - leaf.shape[2]))
        return (self._flat[:, None] + added).flatten(0, 1)

    def _score(self, paths: Tensor) -> Tensor:
        return nodes.score_of(paths, self._flat, self._problem).T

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
        flat = self._with_leaves(torch.where(allowed, self._flat.new_zeros(()), NEVER))
        rows = problem.arange(batch)[:, None].expand(batch, paths).flatten()
        weight = operators.derivatives.log_partition(flat, problem.rows(rows)).view(batch, paths)
        source, target = problem.words()
        is_real = (source[:, :, None] & target[:, None])[:, None]
        is_wrong = links & ((by_source > 1) | (by_target > 1) | ~is_real)
        return torch.where(is_wrong.flatten(2).any(2), NEVER, weight).T

    def _penalty(self) -> Tensor:
        """(batch,) more than any derivation's score exceeds another's, plus their log-count."""
        problem = self._problem
        parts = problem.split(gold.sizes(self._flat.detach()))
        leaf, binary, root, source, target = (part.flatten(1).amax(1) for part in parts[:5])
        labels = 0.0 if problem.has_heads else 2 * math.log(problem.labels)
        per_word = 2 * (leaf + binary + 2 * (source + target)) + labels
        total = problem.lengths.sum(1) * per_word + 2 * root + ceiling(problem, root.dtype)
        return (total + gold.NEGLIGIBLE).ceil()

    def _log_weight_of_best(self, sure: Tensor, allowed: Tensor) -> tuple[Tensor, Problem]:
        """As in `chart.gold`. A beam is widened by the one that the gold's scores would choose."""
        problem = self._problem
        source, target = problem.words()
        sure = pad(sure, (0, 1, 0, 1)) & source[:, :, None] & target[:, None]
        misses = (sure.any(2, keepdim=True) & ~sure).to(self._flat.dtype)
        penalty = self._penalty()
        added = torch.where(
            pad(allowed, (0, 1, 0, 1), value=True), -penalty[:, None, None] * misses, NEVER
        )
        flat = self._with_leaves(added[:, None])
        if problem.kept is not None and self._beam is not None:
            kept = operators.choose_beam(flat.detach(), self._beam, *problem._replace(kept=None))
            problem = problem._replace(kept=problem.kept | kept)
        log_z, marginals = operators.derivatives.moments(flat, problem)
        missed = (problem.split(marginals.detach()).leaf.sum(3) * misses).sum((1, 2)).round()
        return log_z + penalty * missed, problem

    def _alike(self, other: Self) -> tuple[Self, Self]:
        mine, others = self._problem, other._problem
        if mine.labels != others.labels:
            raise ValueError("the two distributions must have the same number of nonterminals")
        positions = mine._replace(
            source_positions=mine.source_positions or others.source_positions,
            target_positions=mine.target_positions or others.target_positions,
        )
        return self._rescored(self._flat, positions), other

    def _expected_score(self, other: Self) -> Tensor:
        score = divergence.expected_score(self._moments()[1], other._flat)
        problem, kept = self._problem, other._problem.kept
        if other is self or kept is None:
            return score
        both = problem._replace(kept=kept if problem.kept is None else kept & problem.kept)
        counts = self._log_count(both), self._log_count(problem)
        return score.masked_fill(divergence.is_fewer(*counts, problem.n + problem.m), NEVER)


def under_tic_tac_toe(
    dist: DerivationDistribution, odds: Tensor, beam: float
) -> DerivationDistribution:
    """Pruned by (batch, n, m) odds. Its masks of spans must allow every empty span."""
    problem = dist._problem._replace(source_positions=False, target_positions=False)
    if beam:
        problem = problem._replace(odds=odds, threshold=beam)
    return dist._rescored(dist._flat, problem)


def best_derivations(dist: DerivationDistribution) -> Tensor:
    """(batch, nodes, 6) as `nodes.marked`."""
    return nodes.marked(dist._best(1)[:, 0], dist._problem)
