"""The scores of one sequence's permutations, as tables and as one flat vector a sequence."""

from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.core.scores import NEVER


class Scores(NamedTuple):
    """Log-potentials, or anything else that has a value for each, such as their marginals."""

    places: Tensor | None  # (batch, word, place) of a word's ending up in a place
    nodes: Tensor  # (batch, rule, s, k, t) of a node on words s .. t - 1 that splits at k

    def of_width(self, width: int) -> Tensor:
        """View the nodes of one width as (batch, s, rule, the left child's width - 1)."""
        by_start = self.nodes.diagonal(width, 2, 4)
        if self.nodes.shape[3] > 1:
            by_start = by_start[:, :, 1:-1].unfold(2, width - 1, 1).diagonal(0, 2, 3)
        return by_start.movedim(3, 1)


class Problem(NamedTuple):
    """What a back end needs besides the flat scores, as `chart.core.problem` describes."""

    lengths: Tensor  # (batch, 2) each sequence's length, twice
    n: int
    window: int  # the most words under an inverted node
    by_split: bool  # whether a node's score depends on k; if not, that axis has size 1
    has_places: bool  # whether the places are among the features, for their marginals at least
    scores_places: bool  # whether their scores may be other than 0
    backend: str
    max_memory: int  # 0 for the default

    @property
    def m(self) -> int:
        return self.n

    @property
    def word_features(self) -> int:
        return self.n * self.n if self.has_places else 0

    @property
    def decisions(self) -> int:
        return self.n

    @property
    def remedy(self) -> str:
        return "Split the sequence into shorter ones."

    def starts(self, width: int) -> int:
        """Count the first spans of a width that a tree can have, and likewise their places.

        Trees branch left, so a span that is wider than the window starts the sequence.
        """
        return 1 if width > self.window else self.n - width + 1

    def split(self, flat: Tensor) -> Scores:
        """View (batch, features) as tables."""
        n, first = self.n, self.word_features
        nodes = flat[:, first:].unflatten(1, (2, n + 1, n + 1 if self.by_split else 1, n + 1))
        return Scores(flat[:, :first].unflatten(1, (n, n)) if self.has_places else None, nodes)

    def unpadded(self, flat: Tensor) -> Tensor:
        return flat > NEVER

    def is_node(self) -> Tensor:
        """Return a mask, shaped like `Scores.nodes`, of the nodes that the sequences can have."""
        t = torch.arange(self.n + 1, device=self.lengths.device)
        s = t[:, None, None]
        k = t[:, None] if self.by_split else s + 1
        return (s < k) & (k < t) & (t <= self.lengths[:, 0, None, None, None, None])
