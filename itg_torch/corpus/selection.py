"""Selecting pairs of a corpus: those that can be aligned, and even samples of those."""

from collections.abc import Iterable, Iterator

import numpy as np

from itg_torch.chart.forest.guided_kernel import MAX_WORDS
from itg_torch.corpus.parts import Corpus, StoredCorpus
from itg_torch.corpus.text import Text, Texts
from itg_torch.runtime.ranks import Ranks

_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over any run of lines


def usable(source: Text, target: Text) -> np.ndarray:
    """Mask the pairs that have from 1 to MAX_WORDS words on both sides."""
    n, m = source.lengths, target.lengths
    return (np.minimum(n, m) > 0) & (np.maximum(n, m) <= MAX_WORDS)


def where(texts: Texts, keep: np.ndarray) -> Texts:
    return texts[0].where(keep), texts[1].where(keep)


def usable_pairs(texts: Texts) -> Texts:
    return where(texts, usable(*texts))


def even_sample(corpus: Corpus, pairs: int, ranks: Ranks) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield, for each part, the line numbers of its usable pairs and a mask of the chosen ones.

    All ranks together choose about so many pairs, by their lines alone.
    """
    fraction = pairs / max(ranks.total(sum(usable(*texts).sum() for texts in corpus)), 1)
    before = 0
    for texts in corpus:
        lines = ranks.line(before + np.flatnonzero(usable(*texts)))
        yield lines, lines * _GOLDEN % 1 < fraction
        before += len(texts[0].lengths)


def sample_of(corpus: Corpus, forms: Iterable[Texts], pairs: int, ranks: Ranks) -> Corpus:
    """Take an `even_sample` from `forms`, which has the corpus's usable pairs in the same parts."""
    masks = (chosen for _, chosen in even_sample(corpus, pairs, ranks))
    return StoredCorpus(map(where, forms, masks))
