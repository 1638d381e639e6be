"""Regrouping flat link matrices, stored pair after pair, into padded batches of like lengths."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


def buckets(n: np.ndarray, m: np.ndarray, word_pairs: int) -> Iterator[np.ndarray]:
    """Group pairs of like lengths, with at most `word_pairs` word pairs in a padded group of
    several.
    """
    longer = np.maximum(n, m)
    level = np.ceil(4 * np.log2(np.maximum(longer, 4)))
    for value in np.unique(level):
        pairs = np.flatnonzero(level == value)
        step = max(1, word_pairs // int(n[pairs].max() * m[pairs].max()))
        yield from np.array_split(pairs, -(-len(pairs) // step))


class Bucket(NamedTuple):
    """Some pairs of a flat batch, and the indices that pad them to one size."""

    pairs: np.ndarray  # their numbers
    lengths: np.ndarray  # (pairs, 2)
    real: np.ndarray  # (pairs, n, m) what is not padding
    word_pairs: np.ndarray  # the flat places of that

    @classmethod
    def of(cls, shapes: np.ndarray, pairs: np.ndarray) -> "Bucket":
        """Make the bucket of some pairs. `shapes` has each pair's first word pair, n and m."""
        first, n, m = shapes[pairs].T[..., None, None]
        i, j = np.ogrid[: n.max(), : m.max()]
        real = (i < n) & (j < m)
        return cls(pairs, shapes[pairs, 1:], real, (first + i * m + j)[real])

    def padded(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """Gather a flat value for each word pair into (pairs, n, m)."""
        table = np.full(self.real.shape, fill, values.dtype)
        table[self.real] = values[self.word_pairs]
        return table

    def write(self, table: np.ndarray, values: np.ndarray) -> None:
        """Scatter (pairs, n, m) back into flat values, which undoes `padded`."""
        values[self.word_pairs] = table[self.real]


def padded_buckets(shapes: np.ndarray, pairs: np.ndarray, word_pairs: int) -> Iterator[Bucket]:
    """Cut some pairs into buckets.

    Each counts as square, since tables of spans grow with either side.
    """
    longer = shapes[pairs, 1:].max(1)
    return (Bucket.of(shapes, pairs[some]) for some in buckets(longer, longer, word_pairs))
