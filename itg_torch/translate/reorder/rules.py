"""Learning reordering rules (Zhang, Zens and Ney 2007, section 4.2), and reordering training text.

The paper's links are the intersection of two directions; here they are the aligner's confident
leaves. The text is put in the order of its translations as in section 5.3.
"""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from itg_torch.corpus.text import Text, number_sentences
from itg_torch.formats.chunks import Chunked
from itg_torch.formats.moses import BARS, as_keys, escape
from itg_torch.formats.reorderings import Reorderings
from itg_torch.runtime.arrays import offsets_of, runs
from itg_torch.translate.phrases.phrase_pairs import SOURCE, TARGET, Linked
from itg_torch.translate.reorder.orders import rule_lengths


class Units(NamedTuple):
    """A corpus as chunks and single words, linked to target words."""

    level: str
    tags: Text
    bounds: np.ndarray  # where each starts among all the words, and the last one ends
    corpus: Linked
    rank: np.ndarray  # over the whole corpus, in the order of the translations

    @classmethod
    def of(cls, sentences: Sequence[Chunked], words: Linked, level: str) -> "Units":
        """Group a corpus into units.

        A unit is ranked by the mean of its links, or just before the next linked unit.
        """
        units = [sentence.units(level) for sentence in sentences]
        tags = number_sentences(
            [escape(kind) for *_, kind in sentence_units] for sentence_units in units
        )
        sizes = np.array([stop - start for start, stop, _ in chain.from_iterable(units)], np.int64)
        unit_of = np.repeat(np.arange(len(sizes)), sizes)
        sentence = runs(tags.offsets[:-1], tags.offsets[1:])[1]
        unit = unit_of[words.source_offsets[words.pair_of_links] + words.links[:, SOURCE]]
        j = words.links[:, TARGET]
        links = np.column_stack([unit - tags.offsets[words.pair_of_links], j])
        corpus = words._replace(source=tags.tokens, source_offsets=tags.offsets, links=links)
        counts = np.bincount(unit, minlength=len(sizes))
        places = np.arange(len(sizes))
        mean = np.append(np.bincount(unit, j, len(sizes)) / np.maximum(counts, 1), np.inf)
        leader = np.minimum.accumulate(np.where(counts, places, len(sizes))[::-1])[::-1]
        key = np.where(leader < tags.offsets[sentence + 1], mean[leader], np.inf)
        return cls(level, tags, offsets_of(sizes), corpus, np.argsort(np.lexsort((key, sentence))))

    @property
    def word_order(self) -> np.ndarray:
        """The corpus's words, by position, once the units are in order."""
        order = np.argsort(self.rank)
        return runs(self.bounds[order], self.bounds[order + 1])[0]


def learn(units: Units, longest: int, min_count: int, min_probability: float) -> Reorderings:
    """Learn a rule, monotone or not, from every phrase over units that is not a cross phrase."""
    start, last = np.nonzero(rule_lengths(units.corpus, longest))
    places = np.arange(longest)
    padding = len(units.rank)
    at = start[:, None] + places
    real = places <= last[:, None]
    left = np.where(real, units.tags.tokens.take(at, mode="clip") + 1, 0)
    order = np.argsort(np.where(real, units.rank.take(at, mode="clip"), padding), 1, kind="stable")
    _, first, count = np.unique(as_keys(np.hstack([left, order])), True, return_counts=True)
    left, order = left[first].astype(np.int32), order[first].astype(np.int32)
    same = np.unique(as_keys(left), return_inverse=True)[1]
    probability = count / np.bincount(same, count)[same]
    rules = Reorderings(
        units.level, [BARS, *units.tags.words], left, order, 1.0 * count, probability
    )
    ranked = np.lexsort((-count, same))
    return rules.where(
        ranked[(count >= min_count)[ranked] & (probability >= min_probability)[ranked]]
    )


def reordered(corpus: Linked, order: np.ndarray) -> Linked:
    """Return the corpus with its source words in a new order."""
    first = corpus.source_offsets[corpus.pair_of_links]
    moved = np.argsort(order)[first + corpus.links[:, SOURCE]] - first
    return corpus._replace(
        source=corpus.source[order], links=np.column_stack([moved, corpus.links[:, TARGET]])
    )
