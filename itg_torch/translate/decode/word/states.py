"""A sentence's options as moves between states of the language model.

A state is a history as far as the model can tell it from others, together with the source word
whose translation ended it. States are sorted by that word, so those in which a span can end are a
range. The last state starts the sentence.
"""

from typing import NamedTuple

import numpy as np

from itg_torch.translate.decode.word.agenda_kernel import END, NONE, START
from itg_torch.translate.decode.word.sentence import Sentence


class Moves(NamedTuple):
    offsets: np.ndarray  # (words + 1,) where each source word's states begin
    options: np.ndarray  # the options that produce at least one word
    score: np.ndarray  # (states, options) including the language model's score
    destination: np.ndarray  # (states, options)
    final: np.ndarray  # (states,) of ending the sentence
    deletion: np.ndarray  # (words,)


def _follow(sentence: Sentence, words: np.ndarray, row: np.ndarray, last: np.ndarray) -> tuple:
    """Follow each option's words from each history.

    Return the (histories, options) scores and final rows.
    """
    language = sentence.language
    row, last = row[:, None], last[:, None]
    score = np.zeros((len(row), len(words)))
    for column in words.T:
        exists = column != NONE
        word = column * exists
        score += language.table[row, word] * exists
        row = np.where(exists, language.row[last, word], row)
        last = np.where(exists, word, last)
    return score, row


def moves_of(sentence: Sentence) -> Moves:
    options, language = sentence.options, sentence.language
    sizes = (options.words != NONE).sum(1)
    deletion = np.full(options.length, -np.inf)
    np.maximum.at(deletion, options.position[sizes == 0], options.score[sizes == 0])
    spoken = np.flatnonzero(sizes)
    words = options.words[spoken]
    last = words[np.arange(len(spoken)), sizes[spoken] - 1]
    first_key = options.position[spoken] * len(language.table)

    # Under a trigram model at most, an option's last state depends on just one earlier word.
    earlier = np.unique(np.append(last, START))
    reached = first_key + _follow(sentence, words, language.row[-1, earlier], earlier)[1]
    keys, example = np.unique(reached, return_index=True)
    position, row = np.divmod(keys, len(language.table))
    row = np.append(row, language.row[-1, START])
    last = np.append(last[example % max(len(spoken), 1)], START)

    score, reached = _follow(sentence, words, row, last)
    return Moves(
        np.searchsorted(position, np.arange(options.length + 1)),
        spoken,
        score + options.score[spoken],
        np.searchsorted(keys, first_key + reached),
        language.table[row, END],
        deletion,
    )
