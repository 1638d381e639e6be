"""A batch's scores as one flat vector a pair, so that marginals are simply its gradient."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

NEVER = float("-inf")


class Scores(NamedTuple):
    """Log-potentials, or anything else with one value for each of them.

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

    def flat(self) -> Tensor:
        """(batch, features)."""
        return torch.cat([part.flatten(1) for part in self if part is not None], 1)


class Problem(NamedTuple):
    """What a back end needs besides the flat scores. Nothing here has a gradient."""

    lengths: Tensor  # (batch, 2) source, target
    cells: Tensor | None  # a mask, or scores that are not in the flat ones; its padding is anything
    kept: Tensor | None  # (batch, n + 1, n + 1, k) the beam, as `chart.pruned.keys` describes
    n: int
    m: int
    p: int  # the most source words in a leaf
    q: int
    window: int  # 0 for none
    backend: str
    max_memory: int  # 0 for the default
    penalised: bool  # the scores hold the gold's penalties, and so span a wide range

    @property
    def leaves(self) -> int:
        return self.n * self.m * self.p * self.q

    @property
    def word_features(self) -> int:
        """The leaves and the nulls, which come first."""
        return self.leaves + self.n + self.m

    @property
    def cells_start(self) -> int:
        return self.word_features + 2

    @property
    def decisions(self) -> int:
        """The most that a traceback can take."""
        return (3 if self.window else 2) * torch.sym_min(self.n, self.m)

    @property
    def cell_count(self) -> int:
        return ((self.n + 1) * (self.m + 1)) ** 2

    def refusal(self, what: str, size: str) -> str:
        other = "" if self.backend == "cpu" else ", try backend='cpu', which needs least"
        return (
            f"{what} of {self.n:,} x {self.m:,} words needs {size}. Split the pair into shorter"
            f" ones, raise max_memory{other}, or give a small window or beam, and no cells."
        )

    def split(self, flat: Tensor) -> Scores:
        """Views of the parts of (batch, features)."""
        n, m = self.n, self.m
        start = self.cells_start
        leaf, source, target, rules = flat[:, :start].split_with_sizes([self.leaves, n, m, 2], 1)
        cells = None
        if flat.shape[1] > start:
            cells = flat[:, start:].unflatten(1, (n + 1, n + 1, m + 1, m + 1))
        return Scores(leaf.unflatten(1, (n, m, self.p, self.q)), source, target, rules, cells)

    def scores(self, flat: Tensor) -> Scores:
        """`split`, with the cells wherever they are. `cell_scores` makes numbers of those."""
        scores = self.split(flat)
        return scores if self.cells is None else scores._replace(cells=self.cells)

    def rows(self, index: Tensor | slice) -> "Problem":
        cells = None if self.cells is None else self.cells[index]
        kept = None if self.kept is None else self.kept[index]
        return Problem(self.lengths[index], cells, kept, *self[3:])

    def to(self, device: torch.device | str) -> "Problem":
        cells = None if self.cells is None else self.cells.to(device)
        kept = None if self.kept is None else self.kept.to(device)
        return Problem(self.lengths.to(device), cells, kept, *self[3:])

    def words(self) -> tuple[Tensor, Tensor]:
        """Masks of the words that are not padding: (batch, n) and (batch, m)."""
        device = self.lengths.device
        return (
            torch.arange(self.n, device=device) < self.lengths[:, :1],
            torch.arange(self.m, device=device) < self.lengths[:, 1:],
        )

    def unpadded(self, flat: Tensor) -> Tensor:
        """A flat mask that is False at the nulls of padding, which are not features."""
        after = flat.shape[1] - self.cells_start + 2
        return pad(torch.cat(self.words(), 1), (self.leaves, after), value=True)

    def real_cells(self) -> Tensor:
        """A mask of the cells with words on both sides and no padding."""
        source, target = (
            _after(size, self.lengths) & (_fences(size, self.lengths) <= length[:, None, None])
            for size, length in zip((self.n, self.m), self.lengths.unbind(1), strict=True)
        )
        return source[:, :, :, None, None] & target[:, None, None]


