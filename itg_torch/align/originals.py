"""Restating alignments of words in terms of the pairs as they were given: raw text, or subwords."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, compress, pairwise
from typing import NamedTuple

import numpy as np

from itg_torch.align.alignment import Alignment
from itg_torch.corpus.subwords import Pieces
from itg_torch.corpus.tokens import Sentence, token_pairs
from itg_torch.runtime.arrays import offsets_of, runs
from itg_torch.runtime.batches import batched

Given = Sequence[Sentence]


class _Ranges(NamedTuple):
    """The pieces that spell each word of some sentences, counted within its sentence."""

    first: np.ndarray
    stop: np.ndarray
    words: np.ndarray  # (sentences + 1,) where each sentence's words start
    pieces: np.ndarray  # (sentences,) how many each has


class _Entries(NamedTuple):
    """Some entries of some pairs' matrices of links."""

    pair: np.ndarray
    i: np.ndarray
    j: np.ndarray
    values: np.ndarray

    def by_pair(self, pairs: int) -> Iterator[slice]:
        bounds = self.pair.searchsorted(np.arange(pairs + 1)).tolist()
        return (slice(*ends) for ends in pairwise(bounds))


def _lengths(items: Iterable[Sequence]) -> np.ndarray:
    return np.fromiter(map(len, items), np.int64)


def _ranges(words: Sequence[list[str]], pieces: Sequence[list[str]], kind: Pieces) -> _Ranges:
    """Match words with pieces by counting letters. A piece with none joins the next word."""
    word_starts, piece_starts = offsets_of(_lengths(words)), offsets_of(_lengths(pieces))
    after_words = _lengths(chain.from_iterable(words)).cumsum()
    after_pieces = kind.letters(pieces).cumsum()
    last = after_pieces.searchsorted(after_words)
    first = np.roll(last + (after_pieces[last] == after_words), 1)  # a piece may spell several
    first[word_starts[:-1]] = piece_starts[:-1]
    before = np.repeat(piece_starts[:-1], np.diff(word_starts))
    return _Ranges(first - before, last + 1 - before, word_starts, np.diff(piece_starts))


def _spread(entries: _Entries, source: _Ranges, target: _Ranges) -> _Entries:
    """Copy values from pairs of words to the pairs of their pieces.

    Each keeps its highest, and the result is sorted.
    """
    rows, columns = source.words[entries.pair] + entries.i, target.words[entries.pair] + entries.j
    i, owner = runs(source.first[rows], source.stop[rows])
    j, row = runs(target.first[columns][owner], target.stop[columns][owner])
    i, pair, values = i[row], entries.pair[owner[row]], entries.values[owner[row]]
    place = offsets_of(source.pieces * target.pieces)[pair] + i * target.pieces[pair] + j
    order = np.argsort(place, kind="stable")
    starts = np.flatnonzero(np.diff(place[order], prepend=-1))
    kept = order[starts]
    return _Entries(pair[kept], i[kept], j[kept], np.maximum.reduceat(values[order], starts))


def _links(results: Sequence[Alignment]) -> _Entries:
    pair = np.repeat(np.arange(len(results)), _lengths(result.links for result in results))
    links = chain.from_iterable(result.links for result in results)
    i, j = np.fromiter(chain.from_iterable(links), np.int64).reshape(-1, 2).T
    values = np.fromiter(chain.from_iterable(result.probabilities for result in results), float)
    return _Entries(pair, i, j, values)


def _posteriors(results: Sequence[Alignment]) -> _Entries:
    places, values = zip(*(result._cells or () for result in results), strict=True)
    pair = np.repeat(np.arange(len(results)), _lengths(places))
    i, j = np.divmod(np.concatenate(places), _lengths(result.target for result in results)[pair])
    return _Entries(pair, i, j, np.concatenate(values))


def _of_pieces(
    results: Sequence[Alignment], given: Sequence[Given], kind: Pieces, whole: bool
) -> Iterator[Alignment]:
    """Link each piece of a word with each piece of the word's partners."""
    sources, targets = (list(map(list, side)) for side in zip(*token_pairs(given), strict=True))
    is_aligned = [result._cells is not None for result in results]
    if aligned := list(compress(results, is_aligned)):
        source = _ranges([x.source for x in aligned], list(compress(sources, is_aligned)), kind)
        target = _ranges([x.target for x in aligned], list(compress(targets, is_aligned)), kind)
        linked = _spread(_links(aligned), source, target)
        likely = _spread(_posteriors(aligned), source, target) if whole else linked
        links = list(zip(linked.i.tolist(), linked.j.tolist(), strict=True))
        probabilities = linked.values.tolist()
        places = likely.i * target.pieces[likely.pair] + likely.j
        slices = zip(linked.by_pair(len(aligned)), likely.by_pair(len(aligned)), strict=True)
    for result, left, right, pair in zip(results, sources, targets, given, strict=True):
        if result._cells is None:
            yield Alignment(left, right, score=result.score, _given=(pair[0], pair[1]))
            continue
        own, near = next(slices)
        fields = links[own], probabilities[own], result.score, result.exact
        cells = (places[near], likely.values[near]) if whole else None
        yield Alignment(left, right, *fields, _cells=cells, _given=(pair[0], pair[1]))


def restored(
    results: Iterable[Alignment],
    pairs: Iterable[Given],
    kind: Pieces | None,
    posteriors: bool,
    together: int,
) -> Iterator[Alignment]:
    """Attach to each result the text that it came from, and restate it over subwords of a `kind`.

    Subwords get `posteriors` only if those are wanted. So many results are restated `together`.
    """
    with_text = zip(results, pairs, strict=False)
    if kind is None:
        yield from (replace(result, _given=(left, right)) for result, (left, right) in with_text)
        return
    for some in batched(with_text, together):
        of_words, given = zip(*some, strict=True)
        yield from _of_pieces(of_words, given, kind, posteriors)
