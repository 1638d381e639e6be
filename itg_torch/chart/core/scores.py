"""Small operations on log-potentials that every chart needs."""

import torch
from torch import Tensor
from torch.nn.functional import pad

NEVER = float("-inf")


def flatten_parts(parts: tuple[Tensor | None, ...]) -> Tensor:
    """Join tables with a leading batch axis into (batch, features), skipping those that are
    None.
    """
    return torch.cat([part.flatten(1) for part in parts if part is not None], 1)


def without_overflow(scores: Tensor) -> Tensor:
    """Replace scores near the lowest float by -inf.

    They are masks, and their sums would overflow.
    """
    return scores.masked_fill(scores < torch.finfo(scores.dtype).min / 1e8, NEVER)


def as_scores(table: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert scores or a boolean mask to log-potentials. A mask gives 0 and -inf."""
    if table.dtype == torch.bool:
        return torch.where(table, table.new_zeros((), dtype=dtype), NEVER)
    return without_overflow(table.to(dtype))


def finite_sizes(scores: Tensor) -> Tensor:
    """Return the absolute values of scores, with 0 for those so low that they stand for -inf."""
    return torch.where(scores > -1e8, scores.abs(), 0.0)


def has_words(words: int, like: Tensor) -> Tensor:
    """Return the (words + 1, words + 1) mask of the spans [s, t) with s < t."""
    positions = torch.arange(words + 1, device=like.device)
    return positions[:, None] < positions


def span_number(start: Tensor, stop: Tensor) -> Tensor:
    """Number the n (n + 1) / 2 spans that have words, from 0. Any other span gets 0."""
    return torch.where(start < stop, stop * (stop - 1) // 2 + start, 0)


def runs(null: Tensor, backwards: float = NEVER) -> Tensor:
    """Score each run of unaligned words s .. t - 1. It takes no differences, so -inf is safe.

    Args:
        null: (batch, n) the score of leaving each word unaligned.
        backwards: the value where t < s.

    Returns:
        (batch, n + 1, n + 1), by s and t.
    """
    after = has_words(null.shape[1], null)
    last_word = pad(null, (1, 0))[:, None, :]
    return torch.where(after, last_word, 0.0).cumsum(2).masked_fill(after.T, backwards)
