"""Numbering the tokens of a stream of pairs, a part at a time, alike in every rank."""

import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing

import numpy as np

from itg_torch.chart.forest.guided_kernel import MAX_WORDS
from itg_torch.corpus.parts import Corpus, StoredCorpus, map_parts, one_side
from itg_torch.corpus.text import EncodedText, Text, TextBuilder, Texts, number_items, number_lines
from itg_torch.corpus.tokens import Sentences
from itg_torch.runtime.batches import batched
from itg_torch.runtime.ranks import ALONE, Ranks
from itg_torch.runtime.threads import ordered_map

PART_PAIRS = 50_000
CHUNK_PAIRS = 5_000  # that are numbered together
_PART_WORD_PAIRS = 1 << 25
Builders = tuple[TextBuilder, TextBuilder]
_Chunk = tuple[Text | EncodedText, Text | EncodedText]


def _number_chunk(pairs: Sequence[Sentences]) -> _Chunk:
    source, target = zip(*pairs, strict=True)
    return number_lines(source), number_lines(target)


def _part(chunks: Iterator[_Chunk], builders: Builders) -> Texts:
    """Join the next chunks, until they have enough pairs or word pairs."""
    pairs = word_pairs = 0
    for source, target in chunks:
        builders[0].add_text(source)
        builders[1].add_text(target)
        added = np.diff(source.offsets) @ np.diff(target.offsets)
        pairs, word_pairs = pairs + len(source.offsets) - 1, word_pairs + added
        if pairs >= PART_PAIRS or word_pairs + added > _PART_WORD_PAIRS:
            break
    return builders[0].finish(), builders[1].finish()


def _warn_if_too_long(texts: Texts, ranks: Ranks, before: int) -> None:
    n, m = texts[0].lengths, texts[1].lengths
    for index in np.flatnonzero(np.maximum(n, m) > MAX_WORDS).tolist():
        logging.getLogger(__name__).warning(
            f"line {ranks.line(before + index):,} has {n[index]:,} and {m[index]:,} words, over the"
            f" limit of {MAX_WORDS:,} a side, and gets no links. Split it into sentences."
        )


def parts(
    pairs: Iterable[Sentences], ranks: Ranks, shared_words: bool, before: int = 0, threads: int = 1
) -> Generator[Texts, None, None]:
    """Yield this rank's pairs in parts of numbered tokens.

    There is one part even if there is no pair.

    `before` counts this rank's earlier pairs, for the line numbers of warnings. Only the caller's
    thread reads `pairs`. With several `threads`, it reads a few chunks past the current part.
    """
    unnumbered = batched(ranks.own(pairs), min(CHUNK_PAIRS, PART_PAIRS))
    builders = TextBuilder(), TextBuilder()
    done = 0
    with closing(ordered_map(_number_chunk, unnumbered, threads)) as chunks:
        while True:
            texts = _part(chunks, builders if shared_words else (TextBuilder(), TextBuilder()))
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
    corpus: Corpus,
    by_side: Callable[[int], tuple[list[str], np.ndarray]],
    threads: int = 1,
    select: Callable[[Texts], Texts] = lambda texts: texts,
) -> StoredCorpus:
    """Renumber a corpus, or the pairs that `select` keeps of each part.

    `by_side` gives the new words, and each old word's number among them.
    """
    tables = by_side(0), by_side(1)

    def changed(texts: Texts) -> Texts:
        source, target = (
            text._replace(words=words, tokens=numbers.take(text.tokens))
            for text, (words, numbers) in zip(select(texts), tables, strict=True)
        )
        return source, target

    with closing(map_parts(changed, corpus, threads)) as results:
        return StoredCorpus(results)


def read(pairs: Iterable[Sentences], ranks: Ranks = ALONE, threads: int = 1) -> Corpus:
    """Number and store this rank's pairs. Every rank gets the same list of words."""
    with closing(parts(pairs, ranks, shared_words=True, threads=threads)) as numbered:
        corpus = StoredCorpus(numbered)
    if ranks.size == 1:
        return corpus
    return renumbered(corpus, lambda side: _words_of_all(corpus, side, ranks), threads)
