"""A batch in one direction, and Model 1's posteriors (Brown et al. 1993, section 4.1).

`models.directional_tensor` is the reference implementation.

A direction *generates* one sentence's words from the other's, the *given* one. A batch's cells are
flat, pair after pair, each in source-major order. A cell's *ratio* is the probability of
the generated word given the other, over its probability alone.
"""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.jit.decorators import kernel


class Direction(NamedTuple):
    """A batch, seen in one direction."""

    backward: int  # 1 if the source is generated
    given: np.ndarray  # (pairs + 1,) where each given sentence starts among its side's tokens
    generated: np.ndarray
    cells: np.ndarray  # (pairs + 1,) where each pair's cells start
    ratios: np.ndarray  # by cell
    null_ratios: np.ndarray  # the same given the null word, for each generated token


@kernel
def model1(batch: Direction, null: float, posterior: np.ndarray, log_ratio: np.ndarray) -> None:
    """Write posteriors by cell, and add each pair's log-likelihood ratio."""
    ratios, side = batch.ratios, batch.backward
    for pair in range(len(batch.cells) - 1):
        n = batch.given[pair + 1] - batch.given[pair]
        m = batch.generated[pair + 1] - batch.generated[pair]
        first = batch.cells[pair]
        rows = m if side else n
        columns = n if side else m
        matrix = ratios[first : first + n * m].reshape(rows, columns)
        out = posterior[first : first + n * m].reshape(rows, columns)
        weight = batch.null_ratios[batch.generated[pair] : batch.generated[pair + 1]].copy()
        weight *= np.float32(n * null / (1 - null))
        for row in range(rows):
            if side:
                weight[row] += matrix[row].sum()
            else:
                for j in range(m):
                    weight[j] += matrix[row, j]
        for j in range(m):
            log_ratio[pair] += math.log(weight[j] * (1 - null) / n)
            weight[j] = np.float32(1) / weight[j]
        for row in range(rows):
            for column in range(columns):
                out[row, column] = matrix[row, column] * weight[row if side else column]
