"""Word classes by the exchange algorithm (Kneser and Ney 1993). Tests recompute its objective."""

import math

import numpy as np

from itg_torch.jit.decorators import helper, inline
from itg_torch.jit.signals import interruptible, stop_at
from itg_torch.runtime.arrays import Sparse


@inline
def _gain(count: float, more: float) -> float:
    """Return the change in x log x when a count grows by `more`."""
    before = count * math.log(count) if count > 0 else 0.0
    after = count + more
    return (after * math.log(after) if after > 0 else 0.0) - before


@helper
def _by_class(bigrams: Sparse, word: int, classes: np.ndarray, out: np.ndarray) -> float:
    """Sum a word's neighbours by class, and return how often it is its own neighbour."""
    counts, others, starts = bigrams
    out[:], repeats = 0.0, 0.0
    for entry in range(starts[word], starts[word + 1]):
        if others[entry] == word:
            repeats = counts[entry]
        else:
            out[classes[others[entry]]] += counts[entry]
    return repeats


@interruptible
def exchange(after: Sparse, before: Sparse, classes: np.ndarray, joint: np.ndarray) -> int:
    """Move each word to the class that suits a class bigram model best, and count the moves.\n\nThe
    last word and class are the sentence boundary.

    `joint` counts class bigrams, and is updated.
    """
    size = len(joint)
    moves = 0
    totals = joint.sum(1)
    right = np.empty(size)
    left = np.empty(size)
    for word in range(len(classes) - 1):
        if stop_at(word, 256):
            break
        repeats = _by_class(after, word, classes, right)
        _by_class(before, word, classes, left)
        count = right.sum() + repeats
        old = classes[word]
        near = np.flatnonzero(right + left)
        choice = old
        best = -math.inf
        for sign in (-1.0, 1.0):  # take the word out of its class, then put it in the best one
            for c in near:
                joint[choice, c] += sign * right[c]
                joint[c, choice] += sign * left[c]
            joint[choice, choice] += sign * repeats
            totals[choice] += sign * count
            for k in range(size - 1 if sign < 0 else 0):
                gain = _gain(joint[k, k], right[k] + left[k] + repeats)
                gain -= 2 * _gain(totals[k], count)
                for c in near:
                    if c != k:
                        gain += _gain(joint[k, c], right[c]) if right[c] else 0.0
                        gain += _gain(joint[c, k], left[c]) if left[c] else 0.0
                if gain + 1e-7 * (k == old) > best:
                    choice = k
                    best = gain + 1e-7 * (k == old)
        classes[word] = choice
        moves = moves + (choice != old)
    return moves
