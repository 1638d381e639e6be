"""A batch in one direction, and Model 1's posteriors (Brown et al. 1993, section 4.1).

`align.statistical.directional_tensor` is the reference implementation.

A direction *generates* one sentence's words from the other's, the *given* one. A batch's word pairs
are flat, pair after pair, each in source-major order. A word pair's *ratio* is the probability of
the generated word given the other, over its probability alone.
"""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.jit.decorators import borrowing_kernel


class Direction(NamedTuple):
    """A batch, seen in one direction."""

    backward: int  # 1 if the source is generated
    given: np.ndarray  # (pairs + 1,) where each given sentence starts among its side's tokens
    generated: np.ndarray
    word_pairs: np.ndarray  # (pairs + 1,) where each pair's word pairs start
    ratios: np.ndarray  # by word pair
    null_ratios: np.ndarray  # the same given the null word, for each generated token


@borrowing_kernel
def _model1(
    batch: Direction, null: float, weight: np.ndarray, posterior: np.ndarray, log_ratio: np.ndarray
) -> None:
    """Do the work of `model1`. `weight` is work space with a number for each generated word."""
    ratios = batch.ratios
    for pair in range(len(batch.word_pairs) - 1):
        n = np.uint64(batch.given[pair + 1] - batch.given[pair])
        m = np.uint64(batch.generated[pair + 1] - batch.generated[pair])
        first = np.uint64(batch.word_pairs[pair])
        token = np.uint64(batch.generated[pair])
        for j in range(m):
            weight[j] = batch.null_ratios[token + j] * np.float32(n * null / (1 - null))
        if batch.backward:
            for j in range(m):
                total = np.float32(0)
                for i in range(n):
                    total += ratios[first + j * n + i]
                weight[j] += total
        else:
            for i in range(n):
                for j in range(m):
                    weight[j] += ratios[first + i * m + j]
        for j in range(m):
            log_ratio[pair] += math.log(weight[j] * (1 - null) / n)
            weight[j] = np.float32(1) / weight[j]
        rows, columns = (m, n) if batch.backward else (n, m)
        for row in range(rows):
            for column in range(columns):
                word_pair = first + row * columns + column
                posterior[word_pair] = ratios[word_pair] * weight[row if batch.backward else column]


def model1(batch: Direction, null: float, posterior: np.ndarray, log_ratio: np.ndarray) -> None:
    """Write posteriors by word pair, and add each pair's log-likelihood ratio."""
    _model1(batch, null, np.empty(len(batch.null_ratios), np.float32), posterior, log_ratio)
