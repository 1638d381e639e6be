"""Splitting each bigram's score between its two words, for the `dual` estimate of A* decoding.

This is not in Zhang and Gildea (2006a), whose estimate charges a word for one neighbour only.
"""

import numpy as np

from itg_torch.jit.decorators import kernel
from itg_torch.translate.decode.word.agenda_kernel import END, LEFT, NONE, RIGHT, START


@kernel
def split_bigrams(
    bigram: np.ndarray, position: np.ndarray, ends: np.ndarray, score: np.ndarray, rounds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find duals with out_of[v] + into[w] >= bigram[v, w] that make the sentence's bound low.

    Every output word is entered once and left once, so any such duals bound the language model.
    These come from subgradient descent: the dual of a word rises if several would follow it.

    Args:
        bigram: (words, words).
        position: the source position of each option, in order.
        ends: (options, 2) its first and last words, or NONE.
        score: its score.
        rounds: the number of steps of descent.
    """
    size = len(bigram)
    out_of = np.zeros(size)
    into = np.empty(size)
    after = np.zeros(size, np.int64)
    least = np.inf
    best = (out_of.copy(), into.copy())
    for step in range(rounds):
        into[:] = -np.inf
        for v in range(size):
            for w in range(size if v != END else 0):
                if bigram[v, w] - out_of[v] > into[w]:
                    into[w] = bigram[v, w] - out_of[v]
                    after[w] = v
        subgradient = np.zeros(size)
        bound = out_of[START] + into[END]
        subgradient[START] += 1
        subgradient[after[END]] -= 1
        top = -np.inf
        choice = 0
        for option in range(len(score)):
            first, last = ends[option, LEFT], ends[option, RIGHT]
            value = score[option] + (into[first] + out_of[last] if first != NONE else 0.0)
            if value > top:
                top, choice = value, option
            if option + 1 == len(score) or position[option + 1] != position[option]:
                bound = bound + top
                top = -np.inf
                if ends[choice, LEFT] != NONE:
                    subgradient[ends[choice, RIGHT]] += 1
                    subgradient[after[ends[choice, LEFT]]] -= 1
        if bound < least:
            least = bound
            best = (out_of.copy(), into.copy())
        out_of -= subgradient * (1.0 - step / rounds) ** 2 * 0.5
    return best
