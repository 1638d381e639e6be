"""The best labels of a linear-chain model (Viterbi 1967). Tests hold this to enumeration."""

import numpy as np

from itg_torch.jit.decorators import kernel


@kernel
def viterbi(scores: np.ndarray, transitions: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Label sentences from (tokens, labels) scores, which are overwritten, and (before, after)
    transitions.
    """
    size = len(transitions)
    labels = np.zeros(len(scores), np.int64)
    for sentence in range(len(offsets) - 1):
        first, stop = offsets[sentence], offsets[sentence + 1]
        for at in range(first + 1, stop):
            for label in range(size):
                best = -np.inf
                for before in range(size):
                    best = max(best, scores[at - 1, before] + transitions[before, label])
                scores[at, label] += best
        for at in range(stop - 1, first - 1, -1):
            best = -np.inf
            for label in range(size):
                score = scores[at, label]
                score += transitions[label, labels[at + 1]] if at + 1 < stop else 0.0
                if score > best:
                    labels[at], best = label, score
    return labels