def _fences(words: int, like: Tensor) -> Tensor:
    return torch.arange(words + 1, device=like.device)


def _after(words: int, like: Tensor) -> Tensor:
    fences = _fences(words, like)
    return fences[:, None] < fences


def without_overflow(scores: Tensor) -> Tensor:
    """The least float, as a mask, stands for -inf: sums of it would overflow."""
    return scores.masked_fill(scores < torch.finfo(scores.dtype).min / 1e8, NEVER)


def cell_scores(cells: Tensor, dtype: torch.dtype) -> Tensor:
    """Any part of the `cells` that a caller gave, as log-potentials."""
    if cells.dtype == torch.bool:
        return torch.where(cells, cells.new_zeros((), dtype=dtype), NEVER)
    return without_overflow(cells.to(dtype))


def runs(null: Tensor, backwards: float = NEVER) -> Tensor:
    """The score of leaving words s .. t - 1 unaligned. No differences, so -inf is safe.

    Args:
        null: (batch, n).
        backwards: the value where t < s.

    Returns:
        (batch, n + 1, n + 1), by s and t.
    """
    after = _after(null.shape[1], null)
    last_word = pad(null, (1, 0))[:, None, :]
    return torch.where(after, last_word, 0.0).cumsum(2).masked_fill(after.T, backwards)


def _shifted(values: Tensor, dim: int, by: int, fill: float) -> Tensor:
    """At i, the value at i + by."""
    if not by:
        return values
    later = (0, 0) * (values.dim() - dim - 1)
    padded = pad(values, (*later, max(-by, 0), max(by, 0)), value=fill)
    return padded.narrow(dim, max(by, 0), values.shape[dim])


def phrase_sums(values: Tensor, dim: int, longest: int, past_end: float = 0.0) -> Tensor:
    """Along a new last axis, the sums of 1 to `longest` words from each word of axis `dim`."""
    if longest == 1:
        return values[..., None]
    words = [_shifted(values, dim, offset, past_end) for offset in range(longest)]
    return torch.stack(words, -1).cumsum(-1)


def by_word(values: Tensor, dim: int) -> Tensor:
    """The adjoint of `phrase_sums`: for each word, the sum over the phrases that hold it."""
    if values.shape[-1] == 1:
        return values[..., 0]
    reaching = values.flip(-1).cumsum(-1).flip(-1).unbind(-1)
    return torch.stack([_shifted(x, dim, -offset, 0.0) for offset, x in enumerate(reaching)]).sum(0)


def leaf_sums(links: Tensor, p: int, q: int, past_end: float = 0.0) -> Tensor:
    """(batch, n, m) to (batch, n, m, p, q): the sum over each leaf's links."""
    return phrase_sums(phrase_sums(links, 1, p, past_end), 2, q, past_end)


def by_link(leaves: Tensor) -> Tensor:
    """(batch, n, m, p, q) to (batch, n, m): the sum over the leaves that hold each link."""
    return by_word(by_word(leaves, 2), 1)


def _ordered_sum(values: Tensor, dim: int) -> Tensor:
    """A sum from first to last, to which padding makes no difference, even in rounding."""
    return values.cumsum(dim).select(dim, -1)


def by_source_word(leaves: Tensor) -> Tensor:
    """(batch, n) the sum over the leaves that hold each source word."""
    if leaves.shape[3:] == (1, 1):
        return leaves.cumsum(2)[:, :, -1, 0, 0]
    return by_word(_ordered_sum(leaves, 2).sum(3), 1)


def by_target_word(leaves: Tensor) -> Tensor:
    """(batch, m) likewise."""
    if leaves.shape[3:] == (1, 1):
        return leaves.cumsum(1)[:, -1, :, 0, 0]
    return by_word(_ordered_sum(leaves, 1).sum(2), 1)
