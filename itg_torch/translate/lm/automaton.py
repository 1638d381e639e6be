"""A back-off language model (Katz 1987) as an automaton.

Tests hold it to the back-off formula and to KenLM.

Each n-gram is a node. Node 0 is the empty one, and word w's unigram is node w + 1. A state is the
node of the longest known end of the history.
"""

from typing import NamedTuple

import numpy as np

from itg_torch.jit.buffer import view
from itg_torch.jit.decorators import inline, kernel
from itg_torch.jit.hash_table import ABSENT, look_up, new_table, prefetch_key, set_default


class Automaton(NamedTuple):
    table: np.ndarray  # from a node and a word to the longer node
    probability: np.ndarray  # log10, by node
    backoff: np.ndarray
    suffix: np.ndarray  # the longest known proper suffix
    contexts: int  # nodes from here on are of the highest order, and so are never states


class Language(NamedTuple):
    """A language model with its weight and its sentence markers, as a search uses it."""

    model: Automaton
    weight: float  # on log10 probabilities; 0 leaves the model out
    start: int
    end: int


@inline
def _extend(table: np.ndarray, node: int, word: int) -> int:
    return look_up(table, (node << 32) | word) if node else word + 1


@inline
def prefetch(model: Automaton, state: int, word: int) -> None:
    prefetch_key(model.table, (state << 32) | word)


@kernel
def index(prefix: np.ndarray, word: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Build the table and the suffixes.

    The nodes are in order of length, with every unigram present.
    """
    table = new_table(len(word))
    suffix = np.zeros(len(word), np.int64)
    for node in range(1, len(word)):
        if prefix[node]:
            set_default(table, (prefix[node] << 32) | word[node], node)
            shorter = suffix[prefix[node]]
            while _extend(view(table), shorter, word[node]) == ABSENT:
                shorter = suffix[shorter]
            suffix[node] = _extend(view(table), shorter, word[node])
    return table.storage, suffix


@inline
def advance(model: Automaton, state: int, word: int) -> tuple[float, int]:
    """Return a word's log10 probability in a state, and the next state."""
    score = 0.0
    while True:
        node = _extend(model.table, state, word)
        if node != ABSENT:
            break
        score += model.backoff[state]
        state = model.suffix[state]
    return score + model.probability[node], node if node < model.contexts else model.suffix[node]


@kernel
def score_sentences(
    model: Automaton, tokens: np.ndarray, offsets: np.ndarray, start: int, end: int
) -> np.ndarray:
    """Compute each sentence's log10 probability, between the words `start` and `end`."""
    totals = np.zeros(len(offsets) - 1)
    for sentence in range(len(totals)):
        state = advance(model, np.int64(0), start)[1]
        for at in range(offsets[sentence], offsets[sentence + 1]):
            score, state = advance(model, state, np.int64(tokens[at]))
            totals[sentence] += score
        totals[sentence] += advance(model, state, end)[0]
    return totals


@kernel
def tabulate(model: Automaton, words: np.ndarray, pairs: bool) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the model for a few words, of which the first starts the sentence.

    Returns:
        (words + 1, words) a row for each history of two words, or of one if the first index is
        past the words or `pairs` is False; and (rows, words) log10 probabilities.
    """
    size = len(words)
    row = np.empty((size + 1, size), np.int64)
    known = new_table(size)
    states = [0]
    for before in range(size + 1):
        opening = advance(model, np.int64(0), words[before])[1] if pairs and before < size else 0
        for last in range(size):
            state = advance(model, opening if last else np.int64(0), words[last])[1]
            row[before, last] = set_default(known, state, len(states) - 1)
            if known.size == len(states):
                states.append(state)
    table = np.empty((len(states) - 1, size))
    for at in range(len(table)):
        for following in range(size):
            table[at, following] = advance(model, states[at + 1], words[following])[0]
    return row, table
