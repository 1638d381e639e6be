"""Matching tokens whatever their case or Unicode form."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from itg_torch.corpus.numbering import renumbered
from itg_torch.corpus.parts import Corpus, StoredCorpus, totals_by_side
from itg_torch.corpus.selection import usable_pairs
from itg_torch.corpus.text import Texts, number_items
from itg_torch.runtime.ranks import ALONE, Ranks

_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u2060\ufeff]")


def normalise(token: str) -> str:
    """Return the form under which a token is matched: case-folded NFKC, without invisible marks."""
    if token.isascii():
        return token if token.islower() else token.lower()  # which spares a copy
    folded = unicodedata.normalize("NFKC", _INVISIBLE.sub("", token)).casefold()
    return unicodedata.normalize("NFKC", folded)


def folding(words: Sequence[str], counts: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return the normalised forms that occur, commonest first, and each word's number among
    them.
    """
    forms, numbers = number_items(map(normalise, words))
    counts = np.bincount(numbers, counts, len(forms))
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    rank = np.zeros(len(forms), np.int32)
    rank[order] = np.arange(len(order))
    return [forms[index] for index in order.tolist()], rank[numbers]


def word_counts(corpus: Corpus, ranks: Ranks, threads: int = 1) -> list[np.ndarray]:
    """Count, for each side, how often each word stands in a pair that can be aligned."""

    def of_part(texts: Texts) -> Iterator[np.ndarray]:
        for text in usable_pairs(texts):
            yield np.bincount(text.tokens, minlength=len(text.words)).astype(np.float64)

    return totals_by_side(of_part, corpus, ranks, threads)


def folded(
    corpus: Corpus, ranks: Ranks = ALONE, counts: list[np.ndarray] | None = None, threads: int = 1
) -> StoredCorpus:
    """Keep the pairs that can be aligned, with their words normalised and numbered from the
    commonest.
    """
    words = [text.words for text in corpus[0]]
    totals = counts or word_counts(corpus, ranks, threads)
    return renumbered(
        corpus, lambda side: folding(words[side], totals[side]), threads, usable_pairs
    )
