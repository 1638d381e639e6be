"""From pairs of token lists to a corpus in parts, its normalised form, and samples of it."""

import logging
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np

from itg_torch.chart.forest.guided_kernel import MAX_WORDS
from itg_torch.formats.corpus import Text, TextBuilder, Texts, number_items
from itg_torch.formats.parts import Corpus, StoredCorpus, one_side, whole
from itg_torch.models.shards import SHARD_CELLS, usable
from itg_torch.models.vocabulary import folding
from itg_torch.pipeline.bracketing import Sentences
from itg_torch.runtime.ranks import ALONE, Ranks

PART_PAIRS = 50_000
CHUNK_PAIRS = 5_000  # that are numbered together
_PART_SHARDS = 4
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over any run of lines
Builders = tuple[TextBuilder, TextBuilder]


def _part(pairs: Iterator[Sentences], builders: Builders) -> Texts:
    """The next pairs, about as many as fit a few shards."""
    source, target = builders
    cells = 0
    for done in range(0, PART_PAIRS, CHUNK_PAIRS):
        if not (chunk := list(islice(pairs, min(CHUNK_PAIRS, PART_PAIRS - done)))):
            break
        left, right = zip(*chunk, strict=True)
        added = source.add_all(left) @ target.add_all(right)
        cells += added
        if cells + added > _PART_SHARDS * SHARD_CELLS:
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
    """This rank's pairs in numbered tokens. There is one part even if there is no pair.

    It had `before` pairs before these.
    """
    pairs = ranks.share(pairs)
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
    """Where each word first stands. Words are numbered in that order."""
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
    """The words as one process would have numbered them, and the numbers of this rank's."""
    mine = corpus[0][side].words
    every = ranks.gather({"words": mine, "lines": _first_lines(corpus, side, ranks)})
    words = [word for part in every for word in part["words"]]
    order = np.argsort(np.concatenate([part["lines"] for part in every]), kind="stable")
    distinct, numbers = number_items([*map(words.__getitem__, order.tolist()), *mine])
    return distinct, numbers[len(words) :]


def renumbered(
    corpus: Iterable[Texts], by_side: Callable[[int], tuple[list[str], np.ndarray]]
) -> StoredCorpus:
    """`by_side` gives the new words, and the number among them of each old one."""
    tables = by_side(0), by_side(1)

    def changed(text: Text, side: int) -> Text:
        words, numbers = tables[side]
        return text._replace(words=words, tokens=numbers.take(text.tokens))

    return StoredCorpus((changed(source, 0), changed(target, 1)) for source, target in corpus)


def read(pairs: Iterable[Sentences], ranks: Ranks = ALONE) -> Corpus:
    """This rank's pairs. Every rank has the same words."""
    corpus = StoredCorpus(parts(pairs, ranks, shared_words=True))
    if ranks.size == 1:
        return corpus
    return renumbered(corpus, lambda side: _words_of_all(corpus, side, ranks))


def where(texts: Texts, keep: np.ndarray) -> Texts:
    return texts[0].where(keep), texts[1].where(keep)


def usable_pairs(texts: Texts) -> Texts:
    return where(texts, usable(*texts))


def word_counts(corpus: Corpus, ranks: Ranks) -> list[np.ndarray]:
    """For each side, how often each word is in a pair that can be aligned."""
    counts = [np.zeros(len(text.words)) for text in corpus[0]]
    for texts in map(usable_pairs, corpus):
        for total, text in zip(counts, texts, strict=True):
            total += np.bincount(text.tokens, minlength=len(total))
    return list(map(ranks.total, counts))


def folded(
    corpus: Corpus, ranks: Ranks = ALONE, counts: list[np.ndarray] | None = None
) -> StoredCorpus:
    """The pairs that can be aligned, in normalised words that are numbered from the commonest."""
    words = [text.words for text in corpus[0]]
    totals = counts or word_counts(corpus, ranks)
    return renumbered(map(usable_pairs, corpus), lambda side: folding(words[side], totals[side]))


def even_sample(corpus: Corpus, pairs: int, ranks: Ranks) -> Iterator[tuple[np.ndarray, ...]]:
    """For each part, the lines of its usable pairs, and a mask of those that are chosen.

    All ranks together choose about so many pairs, by their lines alone.
    """
    share = pairs / max(ranks.total(sum(usable(*texts).sum() for texts in corpus)), 1)
    before = 0
    for texts in corpus:
        lines = ranks.line(before + np.flatnonzero(usable(*texts)))
        yield lines, lines * _GOLDEN % 1 < share
        before += len(texts[0].lengths)


def sample_of(corpus: Corpus, forms: Corpus, pairs: int, ranks: Ranks) -> Texts:
    """An `even_sample`, from `forms`, which has the usable pairs in the same parts."""
    masks = (chosen for _, chosen in even_sample(corpus, pairs, ranks))
    return whole(map(where, forms, masks))
