"""One-to-many links: an unaligned word may join the leaf of a linked word next to it.

This is in none of the papers, whose ITGs link one word with one.
"""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.chart.forest.guided_kernel import CHOSEN, Parses
from itg_torch.jit.decorators import borrowing_kernel

REACH = 3  # the furthest that a word may be from the one that it joins
# The columns of a word's traits.
COMMONNESS, PUNCTUATION, OPENS, CLOSES, FAMILIARITY = range(5)


class AttachmentWeights(NamedTuple):
    """A logistic model of whether a word joins a leaf. `configs/default.toml` explains them."""

    threshold: float
    bias: float
    posterior: float
    elsewhere: float
    distance: float
    commonness: float
    familiarity: float
    punctuation: float
    edge_between: float
    edge_beyond: float
    rival: float
    similarity: float


@borrowing_kernel
def attach(
    shapes: np.ndarray,
    leaves: np.ndarray,
    backward: int,
    posterior: np.ndarray,
    similarity: np.ndarray,
    given: np.ndarray,
    generated: np.ndarray,
    weights: AttachmentWeights,
    parses: Parses,
    work: np.ndarray,
) -> None:
    """Give each unaligned generated word its likeliest leaf, if that is likely enough.

    Args:
        shapes: each pair's first word pair, n and m.
        leaves: the word pairs that are marked as in the tree, in order.
        backward: 1 if the source is generated.
        posterior: by word pair, in this direction.
        similarity: by word pair, the encoder's; or empty.
        given: (tokens, 5) the traits of the given side's tokens.
        generated: likewise.
        weights: the model.
        parses: gets the new links' marks and probabilities.
        work: (2, MAX_WORDS) integers.
    """
    marks = parses.marks
    partner, free = work[0], work[1]
    leaf = 0
    given_at = 0
    generated_at = 0
    for pair in range(len(shapes)):
        first, rows, columns = shapes[pair, 0], shapes[pair, 1], shapes[pair, 2]
        n, m = (columns, rows) if backward else (rows, columns)
        by_given, by_generated = (1, n) if backward else (m, 1)
        for j in range(m):
            partner[j] = -1
        for i in range(n):
            free[i] = True
        while leaf < len(leaves) and leaves[leaf] < first + n * m:
            row, column = divmod(leaves[leaf] - first, columns)
            i, j = (column, row) if backward else (row, column)
            partner[j] = i
            free[i] = False
            leaf += 1
        for j in range(m):
            if partner[j] >= 0:
                continue
            mass = 0.0
            for i in range(n):
                mass += posterior[np.uint64(first + i * by_given + j * by_generated)]
            word = generated_at + j
            best = weights.threshold
            best_word_pair = -1
            for step in (1, -1):
                k = j + step
                while 0 <= k < m and partner[k] < 0 and abs(k - j) < REACH:
                    k += step
                if not 0 <= k < m or partner[k] < 0:
                    continue
                i = partner[k]
                word_pair = first + i * by_given + j * by_generated
                other = given_at + i
                score = (
                    weights.bias
                    + weights.posterior * posterior[word_pair]
                    + weights.elsewhere * (mass - posterior[word_pair])
                    + weights.distance * (abs(k - j) - 1)
                    + weights.commonness * given[other, COMMONNESS]
                    + weights.familiarity * given[other, FAMILIARITY] * (1 - posterior[word_pair])
                    + weights.punctuation
                    * max(generated[word, PUNCTUATION], given[other, PUNCTUATION])
                    + weights.edge_between * generated[word, CLOSES if step > 0 else OPENS]
                    + weights.edge_beyond * generated[word, OPENS if step > 0 else CLOSES]
                    + weights.rival * (0 <= i - step < n and free[i - step] != 0)
                    + (weights.similarity * similarity[word_pair] if len(similarity) else 0.0)
                )
                probability = 1 / (1 + math.exp(-score))
                if probability > best:
                    best, best_word_pair = probability, word_pair
            if best_word_pair >= 0:
                marks[best_word_pair], parses.marginals[best_word_pair] = CHOSEN, best
        given_at, generated_at = given_at + n, generated_at + m
