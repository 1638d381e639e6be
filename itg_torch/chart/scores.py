"""A batch's scores as one flat vector a pair, so that marginals are simply its gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

NEVER = float("-inf")


class Scores(NamedTuple):
    """Log-potentials, or anything else with one value for each of them.

    Padding is neutral: its links are -inf, and its nulls and cells 0.
    """

    link: Tensor  # (batch, n, m)
    source_null: Tensor  # (batch, n)
    target_null: Tensor  # (batch, m)
    rules: Tensor  # (batch, 2) straight, inverted
    cells: Tensor | None  # (batch, n + 1, n + 1, m + 1, m + 1)

    def flat(self) -> Tensor:
        """(batch, features)."""
        return torch.cat([part.flatten(1) for part in self if part is not None], 1)


class Problem(NamedTuple):
    """What a back end needs besides the flat scores."""

    lengths: Tensor  # (batch, 2) source, target
    n: int
    m: int
    backend: str
    max_memory: int  # 0 for the default

    @property
    def cells_start(self) -> int:
        return self.n * self.m + self.n + self.m + 2

    def split(self, flat: Tensor) -> Scores:
        """Views of the parts of (batch, features)."""
        n, m, start = self.n, self.m, self.cells_start
        link, source, target, rules = flat[:, :start].split([n * m, n, m, 2], 1)
        cells = None
        if flat.shape[1] > start:
            cells = flat[:, start:].unflatten(1, (n + 1, n + 1, m + 1, m + 1))
        return Scores(link.unflatten(1, (n, m)), source, target, rules, cells)

    def with_cells(self, flat: Tensor) -> Tensor:
        """The scores, with a 0 for every cell if they have none."""
        width = self.cells_start + ((self.n + 1) * (self.m + 1)) ** 2
        return torch.nn.functional.pad(flat, (0, width - flat.shape[1]))

    def rows(self, index: Tensor | slice) -> "Problem":
        return Problem(self.lengths[index], self.n, self.m, self.backend, self.max_memory)

    def words(self) -> tuple[Tensor, Tensor]:
        """Masks of the words that are not padding: (batch, n) and (batch, m)."""
        device = self.lengths.device
        return (
            torch.arange(self.n, device=device) < self.lengths[:, :1],
            torch.arange(self.m, device=device) < self.lengths[:, 1:],
        )

    def unpadded(self, flat: Tensor) -> Tensor:
        """A flat mask that is False at the nulls of padding, which are not features."""
        source, target = self.words()
        before = self.n * self.m
        after = flat.shape[1] - self.cells_start + 2
        return torch.nn.functional.pad(torch.cat([source, target], 1), (before, after), value=True)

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


def runs(null: Tensor, backwards: float = NEVER) -> Tensor:
    """The score of leaving words s .. t - 1 unaligned. No differences, so -inf is safe.

    Args:
        null: (batch, n).
        backwards: the value where t < s.

    Returns:
        (batch, n + 1, n + 1), by s and t.
    """
    after = _after(null.shape[1], null)
    last_word = torch.nn.functional.pad(null, (1, 0))[:, None, :]
    return torch.where(after, last_word, 0.0).cumsum(2).masked_fill(after.T, backwards)


def balance(scores: Scores) -> tuple[Scores, Tensor]:
    """Take a constant from each word, so that its best link or null scores about 0 and none more.

    Every alignment covers each word once, so the distribution stays as it is.

    Returns:
        The new scores, and (batch,) what every alignment has lost.
    """
    link, source_null, target_null, rules, cells = scores

    def level(best_link: Tensor, null: Tensor) -> Tensor:
        return torch.maximum(best_link, null).nan_to_num(neginf=0.0)

    b = level(link.amax(1) / 2, target_null)
    a = level((link - b[:, None, :]).amax(2), source_null)
    link = link - a[:, :, None]
    b = level(link.amax(1), target_null)
    balanced = Scores(link - b[:, None, :], source_null - a, target_null - b, rules, cells)
    return balanced, a.cumsum(1)[:, -1] + b.cumsum(1)[:, -1]


def expectation(marginals: Tensor, scores: Tensor) -> Tensor:
    """(batch,) the expected score, where a feature that never occurs adds 0 even if it is -inf."""
    forbidden = scores == NEVER
    total = (marginals * scores.masked_fill(forbidden, 0.0)).sum(1)
    return total.masked_fill((forbidden & (marginals > 0)).any(1), NEVER)
