"""One sentence's search problem, and its outside estimates (Zhang and Gildea 2006a, section 4.1).

To be admissible, the paper's h_f and h_b here also let a word translate to nothing, and range over
the sentence markers and the insertable words.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from itg_torch.translate.decode.word import agenda_kernel
from itg_torch.translate.decode.word.agenda_kernel import (
    END,
    LEFT,
    NONE,
    RIGHT,
    START,
    Estimate,
    Language,
    Options,
)
from itg_torch.translate.decode.word.bigram_duals import split_bigrams
from itg_torch.translate.lm import automaton
from itg_torch.translate.lm.model import LanguageModel

_ROUNDS = 150


class Choice(NamedTuple):
    """One way to translate a source word. Its own word comes last, after any inserted ones."""

    position: int
    words: tuple[str, ...]
    score: float


class Found(NamedTuple):
    """A search's result."""

    choices: list[Choice]  # in output order
    score: float
    combinations: int


class Sentence(NamedTuple):
    choices: Sequence[Choice]
    options: Options
    language: Language


def pose(choices: Sequence[Choice], rules: tuple[float, float], model: LanguageModel) -> Sentence:
    """Pose the search, from choices in source order (at least one a word) and a model of order 2 or
    3.
    """
    spelt = list(dict.fromkeys(word for choice in choices for word in choice.words))
    numbers = {word: number for number, word in enumerate(spelt, 2)}
    if len(spelt) + 2 >= NONE or 2 * choices[-1].position + 3 > NONE:
        raise ValueError("the sentence has too many words or candidates for the search's keys")
    longest = max(1, *(len(choice.words) for choice in choices))
    words = [[*map(numbers.get, c.words), *[NONE] * (longest - len(c.words))] for c in choices]
    options = Options(
        np.array([choice.position for choice in choices], np.int64),
        np.array([choice.position + 1 for choice in choices], np.int64),
        np.array(words, np.int64),
        np.array([choice.score for choice in choices], np.float64),
        choices[-1].position + 1,
        *rules,
    )
    vocabulary = np.concatenate([[model.start, model.end], model.numbers(spelt)])
    row, table = automaton.tabulate(model.automaton, vocabulary, model.order > 2)
    return Sentence(
        choices, options, Language(row, np.minimum(table, 0) * math.log(10), model.order > 2)
    )


def estimate(sentence: Sentence, kind: str) -> Estimate:
    """Compute outside estimates, which are admissible and consistent if the rule scores are at most
    0.

    "uniform" bounds the language model by 0. "paper" is Zhang and Gildea's: an outside word pays
    for its best predecessor or its best successor, whichever is less. In "dual" it pays a part of
    both, in proportions that are optimised for the sentence.
    """
    options, language = sentence.options, sentence.language
    bigram = (
        language.table[language.row].max(0)
        if language.trigram
        else language.table[language.row[-1]]
    )
    bigram[END], bigram[:, START] = -1e4, -1e4
    if kind == "uniform":
        bigram = np.zeros_like(bigram)
    score, boundaries = agenda_kernel.leaves(options, language)
    first = boundaries[:, LEFT] >> 10
    second = boundaries[:, LEFT] & NONE
    last = boundaries[:, RIGHT] & NONE
    score[second != NONE] += bigram[first[second != NONE], second[second != NONE]]
    out_of, into = bigram.max(1), bigram.max(0)
    if kind == "dual":
        ends = np.stack([first, last], 1)
        out_of, into = split_bigrams(bigram, options.position, ends, score, _ROUNDS)
    entering, leaving = (
        np.append(dual, 0)[np.minimum(word, len(dual))]
        for dual, word in ((into, first), (out_of, last))
    )
    score += entering + leaving if kind == "dual" else np.maximum(entering, leaving)
    by_word = np.full(options.length, 0.0 if kind == "uniform" else -np.inf)
    np.maximum.at(by_word, options.position, score)
    sums = np.append(0, by_word.cumsum())
    outside = sums[:, None] + (sums[-1] - sums)
    if kind == "dual":
        return Estimate(into, bigram, out_of, into, outside + out_of[START] + into[END])
    return Estimate(into, bigram, out_of, np.zeros_like(into), outside)
