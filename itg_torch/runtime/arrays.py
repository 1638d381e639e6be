"""Small operations on runs of array entries, such as the sentences of a corpus."""

import numpy as np

Sparse = tuple[
    np.ndarray, np.ndarray, np.ndarray
]  # a CSR matrix for kernels: data, indices, indptr


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """Return where each of some adjacent runs starts, and where the last one ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def runs(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List every number of every range [start, stop), and the index of the range that it is
    from.
    """
    sizes = np.maximum(stops - starts, 0)
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return np.arange(len(owner)) + (starts - sizes.cumsum() + sizes)[owner], owner
