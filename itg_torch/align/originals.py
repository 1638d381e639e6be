"""Restating alignments of words in terms of the pairs as they were given: raw text, or subwords."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from itg_torch.align.alignment import Alignment
from itg_torch.corpus import subwords
from itg_torch.corpus.tokens import Sentence, offsets_in, token_pairs
from itg_torch.formats.links import Link

Ranges = tuple[list[range], list[range]]  # by side and word


def _pieces_of(words: Sequence[str], pieces: Sequence[str], kind: str) -> list[range]:
    """Find the range of pieces that spell each word.

    A piece with no letters joins the next word.
    """
    text, bounds = subwords.with_bounds(pieces, kind)
    ranges = []
    stop = 0
    for start, end in offsets_in(text, words):
        first = stop if bounds[stop] <= start else stop - 1  # a piece may spell several
        stop = bisect_left(bounds, end, stop)
        ranges.append(range(first, stop))
    return ranges


def _spread(
    word_pairs: Iterable[Link], values: Iterable[float], ranges: Ranges
) -> dict[Link, float]:
    """Copy values from pairs of words to the pairs of their pieces. Each keeps its highest."""
    rows, columns = ranges
    rising = sorted(zip(values, word_pairs, strict=True))
    return {(a, b): value for value, (i, j) in rising for a in rows[i] for b in columns[j]}


def _of_pieces(result: Alignment, pair: Sequence[Sentence], kind: str, whole: bool) -> Alignment:
    """Link each piece of a word with each piece of the word's partners."""
    source, target = map(list, next(token_pairs([pair])))
    if result._cells is None:
        return Alignment(source, target, score=result.score)
    ranges = _pieces_of(result.source, source, kind), _pieces_of(result.target, target, kind)
    spread = _spread(result.links, result.probabilities, ranges)
    links = sorted(spread)
    fields = links, list(map(spread.__getitem__, links)), result.score, result.exact
    if not whole:
        return Alignment(source, target, *fields)
    places, values = (array.tolist() for array in result._cells)
    spread = _spread((divmod(place, len(result.target)) for place in places), values, ranges)
    word_pairs = (
        np.array([i * len(target) + j for i, j in spread], np.int64),
        np.array([*spread.values()]),
    )
    return Alignment(source, target, *fields, _cells=word_pairs)


def restored(
    results: Iterable[Alignment],
    pairs: Iterable[Sequence[Sentence]],
    kind: str | None,
    posteriors: bool = True,
) -> Iterator[Alignment]:
    """Attach to each result the text that it came from, and restate it over subwords of a `kind`.

    Subwords get `posteriors` only if those are wanted.
    """
    for result, (source, target) in zip(results, pairs, strict=False):
        if kind is not None:
            result = _of_pieces(result, (source, target), kind, posteriors)
        yield replace(result, _given=(source, target))
