"""From flat link matrices, pair after pair, to padded batches of pairs of like lengths."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


def buckets(n: np.ndarray, m: np.ndarray, cells: int) -> Iterator[np.ndarray]:
    """Groups of pairs of like lengths, of at most `cells` once padded unless a pair is larger."""
    longer = np.maximum(n, m)
    level = np.ceil(4 * np.log2(np.maximum(longer, 4)))
    for value in np.unique(level):
        pairs = np.flatnonzero(level == value)
        step = max(1, cells // int(n[pairs].max() * m[pairs].max()))
        yield from np.array_split(pairs, -(-len(pairs) // step))


class Bucket(NamedTuple):
    pairs: np.ndarray  # their numbers
    lengths: np.ndarray  # (pairs, 2)
    real: np.ndarray  # (pairs, n, m) what is not padding
    cells: np.ndarray  # the flat places of that

    @classmethod
    def of(cls, shapes: np.ndarray, pairs: np.ndarray) -> "Bucket":
        """`shapes` has each pair's first cell, n and m."""
        first, n, m = shapes[pairs].T[..., None, None]
        i, j = np.ogrid[: n.max(), : m.max()]
        real = (i < n) & (j < m)
        return cls(pairs, shapes[pairs, 1:], real, (first + i * m + j)[real])

    def padded(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """(pairs, n, m) from a value for each flat cell."""
        table = np.full(self.real.shape, fill, values.dtype)
        table[self.real] = values[self.cells]
        return table

    def write(self, table: np.ndarray, values: np.ndarray) -> None:
        """The inverse of `padded`."""
        values[self.cells] = table[self.real]


def padded_buckets(shapes: np.ndarray, pairs: np.ndarray, cells: int) -> Iterator[Bucket]:
    """Of some pairs. Each counts as square, as tables of spans grow with either side alone."""
    longer = shapes[pairs, 1:].max(1)
    return (Bucket.of(shapes, pairs[some]) for some in buckets(longer, longer, cells))
