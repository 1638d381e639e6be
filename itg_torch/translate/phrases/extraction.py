"""Counting and scoring phrase pairs as Moses does (Koehn, Och and Marcu 2003), in bounded memory.

Pairs are sharded into parts by target, where their counts and those of the targets are summed, and
then into parts by source, in sorted order. Parts beyond the first wait on disk.
"""

import tempfile
from collections.abc import Iterator
from contextlib import closing
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np

from itg_torch.formats.moses import MAX_PHRASE, Entries, as_keys
from itg_torch.runtime.errors import InputError
from itg_torch.translate.phrases import phrase_pairs
from itg_torch.translate.phrases.corpus import LinkedText, word_counts
from itg_torch.translate.phrases.phrase_pairs import UNTOLD, S, T, U, V

PART_ROWS = 2_000_000  # occurrences in memory at once, at about 500 bytes each


class _Parts:
    """Arrays that are sharded by ranges of a key. All parts but the first are kept on disk."""

    def __init__(self, sample: np.ndarray, count: int) -> None:
        self._bounds = np.sort(sample)[len(sample) * np.arange(1, count) // count]
        self._folder = tempfile.TemporaryDirectory(prefix="itg-")
        self._held: list[tuple[np.ndarray, ...]] = []
        self._sizes = [0] * count
        self._width = 0

    def add(self, keys: np.ndarray, *arrays: np.ndarray) -> None:
        part = np.searchsorted(self._bounds, keys, "right")
        self._width = len(arrays)
        for number in np.unique(part).tolist():
            selected = tuple(array[part == number] for array in arrays)
            self._sizes[number] += 1
            if number == 0:
                self._held.append(selected)
                continue
            try:
                with Path(self._folder.name, str(number)).open("ab") as file:
                    for array in selected:
                        np.save(file, array)
            except OSError as error:
                raise InputError(
                    f"cannot write to {self._folder.name}: {error}. Set TMPDIR to a larger place."
                ) from None

    def __iter__(self) -> Iterator[list[np.ndarray]]:
        for number, size in enumerate(self._sizes):
            if number and size:
                with Path(self._folder.name, str(number)).open("rb") as file:
                    self._held = [
                        tuple(np.load(file) for _ in range(self._width)) for _ in range(size)
                    ]
            if size:
                arrays = list(map(np.concatenate, zip(*self._held, strict=True)))
                self._held = []
                yield arrays

    def close(self) -> None:
        self._folder.cleanup()


def _spans(text: LinkedText, longest: int) -> Iterator[np.ndarray]:
    widths = text.spans[:, [T, V]] - text.spans[:, [S, U]]
    spans = text.spans[(widths.min(1) > 0) & (widths.max(1) <= longest)]
    yield from (spans[first : first + PART_ROWS] for first in range(0, len(spans), PART_ROWS))
    if not text.by_links:
        return
    offsets = text.corpus.target_offsets
    cuts = np.searchsorted(offsets, np.arange(0, offsets[-1], max(PART_ROWS // 50, 1)))
    for first, stop in pairwise(np.unique([*cuts, len(offsets) - 1]).tolist()):
        yield phrase_pairs.consistent_spans(text.corpus, first, stop, longest)


def _describe(
    text: LinkedText, spans: np.ndarray, longest: int, by_words: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    rows = np.zeros((len(spans), 3 * longest), np.int32)
    orientations = np.empty((len(spans), 2), np.uint8)
    rows[:, : 2 * longest] = text.pad
    phrase_pairs.describe(text.corpus, spans, rows, orientations)
    if by_words:
        phrase_pairs.orient_by_words(text.corpus, spans, orientations)
    linked = rows[:, 2 * longest :].any(1)
    return rows[linked], orientations[linked]


def _groups(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find where each run of equal sorted rows starts, and the run of each row."""
    new = np.append(True, (rows[1:] != rows[:-1]).any(1))
    return np.flatnonzero(new), new.cumsum() - 1


@cache
def _mask_order(longest: int) -> np.ndarray:
    """Rank the bit masks of links as Moses does, by their sorted lists of positions."""
    lists = [[i for i in range(longest) if mask >> i & 1] for mask in range(1 << longest)]
    return np.argsort(sorted(range(len(lists)), key=lists.__getitem__))


def _transposed(masks: np.ndarray) -> np.ndarray:
    bits = np.arange(masks.shape[1], dtype=np.int32)
    return np.stack([((masks >> i & 1) << bits).sum(1, dtype=np.int32) for i in bits], 1)


class _Scorer:
    def __init__(self, text: LinkedText) -> None:
        source, target, counts = word_counts(text)
        self.pad = text.pad
        self.tables = [  # Moses keeps seven decimal places
            (
                phrase_pairs.index_keys(given << 32 | other),
                np.round(counts / np.bincount(given, counts)[given], 7),
            )
            for given, other in ((target, source), (source, target))
        ]

    def __call__(self, rows: np.ndarray, orientations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct pairs, and their lexical weights and counts of targets, pairs and
        orientations.
        """
        size = rows.shape[1] // 3
        order = np.argsort(
            as_keys(np.hstack([rows[:, size : 2 * size], rows[:, :size], rows[:, 2 * size :]]))
        )
        rows, orientations = rows[order], orientations[order]
        firsts, _ = _groups(rows)
        pair = _groups(rows[:, : 2 * size])[1]
        by_orientation = [
            np.bincount(5 * pair + side, minlength=5 * pair[-1] + 5).reshape(-1, 5)[:, :UNTOLD]
            for side in orientations.T
        ]
        seen = np.diff(firsts, append=len(rows))
        rows = rows[firsts]
        pair = pair[firsts]
        lasts = np.flatnonzero(np.append(np.diff(pair), 1))
        weights = []
        source, target, masks = np.split(rows, 3, axis=1)
        for (table, values), given, generated, link_masks in zip(
            self.tables,
            (target, source),
            (source, target),
            (_transposed(masks), masks),
            strict=True,
        ):
            # The commonest links, and of those the greatest as lists of positions.
            best = np.lexsort((*_mask_order(size)[link_masks].T[::-1], seen, pair))[lasts]
            weights.append(
                phrase_pairs.lexical_weights(
                    given[best], generated[best], link_masks[best], self.pad, table, values
                )
            )
        counts = np.bincount(pair, seen)
        by_target = _groups(target[best])[1]
        return rows[best], np.column_stack(
            [*weights, np.bincount(by_target, counts)[by_target], counts, *by_orientation]
        )


def extract(text: LinkedText, longest: int = 7, by_words: bool = False) -> Iterator[Entries]:
    """Yield the phrase table in sorted parts, each with all the entries of its source phrases.

    With `by_words`, orientations are counted as Moses counts them.
    """
    if not 1 <= longest <= MAX_PHRASE:
        raise InputError(f"phrases may have 1 to {MAX_PHRASE} words, not {longest}.")
    total = 0
    sample = [np.zeros((0, 3 * longest), np.int32)]
    for spans in _spans(text, longest):
        total += len(spans)
        sample.append(_describe(text, spans[:: max(PART_ROWS // 1000, 1)].copy(), longest)[0])
    known = np.concatenate(sample)
    target = slice(longest, 2 * longest)
    count = min(total // PART_ROWS, len(known)) + 1
    with (
        closing(_Parts(as_keys(known[:, target]), count)) as by_target,
        closing(_Parts(as_keys(known[:, :longest]), count)) as by_source,
    ):
        for spans in _spans(text, longest):
            rows, orientations = _describe(text, spans, longest, by_words)
            by_target.add(as_keys(rows[:, target]), rows, orientations)
        score = _Scorer(text)
        for part in by_target:
            rows, values = score(*part)
            by_source.add(as_keys(rows[:, :longest]), rows, values)
        for rows, values in by_source:
            order = np.argsort(as_keys(rows[:, : 2 * longest]))
            rows, values = rows[order], values[order]
            backward, forward, of_target, counts = values[:, :4].T
            group = _groups(rows[:, :longest])[1]
            of_source = np.bincount(group, counts)[group]
            scores = np.column_stack([counts / of_target, backward, counts / of_source, forward])
            totals = np.column_stack([of_target, of_source, counts])
            left, right, masks = np.split(rows, 3, axis=1)
            yield Entries(
                text.words, left, right, masks, scores, totals, values[:, 4:].astype(np.float32)
            )
