"""Word classes by the exchange algorithm (Kneser and Ney 1993). Tests recompute its objective."""

import math

import numpy as np

from itg_torch.jit.decorators import helper, inline, kernel
from itg_torch.models.word_pairs import Sparse
from itg_torch.runtime.signals import heed_signals


@inline
def _gain(count: float, more: float) -> float:
    after = count + more
    return (after * math.log(after) if after > 0 else 0.0) - (
        count * math.log(count) if count > 0 else 0.0
    )


@helper
def _by_class(bigrams: Sparse, word: int, classes: np.ndarray, out: np.ndarray) -> float:
    """Sum a word's neighbours by class. Returns how often it is its own neighbour."""
    counts, others, starts = bigrams
    out[:], own = 0.0, 0.0
    for entry in range(starts[word], starts[word + 1]):
        if others[entry] == word:
            own = counts[entry]
        else:
            out[classes[others[entry]]] += counts[entry]
    return own


@kernel
def exchange(after: Sparse, before: Sparse, classes: np.ndarray, joint: np.ndarray) -> int:
    """Move each word to the class that suits a class bigram model best. Returns the moves.

    The last word and class are the sentence boundary. `joint` counts class bigrams, and is kept so.
    """
    size, moves = len(joint), 0
    totals, right, left = joint.sum(1), np.empty(size), np.empty(size)
    for word in range(len(classes) - 1):
        heed_signals(word, 256)
        own = _by_class(after, word, classes, right)
        _by_class(before, word, classes, left)
        count, old, near = right.sum() + own, classes[word], np.flatnonzero(right + left)
        choice, best = old, -math.inf
        for sign in (-1.0, 1.0):
            for c in near:
                joint[choice, c] += sign * right[c]
                joint[c, choice] += sign * left[c]
            joint[choice, choice] += sign * own
            totals[choice] += sign * count
            for k in range(size - 1 if sign < 0 else 0):
                gain = _gain(joint[k, k], right[k] + left[k] + own) - 2 * _gain(totals[k], count)
                for c in near:
                    if c != k:
                        gain += _gain(joint[k, c], right[c]) if right[c] else 0.0
                        gain += _gain(joint[c, k], left[c]) if left[c] else 0.0
                if gain + 1e-7 * (k == old) > best:
                    choice, best = k, gain + 1e-7 * (k == old)
        classes[word], moves = choice, moves + (choice != old)
    return moves
