"""What the distributions over a sentence pair share, beyond those over any links."""

from abc import abstractmethod
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core import memory
from itg_torch.chart.core.canonical.scores import Scores, by_link
from itg_torch.chart.core.distribution import ChartDistribution


class BitextDistribution(ChartDistribution):
    """A distribution over trees of a sentence pair, with marginals of leaves, rules and cells."""

    @abstractmethod
    def _unlabelled_marginals(self) -> Scores:
        """Return the marginals, summed over any labels that the nodes have."""

    @abstractmethod
    def _with_cells(self) -> Self:
        """Return the same distribution, with the cells among its features."""

    @property
    def marginals(self) -> Tensor:
        """(*batch, n, m) the probability of each link. Differentiable."""
        return self._shaped(by_link(self._unlabelled_marginals().leaf), *self.event_shape)

    @property
    def phrase_marginals(self) -> Tensor:
        """(*batch, n, m, P, Q) the probability of each leaf. Without `phrases`, P and Q are 1."""
        leaf = self._unlabelled_marginals().leaf
        return self._shaped(leaf, *self.event_shape, *leaf.shape[3:])

    @property
    def source_null_marginals(self) -> Tensor:
        """(*batch, n) the probability that each source word is unaligned."""
        return self._shaped(self._unlabelled_marginals().source_null, self.event_shape[0])

    @property
    def target_null_marginals(self) -> Tensor:
        """(*batch, m) the probability that each target word is unaligned."""
        return self._shaped(self._unlabelled_marginals().target_null, self.event_shape[1])

    @property
    def rule_marginals(self) -> Tensor:
        """(*batch, 2) the expected numbers of straight and of inverted nodes."""
        return self._shaped(self._unlabelled_marginals().rules, 2)

    @property
    def cell_marginals(self) -> Tensor:
        """(*batch, n + 1, n + 1, m + 1, m + 1) the probability of a node or leaf on each cell."""
        cells = self._with_cells()._marginals().cells
        n, m = self.event_shape
        return self._shaped(cells, n + 1, n + 1, m + 1, m + 1)

    def _flat_with_cells(self, bytes_per_cell: int) -> Tensor:
        """Append a score of 0 for each cell to the flat scores, if the memory allows."""
        cells = self._problem.cell_count
        if not torch.compiler.is_compiling():
            size = bytes_per_cell * self._flat.shape[0] * cells
            memory.require(
                size, self._problem, "a score and a marginal for each cell of this batch"
            )
        return pad(self._flat, (0, cells))

    def _prunes(self, beam: int | None) -> bool:
        """Tell whether a beam is narrower than the number of target spans, or may be."""
        spans = self._problem.m * (self._problem.m + 1) // 2
        is_known = isinstance(spans, int) and not torch.compiler.is_compiling()
        return beam is not None and not (is_known and beam >= spans)
