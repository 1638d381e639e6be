"""Pairs as they were given, kept while their words are aligned, and results in their terms."""

import json
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from itg_torch.formats import subwords
from itg_torch.formats.links import Link
from itg_torch.formats.tokens import Sentence, offsets_in
from itg_torch.pipeline.alignment import Alignment
from itg_torch.pipeline.inputs import token_pairs
from itg_torch.runtime.scratch import Kept, Scratch

Ranges = tuple[list[range], list[range]]  # by side and word
_TOGETHER = 5000  # items that go to scratch space


class Backlog:
    """Items that pass by, and come again in order. If it `spills`, all must pass first."""

    def __init__(self, spills: bool) -> None:
        self._spills = spills
        self._scratch = Scratch()
        self._kept: list[Kept] = []
        self._latest: deque[Any] = deque()

    def noting(self, items: Iterable[Any]) -> Iterator[Any]:
        for item in items:
            self._latest.append(item)
            if self._spills and len(self._latest) == _TOGETHER:
                text = json.dumps(list(self._latest)).encode()
                self._kept.append(self._scratch.keep(np.frombuffer(text, np.uint8)))
                self._latest.clear()
            yield item

    def __iter__(self) -> Iterator[Any]:
        for kept in self._kept:
            yield from json.loads(self._scratch.fetch(kept).tobytes())
        while self._latest:
            yield self._latest.popleft()


def as_words(pairs: Iterable[Sequence[Sentence]], kind: str | None) -> Iterable[Any]:
    """Pairs with their subwords joined, if they are of a `kind`."""
    if kind is None:
        return pairs
    subwords.check(kind)
    return ([subwords.joined(side, kind) for side in pair] for pair in token_pairs(pairs, False))


def _pieces_of(words: Sequence[str], pieces: Sequence[str], kind: str) -> list[range]:
    """Those that spell each word. One with no letters joins the next."""
    text, bounds = subwords.with_bounds(pieces, kind)
    ranges = []
    stop = 0
    for start, end in offsets_in(text, words):
        first = stop if bounds[stop] <= start else stop - 1  # a piece may spell several
        stop = bisect_left(bounds, end, stop)
        ranges.append(range(first, stop))
    return ranges


def _spread(cells: Iterable[Link], values: Iterable[float], ranges: Ranges) -> dict[Link, float]:
    """From cells of words to those of their pieces, each with its highest value."""
    rows, columns = ranges
    rising = sorted(zip(values, cells, strict=True))
    return {(a, b): value for value, (i, j) in rising for a in rows[i] for b in columns[j]}


def _of_pieces(result: Alignment, pair: Sequence[Sentence], kind: str, whole: bool) -> Alignment:
    """Each piece of a word is linked with each piece of the word's partners."""
    source, target = map(list, next(token_pairs([pair], False)))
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
    cells = (
        np.array([i * len(target) + j for i, j in spread], np.int64),
        np.array([*spread.values()]),
    )
    return Alignment(source, target, *fields, _cells=cells)


def restored(
    results: Iterable[Alignment],
    pairs: Iterable[Sequence[Sentence]],
    kind: str | None,
    posteriors: bool = True,
) -> Iterator[Alignment]:
    """Each with the text that it came from, and over its subwords if they are of a `kind`.

    Those then have `posteriors` only if they are wanted.
    """
    for result, (source, target) in zip(results, pairs, strict=False):
        if kind is not None:
            result = _of_pieces(result, (source, target), kind, posteriors)
        yield replace(result, _given=(source, target))
