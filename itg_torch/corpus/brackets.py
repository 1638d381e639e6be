"""Brackets on a sentence, kept as two numbers a word."""

from collections.abc import Iterable, Sequence

import numpy as np

UNBOUNDED = 1 << 30
FURTHEST_END, EARLIEST_START = range(2)  # the columns of `limits`


class Bracketed(list[str]):
    """Tokens that carry their `limits`."""

    def __init__(self, tokens: Sequence[str], spans: Iterable[tuple[int, int]]) -> None:
        super().__init__(tokens)
        self.limits = limits(len(tokens), spans)


def limits(words: int, spans: Iterable[tuple[int, int]] = ()) -> np.ndarray:
    """Summarise brackets as (words, 2) limits on the spans that cross none of them.\n\nThe limits
    are the furthest end of a span that starts at the word, and the earliest start of one that ends
    with it.

    Nesting is not crossing.
    """
    out = np.zeros((words, 2), np.int32)
    out[:, FURTHEST_END] = UNBOUNDED
    for start, end in spans:
        if not 0 <= start <= end <= words:
            raise ValueError(f"the bracket ({start}, {end}) lies outside its {words} words")
        if end - start > 1:
            ends, starts = out[start + 1 : end, FURTHEST_END], out[start : end - 1, EARLIEST_START]
            np.minimum(ends, end, out=ends)
            np.maximum(starts, start, out=starts)

    return out


def compatible_spans(by_word: np.ndarray) -> np.ndarray:
    """Tell from `limits` which spans cross no bracket, as (..., words + 1, words + 1) by start and
    stop.
    """
    positions = np.arange(by_word.shape[-2] + 1)
    start, stop = positions[:-1, None], positions[1:]
    spans = np.ones((*by_word.shape[:-2], len(positions), len(positions)), bool)
    ends_early = stop <= by_word[..., :, None, FURTHEST_END]
    starts_late = by_word[..., None, :, EARLIEST_START] <= start
    spans[..., :-1, 1:] = (stop <= start) | (ends_early & starts_late)
    return spans
