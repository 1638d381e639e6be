"""The ITG distribution over alignments."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from itg_torch.chart import arguments, divergence, gold, operators
from itg_torch.chart.arguments import Given, Lengths, Options, Score
from itg_torch.chart.base import ChartDistribution
from itg_torch.chart.leaves import Parse, leaves_of, links_of, score_of
from itg_torch.chart.scores import NEVER, Problem, Scores, by_link
from itg_torch.chart.tree import Tree


class ITG(ChartDistribution):
    """A distribution over the alignments that an inversion transduction grammar allows.

    Each alignment counts once, the empty one included. It scores the sum of its links, its
    unaligned words, and the nodes of its one tree. The whole chart takes O(n^3 m^3) time and
    O(n^2 m^2) memory, so past some 50 words give a `window` or a `beam`.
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

    _operators: ClassVar[Any] = operators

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
        lengths = source_lengths, target_lengths
        flat, problem = arguments.pack(
            Given(link, source_null, target_null, straight, inverted, *lengths, cells, phrases),
            Options(backend, max_memory, window, beam, dtype),
            self._validate_args if validate_args is None else validate_args,
        )
        super().__init__(flat, problem, link, link.shape, validate_args)

    @property
    def marginals(self) -> Tensor:
        """(*batch, n, m) the probability of each link. Differentiable."""
        return self._shaped(by_link(self._marginals().leaf), *self.event_shape)

    @property
    def phrase_marginals(self) -> Tensor:
        """(*batch, n, m, P, Q) the probability of each leaf, indexed like `phrases`."""
        leaf = self._marginals().leaf
        return self._shaped(leaf, *self.event_shape, *leaf.shape[3:])

    @property
    def source_null_marginals(self) -> Tensor:
        """(*batch, n) the probability that each source word is unaligned."""
        return self._shaped(self._marginals().source_null, self.event_shape[0])

    @property
    def target_null_marginals(self) -> Tensor:
        """(*batch, m) the probability that each target word is unaligned."""
        return self._shaped(self._marginals().target_null, self.event_shape[1])

    @property
    def rule_marginals(self) -> Tensor:
        """(*batch, 2) the expected numbers of straight and of inverted nodes."""
        return self._shaped(self._marginals().rules, 2)

    @property
    def cell_marginals(self) -> Tensor:
        """(*batch, n + 1, n + 1, m + 1, m + 1) the probability that the tree has each cell."""
        cells = self._with_cells()._marginals().cells
        assert cells is not None
        n, m = self.event_shape
        return self._shaped(cells, n + 1, n + 1, m + 1, m + 1)

    @property
    def trees(self) -> list[Tree]:
        """The best alignment's tree for each pair, with the batch flattened."""
        links = links_of(self._best(1)[:, 0], self._problem).cpu()
        return [
            Tree.from_links(map(tuple, matrix.nonzero().tolist()), n, m, phrases=True)
            for matrix, (n, m) in zip(links, self._problem.lengths.tolist(), strict=True)
        ]

    @property
    def log_count(self) -> Tensor:
        """(*batch,) the log of the number of alignments that are not forbidden."""
        return self._scalars(divergence.log_count(self._flat, self._problem))

    def _with_cells(self) -> Self:
        """The same distribution, with cells among its features."""
        if self._problem.split(self._flat).cells is not None:
            return self
        return self._remember(
            "cells", lambda: self._rescored(*arguments.with_cells(self._flat, self._problem))
        )

    def _with_cell_scores(self) -> Self:
        """A mask is no score."""
        cells = self._problem.cells
        return self if cells is None or cells.dtype == torch.bool else self._with_cells()

    def _marginals(self) -> Scores:
        return self._problem.split(self._moments()[1])

    def _score(self, paths: Tensor) -> Tensor:
        tree = Parse(*operators.trees(paths, *self._problem))
        return score_of(paths, tree, self._problem.scores(self._flat)).T

    def _padded_links(self, paths: Tensor) -> Tensor:
        return links_of(paths, self._problem)

    def _log_weight(self, links: Tensor) -> Tensor:
        return self._score(leaves_of(links, self._problem))

    def _log_weight_of_best(self, sure: Tensor, allowed: Tensor) -> tuple[Tensor, Problem]:
        return gold.log_weight(self._flat, self._problem, sure, allowed)

    def _alike(self, other: Self) -> tuple[Self, Self]:
        if other._problem.scores(other._flat).cells is None:
            return self._with_cell_scores(), other
        return self._with_cells(), other._with_cells()

    def _expected_score(self, other: Self) -> Tensor:
        flat = divergence.resized(other._flat, other._problem, self._problem)
        score = divergence.expected_score(self._moments()[1], flat)
        if other is self:
            return score
        outside = divergence.reaches_outside(self._flat.detach(), self._problem, other._problem)
        return score.masked_fill(outside, NEVER)
