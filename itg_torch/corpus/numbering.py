"""Numbering the tokens of a stream of pairs, a part at a time, alike in every rank."""

import logging
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np

from itg_torch.chart.forest.guided_kernel import MAX_WORDS
from itg_torch.corpus.parts import Corpus, StoredCorpus, one_side
from itg_torch.corpus.text import Text, TextBuilder, Texts, number_items
from itg_torch.corpus.tokens import Sentences
from itg_torch.runtime.ranks import ALONE, Ranks

PART_PAIRS = 50_000
CHUNK_PAIRS = 5_000  # that are numbered together
_PART_WORD_PAIRS = 1 << 25
Builders = tuple[TextBuilder, TextBuilder]


def _part(pairs: Iterator[Sentences], builders: Builders) -> Texts:
    """Number the next pairs, until they have about as many word pairs as four shards."""
    source, target = builders
    word_pairs = 0
    for done in range(0, PART_PAIRS, CHUNK_PAIRS):
        if not (chunk := list(islice(pairs, min(CHUNK_PAIRS, PART_PAIRS - done)))):
            break
        left, right = zip(*chunk, strict=True)
        added = source.add_all(left) @ target.add_all(right)
        word_pairs += added
        if word_pairs + added > _PART_WORD_PAIRS:
            break
    return source.finish(), target.finish()


def _warn_if_too_long(texts: Texts, ranks: Ranks, before: int) -> None:
    n, m = texts[0].lengths, texts[1].lengths
    for index in np.flatnonzero(np.maximum(n, m) > MAX_WORDS).tolist():
        logging.getLogger(__name__).warning(
            f"line {ranks.line(before + index):,} has {n[index]:,} and {m[index]:,} words, over the"
            f" limit of {MAX_WORDS:,} a side, and gets no links. Split it into sentences."
        )


def parts(
    pairs: Iterable[Sentences], ranks: Ranks, shared_words: bool, before: int = 0
) -> Iterator[Texts]:
    """Yield this rank's pairs in parts of numbered tokens.

    There is one part even if there is no pair.

    `before` counts this rank's earlier pairs, for the line numbers of warnings.
    """
    pairs = ranks.own(pairs)
    builders = TextBuilder(), TextBuilder()
    done = 0
    while True:
        texts = _part(pairs, builders if shared_words else (TextBuilder(), TextBuilder()))
        _warn_if_too_long(texts, ranks, before + done)
        if len(texts[0].lengths) or not done:
            yield texts
        if not len(texts[0].lengths):
            return
        done += len(texts[0].lengths)


def _first_lines(corpus: Corpus, side: int, ranks: Ranks) -> np.ndarray:
    """Find the line on which each word first stands. Words are numbered in that order."""
    lines = []
    known = pairs = 0
    for text in one_side(corpus, side):
        highest = np.maximum.accumulate(text.tokens)
        new = np.arange(known, highest.max(initial=-1) + 1)
        sentences = text.offsets.searchsorted(highest.searchsorted(new), "right") - 1
        lines.append(ranks.line(pairs + sentences))
        known += len(new)
        pairs += len(text.lengths)
    return np.concatenate(lines)


def _words_of_all(corpus: Corpus, side: int, ranks: Ranks) -> tuple[list[str], np.ndarray]:
    """Return the words as one process would have numbered them, and the new numbers of this
    rank's.
    """
    mine = corpus[0][side].words
    every = ranks.gather({"words": mine, "lines": _first_lines(corpus, side, ranks)})
    words = [word for part in every for word in part["words"]]
    order = np.argsort(np.concatenate([part["lines"] for part in every]), kind="stable")
    distinct, numbers = number_items([*map(words.__getitem__, order.tolist()), *mine])
    return distinct, numbers[len(words) :]


def renumbered(
    corpus: Iterable[Texts], by_side: Callable[[int], tuple[list[str], np.ndarray]]
) -> StoredCorpus:
    """Renumber a corpus. `by_side` gives the new words, and each old word's number among them."""
    tables = by_side(0), by_side(1)

    def changed(text: Text, side: int) -> Text:
        words, numbers = tables[side]
        return text._replace(words=words, tokens=numbers.take(text.tokens))

    return StoredCorpus((changed(source, 0), changed(target, 1)) for source, target in corpus)


def read(pairs: Iterable[Sentences], ranks: Ranks = ALONE) -> Corpus:
    """Number and store this rank's pairs. Every rank gets the same list of words."""
    corpus = StoredCorpus(parts(pairs, ranks, shared_words=True))
    if ranks.size == 1:
        return corpus
    return renumbered(corpus, lambda side: _words_of_all(corpus, side, ranks))
