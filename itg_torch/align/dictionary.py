"""A model's word translations, for people and for other tools."""

import logging

import numpy as np

from itg_torch.align.statistical.lexicon import Lexicon
from itg_torch.align.statistical.vocabulary import Vocabulary
from itg_torch.corpus.normalisation import normalise
from itg_torch.formats.lexicons import Entry
from itg_torch.runtime.arrays import runs
from itg_torch.runtime.errors import InputError


def _spellings(vocabulary: Vocabulary, cased: bool) -> tuple[list[str], np.ndarray, np.ndarray]:
    """List each spelling, its word and its fraction of that word's occurrences."""
    words, spellings = vocabulary.words, vocabulary.spellings
    if not cased:
        return words, np.arange(len(words)), np.ones(len(words))
    if spellings is None:
        raise InputError(
            "this model has no record of its text's spellings. Train it again, or drop --cased."
        )
    numbers = vocabulary.places(list(map(normalise, spellings.forms)))
    return spellings.fractions(words, vocabulary.frequency, numbers)


def entries_of(lexicon: Lexicon, min_count: float, cased: bool, top: int | None) -> list[Entry]:
    """List a lexicon's word pairs.

    A pair's links are divided among spellings as occurrences are.
    """
    if top is not None and (not isinstance(top, int | np.integer) or top < 1):
        raise InputError(f"top is {top!r}, but must be a whole number from 1.")
    (sources, source_word, source_fraction), (targets, target_word, target_fraction) = (
        _spellings(vocabulary, cased) for vocabulary in lexicon.vocabularies
    )
    if cased and not all(v.spellings and v.spellings.is_whole for v in lexicon.vocabularies):
        logging.getLogger(__name__).warning(
            "the model that this one went on from kept no spellings, so its words are normalised."
        )
    table = lexicon.dictionary.tocoo()
    pair = np.flatnonzero(table.data >= min_count)
    source, owner = runs(*(source_word.searchsorted(table.row[pair], s) for s in ("left", "right")))
    pair = pair[owner]
    target, owner = runs(*(target_word.searchsorted(table.col[pair], s) for s in ("left", "right")))
    pair, source = pair[owner], source[owner]
    links = table.data[pair]
    forward = np.minimum(links / lexicon.linked[0][table.row[pair]], 1) * target_fraction[target]
    backward = np.minimum(links / lexicon.linked[1][table.col[pair]], 1) * source_fraction[source]
    counts = links * source_fraction[source] * target_fraction[target]
    order = np.lexsort((-counts, source))
    if top is not None:
        order = order[np.arange(len(order)) - source[order].searchsorted(source[order]) < top]
    words = map(sources.__getitem__, source[order]), map(targets.__getitem__, target[order])
    numbers = (column[order].tolist() for column in (forward, backward, counts))
    return list(map(Entry, *words, *numbers))
