"""Scoring and ranking a source phrase's translations. Tests hold the cut to Moses's."""

from typing import NamedTuple

import numpy as np

from itg_torch.jit.decorators import helper, inline, int64, kernel
from itg_torch.lm.automaton import Language, advance, foresee


class Options(NamedTuple):
    """The translations of each distinct source phrase, the most promising first."""

    words: np.ndarray  # (2, options, longest) in each language model's numbers
    length: np.ndarray
    score: np.ndarray  # of all that needs no context
    promise: np.ndarray  # that, and the language models on the phrase alone
    turns: np.ndarray  # (options, 8) by orientation to the phrase before, and to the one after


class Table(NamedTuple):
    """A phrase table under some weights."""

    target: np.ndarray
    pad: int
    features: np.ndarray
    weights: np.ndarray  # of those features, and then the word penalty's
    numbers: np.ndarray  # (2, words) in each language model
    promise: np.ndarray  # by entry; 0 until it is first needed


@inline
def extend(
    language: Language, state: int, words: np.ndarray, which: int, option: int, length: int
) -> tuple[float, int]:
    total = 0.0
    for at in range(length if language.weight else 0):
        score, state = advance(language.model, state, words[which, option, at])
        total += score
    return total * language.weight, state


@kernel
def score_alone(
    languages: tuple[Language, Language], words: np.ndarray, length: np.ndarray
) -> np.ndarray:
    out = np.zeros(len(length))
    for which, language in enumerate(languages):
        for option in range(len(out)):
            out[option] += extend(language, int64(0), words, which, option, length[option])[0]
    return out


@inline
def insert(
    values: np.ndarray, items: np.ndarray, first: int, at: int, value: float, item: int
) -> None:
    """Into a falling run from `first`, which then ends at `at`."""
    while at > first and values[at - 1] < value:
        values[at], items[at], at = values[at - 1], items[at - 1], at - 1
    values[at], items[at] = value, item


@helper
def _fill_promise(
    table: Table, languages: tuple[Language, Language], first: int, stop: int
) -> None:
    words = np.zeros((2, stop - first, table.target.shape[1]), np.int64)
    length, own = np.zeros(stop - first, np.int64), np.zeros(stop - first)
    for entry in range(first, stop):
        row = entry - first
        for at in range(table.target.shape[1]):
            word = table.target[entry, at]
            words[0, row, at], words[1, row, at] = table.numbers[0, word], table.numbers[1, word]
            length[row] += word != table.pad
        for column in range(table.features.shape[1]):
            own[row] += table.features[entry, column] * table.weights[column]
    alone = score_alone(languages, words, length)
    for row in range(stop - first):  # threads that do this at once write the same
        table.promise[first + row] = own[row] + alone[row] - table.weights[-1] * length[row]


@kernel
def best_entries(
    table: Table, languages: tuple[Language, Language], ranges: np.ndarray, limit: int
) -> tuple[np.ndarray, np.ndarray]:
    """The most promising entries of each range, and the range of each."""
    room = np.minimum(ranges[:, 1] - ranges[:, 0], limit).sum()
    entries, owners, values = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
    count = 0
    for owner in range(len(ranges)):
        first, stop, opening = ranges[owner, 0], ranges[owner, 1], count
        if not table.promise[first:stop].all():
            _fill_promise(table, languages, first, stop)
        for entry in range(first, stop):
            if count - opening < limit:
                owners[count], count = owner, count + 1
            elif table.promise[entry] <= values[count - 1]:
                continue
            insert(values, entries, opening, count - 1, table.promise[entry], entry)
    return entries, owners


@helper
def rank_after(
    options: Options,
    language: Language,
    word: int,
    first: int,
    stop: int,
    ranked: tuple[np.ndarray, np.ndarray],
    at: int,
) -> None:
    """Write a range of options at `at`, by their promise after a word, and then an end mark."""
    values, items = ranked
    state = word + 1 if word + 1 < language.model.contexts else 0
    for option in range(first, stop):
        foresee(language.model, state, options.words[0, option, 0])
    for option in range(first, stop):
        opening, value = options.words[0, option, 0], options.promise[option]
        if options.length[option]:
            gain = (
                advance(language.model, state, opening)[0] - language.model.probability[opening + 1]
            )
            value += language.weight * gain
        insert(values, items, at, at + option - first, value, option)
    items[at + stop - first] = -1
