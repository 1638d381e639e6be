"""Scoring and ranking a source phrase's translations. Tests hold the table limit to Moses's."""

from typing import NamedTuple

import numpy as np

from itg_torch.jit.buffer import Buffer, reserve, view
from itg_torch.jit.decorators import helper, inline, int64, kernel
from itg_torch.jit.hash_table import ABSENT
from itg_torch.translate.lm.automaton import Language, advance, prefetch
from itg_torch.translate.phrases.phrase_pairs import START, STOP

WORDS, CLASSES = range(2)  # the language models
# `Options.orientations` has four columns each for the orientations to the phrase before, the one
# after,
BEFORE, AFTER, AT_END, BLOCK_BEFORE, BLOCK_AFTER = range(0, 20, 4)
RANKED = np.dtype([("future_cost", np.float64), ("item", np.int64)], align=True)


class Options(NamedTuple):
    """The translations of each distinct source phrase, the most promising first."""

    words: np.ndarray  # (2, options, longest) in each language model's numbers
    length: np.ndarray
    score: np.ndarray  # of the features that need no context
    future_cost: np.ndarray  # `score` plus the language models' scores of the phrase alone
    orientations: np.ndarray  # (options, 12), or with blocks (options, 20)


class Table(NamedTuple):
    """A phrase table under some weights."""

    target: np.ndarray
    pad: int
    features: np.ndarray
    weights: np.ndarray  # of those features, and then the word penalty's
    numbers: np.ndarray  # (2, words) in each language model
    future_cost: np.ndarray  # by entry; 0 until it is first needed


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
def insert(ranked: np.ndarray, first: int, at: int, future_cost: float, item: int) -> None:
    """Insert an item into the descending run that starts at `first`, which then ends at `at`."""
    while at > first and ranked[at - 1].future_cost < future_cost:
        ranked[at] = ranked[at - 1]
        at -= 1
    ranked[at].future_cost, ranked[at].item = future_cost, item


@helper
def _fill_future_costs(
    table: Table, languages: tuple[Language, Language], first: int, stop: int
) -> None:
    words = np.zeros((2, stop - first, table.target.shape[1]), np.int64)
    length = np.zeros(stop - first, np.int64)
    phrase_score = np.zeros(stop - first)
    for entry in range(first, stop):
        row = entry - first
        for at in range(table.target.shape[1]):
            word = table.target[entry, at]
            words[WORDS, row, at] = table.numbers[WORDS, word]
            words[CLASSES, row, at] = table.numbers[CLASSES, word]
            length[row] += word != table.pad
        for column in range(table.features.shape[1]):
            phrase_score[row] += table.features[entry, column] * table.weights[column]
    alone = score_alone(languages, words, length)
    for row in range(stop - first):  # threads that race here write equal values
        table.future_cost[first + row] = (
            phrase_score[row] + alone[row] - table.weights[-1] * length[row]
        )


@kernel
def best_entries(
    table: Table, languages: tuple[Language, Language], ranges: np.ndarray, limit: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the most promising entries of each range of the table, and the range of each entry."""
    room = np.minimum(ranges[:, STOP] - ranges[:, START], limit).sum()
    ranked = np.empty(room, RANKED)
    owners = np.empty(room, np.int64)
    count = 0
    for owner in range(len(ranges)):
        first = ranges[owner, START]
        stop = ranges[owner, STOP]
        opening = count
        if not table.future_cost[first:stop].all():
            _fill_future_costs(table, languages, first, stop)
        for entry in range(first, stop):
            if count - opening < limit:
                owners[count] = owner
                count = count + 1
            elif table.future_cost[entry] <= ranked[count - 1].future_cost:
                continue
            insert(ranked, opening, count - 1, table.future_cost[entry], entry)
    return ranked["item"].copy(), owners


@helper
def rank_after(
    options: Options, language: Language, word: int, first: int, stop: int, ranked: Buffer
) -> None:
    """Append a range of options, by their future cost after a word, and then an end mark."""
    at = ranked.size
    reserve(ranked, stop - first + 1)
    ranked.size += stop - first + 1
    state = word + 1 if word + 1 < language.model.contexts else 0
    for option in range(first, stop):
        prefetch(language.model, state, options.words[WORDS, option, 0])
    for option in range(first, stop):
        opening = options.words[WORDS, option, 0]
        future_cost = options.future_cost[option]
        if options.length[option]:
            alone = language.model.probability[opening + 1]
            future_cost += language.weight * (advance(language.model, state, opening)[0] - alone)
        insert(view(ranked), at, at + option - first, future_cost, option)
    ranked[ranked.size - 1].item = ABSENT
