"""The scores of the canonical grammar, as tables and as one flat vector a pair."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core.scores import has_words


class Scores(NamedTuple):
    """Log-potentials, or anything else that has a value for each, such as their marginals.

    Padding is neutral: its leaves are -inf, and its nulls 0.
    """

    leaf: Tensor  # (batch, n, m, P, Q) of linking p source words from i with q target words from j
    source_null: Tensor  # (batch, n)
    target_null: Tensor  # (batch, m)
    rules: Tensor  # (batch, 2) straight, inverted
    cells: Tensor | None  # (batch, n + 1, n + 1, m + 1, m + 1)

    @property
    def link(self) -> Tensor:
        """(batch, n, m) the leaves of one word a side."""
        return self.leaf[..., 0, 0]


class Problem(NamedTuple):
    """What a back end needs besides the flat scores, as `chart.core.problem` describes."""

    lengths: Tensor  # (batch, 2) source, target
    cells: Tensor | None  # a mask, or scores that need no gradient; its padding may be anything
    kept: (
        Tensor | None
    )  # (batch, n + 1, n + 1, k) the beam, as `chart.core.canonical.keys` describes
    n: int
    m: int
    p: int  # the most source words in a leaf
    q: int
    window: int  # 0 for none
    backend: str
    max_memory: int  # 0 for the default
    penalised: bool  # the scores hold the gold's penalties, and so span a wide range

    @classmethod
    def plain(cls, lengths: Tensor, n: int, m: int, backend: str) -> "Problem":
        """Return the problem of the whole chart, with no cells and no phrases."""
        return cls(lengths, None, None, n, m, 1, 1, 0, backend, 0, False)

    @property
    def leaves(self) -> int:
        return self.n * self.m * self.p * self.q

    @property
    def word_features(self) -> int:
        return self.leaves + self.n + self.m

    @property
    def decisions(self) -> int:
        return (3 if self.window else 2) * torch.sym_min(self.n, self.m)

    @property
    def cells_start(self) -> int:
        return self.word_features + 2

    @property
    def cell_count(self) -> int:
        return ((self.n + 1) * (self.m + 1)) ** 2

    @property
    def remedy(self) -> str:
        other = "" if self.backend == "cpu" else ", try backend='cpu', which needs least"
        return (
            f"Split the pair into shorter ones, raise max_memory{other}, or give a small window or"
            " beam, and no cells."
        )

    def split(self, flat: Tensor) -> Scores:
        """View (batch, features) as tables. They have cells only if the flat scores do."""
        n, m = self.n, self.m
        start = self.cells_start
        leaf, source, target, rules = flat[:, :start].split_with_sizes([self.leaves, n, m, 2], 1)
        cells = None
        if flat.shape[1] > start:
            cells = flat[:, start:].unflatten(1, (n + 1, n + 1, m + 1, m + 1))
        return Scores(leaf.unflatten(1, (n, m, self.p, self.q)), source, target, rules, cells)

    def scores(self, flat: Tensor) -> Scores:
        """Like `split`, but with the problem's own cells if it has any. Those may be a mask."""
        scores = self.split(flat)
        return scores if self.cells is None else scores._replace(cells=self.cells)

    def words(self) -> tuple[Tensor, Tensor]:
        """Return masks of the words that are not padding: (batch, n) and (batch, m)."""
        device = self.lengths.device
        return (
            torch.arange(self.n, device=device) < self.lengths[:, :1],
            torch.arange(self.m, device=device) < self.lengths[:, 1:],
        )

    def unpadded(self, flat: Tensor) -> Tensor:
        """Return a flat mask that is False at the nulls of the padding."""
        after = flat.shape[1] - self.cells_start + 2
        return pad(torch.cat(self.words(), 1), (self.leaves, after), value=True)

    def real_cells(self) -> Tensor:
        """Return a mask of the cells that have words on both sides, and no padding."""
        source, target = (
            has_words(words.shape[1], words) & pad(words, (1, 0), value=True)[:, None]
            for words in self.words()
        )
        return source[:, :, :, None, None] & target[:, None, None]


def _shifted(values: Tensor, dim: int, by: int, fill: float) -> Tensor:
    """Shift values along an axis, so that index i gets the value from index i + by."""
    if not by:
        return values
    later = (0, 0) * (values.dim() - dim - 1)
    padded = pad(values, (*later, max(-by, 0), max(by, 0)), value=fill)
    return padded.narrow(dim, max(by, 0), values.shape[dim])


def phrase_sums(values: Tensor, dim: int, longest: int, past_end: float = 0.0) -> Tensor:
    """Sum 1 to `longest` words from each word of axis `dim`, along a new last axis."""
    if longest == 1:
        return values[..., None]
    words = [_shifted(values, dim, offset, past_end) for offset in range(longest)]
    return torch.stack(words, -1).cumsum(-1)


def by_word(values: Tensor, dim: int) -> Tensor:
    """Sum, for each word, over the phrases that hold it. This is the adjoint of `phrase_sums`."""
    if values.shape[-1] == 1:
        return values[..., 0]
    reaching = values.flip(-1).cumsum(-1).flip(-1).unbind(-1)
    return torch.stack([_shifted(x, dim, -offset, 0.0) for offset, x in enumerate(reaching)]).sum(0)


def leaf_sums(links: Tensor, p: int, q: int, past_end: float = 0.0) -> Tensor:
    """Sum (batch, n, m) over the links of each leaf, which gives (batch, n, m, p, q)."""
    return phrase_sums(phrase_sums(links, 1, p, past_end), 2, q, past_end)


def by_link(leaves: Tensor) -> Tensor:
    """Sum (batch, n, m, p, q) over the leaves that hold each link, which gives (batch, n, m)."""
    return by_word(by_word(leaves, 2), 1)


def _summed(values: Tensor, dim: int) -> Tensor:
    """Sum over an axis, with no call to the device if its size is 1."""
    return values.squeeze(dim) if values.shape[dim] == 1 else values.sum(dim)


def by_source_word(leaves: Tensor) -> Tensor:
    """Sum (batch, n, m, p, q) over the leaves that hold each source word.

    Here and below `cumsum` adds from first to last, so padding changes nothing, even in rounding.
    """
    return by_word(_summed(leaves.cumsum(2)[:, :, -1], 3), 1)


def by_target_word(leaves: Tensor) -> Tensor:
    """Sum (batch, n, m, p, q) over the leaves that hold each target word."""
    return by_word(_summed(leaves.cumsum(1)[:, -1], 2), 1)
