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
    """(words, 2) the furthest end of a span that starts at the word, and the earliest start of one
    that ends with it, if it is to cross no bracket. Nesting is not crossing."""
    out = np.zeros((words, 2), np.int32)
    out[:, FURTHEST_END] = UNBOUNDED
    for start, end in spans:
        if not 0 <= start <= end <= words:
            raise ValueError(f"the bracket ({start}, {end}) lies outside its {words} words")
        if end - start > 1:
            np.minimum(
                out[start + 1 : end, FURTHEST_END], end, out=out[start + 1 : end, FURTHEST_END]
            )
            np.maximum(
                out[start : end - 1, EARLIEST_START],
                start,
                out=out[start : end - 1, EARLIEST_START],
            )
    return out


def compatible_spans(by_word: np.ndarray) -> np.ndarray:
    """(..., words + 1, words + 1) from `limits`: by start and stop, what crosses no bracket."""
    fences = np.arange(by_word.shape[-2] + 1)
    start, stop = fences[:-1, None], fences[1:]
    spans = np.ones((*by_word.shape[:-2], len(fences), len(fences)), bool)
    ends_early = stop <= by_word[..., :, None, FURTHEST_END]
    starts_late = by_word[..., None, :, EARLIEST_START] <= start
    spans[..., :-1, 1:] = (stop <= start) | (ends_early & starts_late)
    return spans
