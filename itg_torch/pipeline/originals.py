"""Pairs as they were given, kept while their words are aligned, and results in their terms."""

import json
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from itg_torch.formats import subwords
from itg_torch.formats.corpus import runs
from itg_torch.formats.tokens import Sentence, offsets_in
from itg_torch.pipeline.alignment import Alignment
from itg_torch.pipeline.inputs import token_pairs
from itg_torch.runtime.scratch import Kept, Scratch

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


def _pieces_of(words: Sequence[str], pieces: Sequence[str], kind: str) -> np.ndarray:
    """(2, words) the range of pieces that spell each. One with no letters joins the next."""
    text, bounds = subwords.with_bounds(pieces, kind)
    starts, ends = np.array(offsets_in(text, words), np.int64).reshape(-1, 2).T
    piece_starts, piece_ends = np.array(bounds[:-1]), np.array(bounds[1:])
    first = piece_ends.searchsorted(starts, "right")
    stop = piece_starts.searchsorted(ends, "left")
    return np.array([np.minimum(first, np.append(0, stop[:-1])), stop])


def _spread(
    i: np.ndarray, j: np.ndarray, values: np.ndarray, ranges: Sequence[np.ndarray], width: int
) -> tuple[np.ndarray, np.ndarray]:
    """From cells of words to those of their pieces, in order, each with its highest value."""
    rows, cell = runs(*ranges[0][:, i])
    columns, row = runs(*ranges[1][:, j[cell]])
    places, spread = rows[row] * width + columns, values[cell[row]]
    order = np.lexsort((-spread, places))
    order = order[np.diff(places[order], prepend=-1) > 0]
    return places[order], spread[order]


def _of_pieces(result: Alignment, pair: Sequence[Sentence], kind: str) -> Alignment:
    """Each piece of a word is linked with each piece of the word's partners."""
    source, target = map(list, next(token_pairs([pair], False)))
    if result._cells is None:
        return Alignment(source, target, score=result.score)
    ranges = _pieces_of(result.source, source, kind), _pieces_of(result.target, target, kind)
    i, j = np.array(result.links, np.int64).reshape(-1, 2).T
    places, probabilities = _spread(i, j, np.array(result.probabilities), ranges, len(target))
    links = list(zip(*(side.tolist() for side in np.divmod(places, len(target))), strict=True))
    i, j = np.divmod(result._cells[0], len(result.target))
    cells = _spread(i, j, result._cells[1], ranges, len(target))
    fields = links, probabilities.tolist(), result.score, result.exact
    return Alignment(source, target, *fields, _cells=cells)


def restored(
    results: Iterable[Alignment], pairs: Iterable[Sequence[Sentence]], kind: str | None
) -> Iterator[Alignment]:
    """Each with the text that it came from, and over its subwords if they are of a `kind`."""
    for result, (source, target) in zip(results, pairs, strict=False):
        if kind is not None:
            result = _of_pieces(result, (source, target), kind)
        yield replace(result, _given=(source, target))
