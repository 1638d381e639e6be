"""Tic-tac-toe pruning, as `chart.core.pruning.tic_tac_toe` defines and explains it."""

import math

import numpy as np

from itg_torch.jit.decorators import helper, kernel


@helper
def outer_sums(odds: np.ndarray) -> np.ndarray:
    """Sum (2, n + 1, m) each target word's odds with the source words before s, and from t on."""
    n, m = odds.shape
    sums = np.zeros((2, n + 1, m))
    for i in range(n):
        for j in range(m):
            sums[0, i + 1, j] = sums[0, i, j] + odds[i, j]
            sums[1, n - 1 - i, j] = sums[1, n - i, j] + odds[n - 1 - i, j]
    return sums


@helper
def write_gains(sums: np.ndarray, s: int, t: int, gain: np.ndarray) -> float:
    """Fill `gain` so that gain[v] - gain[u] is the log figure of merit of cell [s, t) x [u, v).

    Returns the best figure of any target span.
    """
    gain[0] = 0.0
    lowest = 0.0
    best = -math.inf
    for j in range(sums.shape[2]):
        inside = max(sums[0, t, j] - sums[0, s, j], 0.0)
        gain[j + 1] = gain[j] + math.log((1 + inside) / (1 + sums[0, s, j] + sums[1, t, j]))
        best, lowest = max(best, gain[j + 1] - lowest), min(lowest, gain[j + 1])
    return best


@kernel
def write_mask(odds: np.ndarray, beam: float, mask: np.ndarray) -> None:
    """Set (s, t, u, v) to 1 for the cells that are kept, and to 0 for the other cells."""
    (n, m) = odds.shape
    sums = outer_sums(odds)
    gain = np.empty(m + 1)
    for s in range(n):
        for t in range(s + 1, n + 1):
            least = write_gains(sums, s, t, gain) + np.log(beam)
            for u in range(m):
                for v in range(u + 1, m + 1):
                    mask[s, t, u, v] = gain[v] - gain[u] >= least
