"""The duals of the assignment problem, by the Hungarian method (Kuhn 1955).

SciPy gives the matching, which tests hold this to, but not the duals.
"""

import numpy as np

from itg_torch.jit.decorators import helper, kernel


@helper
def _solve(weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the least a and b with a[i] + b[j] >= weight[i, j], for a square matrix, by shortest
    paths.
    """
    size = len(weight)
    a, b = np.zeros(size), np.zeros(size + 1)  # the last column is where each path starts
    owner = np.full(size + 1, -1)
    before = np.empty(size + 1, np.int64)
    slack = np.empty(size)
    seen = np.empty(size + 1, np.bool_)
    for start in range(size):
        owner[size], column = start, size
        slack[:] = np.inf
        seen[:] = False
        while owner[column] >= 0:
            seen[column] = True
            row = owner[column]
            step = np.inf
            nearest = -1
            for j in range(size):
                if not seen[j]:
                    if a[row] + b[j] - weight[row, j] < slack[j]:
                        slack[j] = a[row] + b[j] - weight[row, j]
                        before[j] = column
                    if slack[j] < step:
                        step = slack[j]
                        nearest = j
            for j in range(size + 1):
                if seen[j]:
                    a[owner[j]] -= step
                    b[j] += step
                elif j < size:
                    slack[j] -= step
            column = nearest
        while column != size:
            owner[column], column = owner[before[column]], before[column]
    return a, b[:size]


@kernel
def matching_duals(gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find duals a, b >= 0 of least sum with a[i] + b[j] >= gain[i, j], which must be finite.

    Their sum is the gain of the best partial matching. Of the many such duals these are the mean
    of those that favour the rows and those that favour the columns, which leaves fewest ties.
    """
    n, m = gain.shape
    weight = np.zeros((2, max(n, m), max(n, m)))
    for i in range(n):
        for j in range(m):
            weight[0, i, j] = weight[1, j, i] = max(gain[i, j], 0.0)
    (a, b), (d, c) = _solve(weight[0]), _solve(weight[1])
    a, b = (a + c) / 2, (b + d) / 2
    least = a.min()
    return a[:n] - least, b[:m] + least
