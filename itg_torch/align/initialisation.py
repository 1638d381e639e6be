"""The state from which EM starts: the text's words, with those of a word list and an earlier
model.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from itg_torch.align.settings import LexiconSettings
from itg_torch.align.statistical.em import Earlier
from itg_torch.align.statistical.lexicon import Lexicon, renumbered
from itg_torch.align.statistical.stage import Stage
from itg_torch.align.statistical.vocabulary import Vocabulary, spellings_of, vocabularies_of
from itg_torch.corpus import normalisation, numbering
from itg_torch.corpus.normalisation import normalise, word_counts
from itg_torch.corpus.parts import Corpus, StoredCorpus
from itg_torch.corpus.text import number_items
from itg_torch.formats.lexicons import Translation, as_probabilities
from itg_torch.runtime.errors import InputError, quote
from itg_torch.runtime.run import Run

_LINKED = 0.8
_LEAST_GIVEN = 0.01  # less likely entries of a given table are left out


class Start(NamedTuple):
    folded: StoredCorpus  # with its words numbered as the lexicon's
    lexicon: Lexicon
    given: csr_array | None  # counts of word pairs, to be added to the text's
    earlier: Earlier | None


def checked_translations(entries: Iterable[Sequence[Any]]) -> list[Translation]:
    checked = []
    for entry in entries:
        try:
            source, target, *rest = entry
            weight = rest[0] if rest else 1.0
            if isinstance(entry, str | Mapping) or not 0 <= weight < np.inf:
                raise ValueError
            checked.append((normalise(source), normalise(target), weight))
        except (TypeError, ValueError, AttributeError):
            raise InputError(
                f"the lexicon holds {quote(str(entry))}. Give a path, or a list of (source word,"
                " target word) with an optional probability or count."
            ) from None
    return [entry for entry in as_probabilities(checked) if entry[2] >= _LEAST_GIVEN]


def _with_translations(
    words: list[list[str]], entries: list[Translation]
) -> tuple[list[list[str]], csr_array | None]:
    """Add a word list's words to each side's, and return its entries as a matrix of counts."""
    if not entries:
        return words, None
    extended = []
    places = []
    for side, known in enumerate(words):
        distinct, numbers = number_items([*known, *(str(entry[side]) for entry in entries)])
        extended.append(distinct)
        places.append(numbers[len(known) :])
    counts = np.array([probability for *_, probability in entries], np.complex64)
    return extended, csr_array((counts, tuple(places)), shape=tuple(map(len, extended)))


def _at_corpus_scale(given: csr_array, frequency: np.ndarray) -> csr_array:
    """Scale a word list to the counts that it would have if most occurrences had been linked so."""
    scale = _LINKED * frequency / np.maximum(given.sum(1).real, 1)
    return csr_array(given * scale.astype(np.float32)[:, None], copy=True)


def initialise(
    corpus: Corpus,
    settings: LexiconSettings,
    translations: list[Translation],
    old: Stage | None,
    run: Run,
) -> Start:
    """Build the vocabularies and the first lexicon, and normalise the corpus to their words."""
    counts = word_counts(corpus, run.ranks, run.threads)
    folded = normalisation.folded(corpus, run.ranks, counts, run.threads)
    folded.words, given = _with_translations(folded.words, translations)
    stems = sorted(set(settings.stems))
    spellings = map(spellings_of, (text.words for text in corpus[0]), counts)
    sides = [
        replace(vocabulary, spellings=spelt)
        for vocabulary, spelt in zip(vocabularies_of(folded, stems, run), spellings, strict=True)
    ]
    if old is not None:
        sides = list(map(Vocabulary.plus, old.lexicon.vocabularies, sides))
        places = list(map(Vocabulary.places, sides, folded.words))
        folded = numbering.renumbered(folded, lambda side: (sides[side].words, places[side]))
        if given is not None:
            given = renumbered(given, places, (len(sides[0].words), len(sides[1].words)))
    lexicon = Lexicon.untrained(settings, (sides[0], sides[1]))
    if given is not None:
        lexicon = lexicon.reestimated(_at_corpus_scale(given, sides[0].frequency))
        given = given * np.float32(settings.given)
    return Start(folded, lexicon, given, None if old is None else _earlier(old, lexicon))


def _earlier(old: Stage, lexicon: Lexicon) -> Earlier:
    known = (side.words for side in old.lexicon.vocabularies)
    places = list(map(Vocabulary.places, lexicon.vocabularies, known))
    links = renumbered(old.lexicon.link_counts(), places, lexicon.dictionary.shape)
    return Earlier(links, old.own_counts(lexicon, places))
