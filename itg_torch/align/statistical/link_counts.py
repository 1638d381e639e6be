"""Expected counts of links, summed from word pairs to their slots, to words, and to stems.

A count is a complex number, with the sum of the posteriors as its real part and the sum of their
squares as its imaginary part. So the two stay together through every sparse sum. Threads take
*bands* of rows, and each row is summed in the order of the text, whichever thread has it.
"""

from collections.abc import Iterable, Sequence
from contextlib import closing
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from itg_torch.align.statistical.shards import Shard
from itg_torch.jit.decorators import borrowing_kernel
from itg_torch.runtime.arrays import Sparse, offsets_of
from itg_torch.runtime.heap import release_free_memory
from itg_torch.runtime.threads import map_all, ordered_map

_ENTRY_BYTES = 12
_MOST_BANDS = 32
_BAND_WORDS = 1000  # on average, at least
_BAND_ENTRIES = 1 << 16
_WAITING_ENTRIES = 3 << 17  # for each thread


class WordRows(NamedTuple):
    """The rows that some source words have in a matrix of counts."""

    words: np.ndarray  # rising
    values: np.ndarray
    columns: np.ndarray
    starts: np.ndarray  # (words + 1,) into the values and columns

    @classmethod
    def of_slots(cls, shard: Shard, sums: np.ndarray) -> "WordRows":
        """Keep those of a shard's (slots, 2) `sums` that are not 0. This overwrites them."""
        source, target = (side.words.index for side in shard.sides)
        columns, starts = np.empty(len(sums), np.int32), shard.slots.starts.copy()
        values = sums.view(np.complex64).reshape(-1)
        _drop_zeros((values, columns, starts), shard.slots.partners, target)
        return cls(source, values[: starts[-1]].copy(), columns[: starts[-1]].copy(), starts)

    @classmethod
    def of_matrix(cls, matrix: csr_array) -> "WordRows":
        return cls(np.arange(matrix.shape[0]), *_parts(matrix))

    def band(self, words: range) -> "WordRows":
        first, stop = self.words.searchsorted([words.start, words.stop]).tolist()
        starts = self.starts[first : stop + 1]
        entries = slice(starts[0], starts[-1])
        return WordRows(self.words[first:stop], self.values[entries], self.columns[entries], starts)


class LinkCounts:
    """Adds up the shards' counts in a matrix by words.

    Counts wait until there are enough of them, so that each shard does not cost a copy of the
    total. How long they wait does not change the order in which they are added.
    """

    def __init__(self, shape: tuple[int, int], threads: int) -> None:
        self._shape, self._threads = shape, threads
        count = min(shape[0] // _BAND_WORDS + 1, _MOST_BANDS)
        bounds = shape[0] * np.linspace(0, 1, count + 1) ** 2  # the first words have long rows
        self._bands = [range(*ends) for ends in pairwise(bounds.round().astype(int).tolist())]
        nothing = np.empty(0, np.complex64), np.empty(0, np.int32), np.zeros(1, np.int64)
        self._totals = [WordRows(np.empty(0, np.int64), *nothing)] * count
        self._same_columns = np.arange(shape[1], dtype=np.int32)[None]
        self._waiting: list[WordRows] = []

    def add(self, rows: WordRows) -> None:
        self._waiting.append(rows)
        room = max(_WAITING_ENTRIES * self._threads, _entries(self._totals) // 4)
        if _entries(self._waiting) > room:
            self._add_waiting()

    def _add_waiting(self) -> None:
        map_all(self._add_to_band, range(len(self._bands)), self._threads)
        self._waiting = []

    def _add_to_band(self, number: int) -> None:
        band = self._bands[number]
        parts = [self._totals[number], *(rows.band(band) for rows in self._waiting)]
        words = np.concatenate([part.words for part in parts])
        order = np.argsort(words, kind="stable")
        members = 0 * order, order, words[order].searchsorted(np.arange(band.start, band.stop + 1))
        stacked = _stacked((part[1:] for part in parts), _entries(parts))
        sums = _summed(stacked, members, self._same_columns, self._shape[1])
        self._totals[number] = WordRows(np.arange(band.start, band.stop), *sums)

    def total(self) -> csr_array:
        """Return the sum of all counts. Nothing can be added afterwards."""
        self._add_waiting()
        entries, bands = _entries(self._totals), self._totals
        release_free_memory(_ENTRY_BYTES * entries)
        total = _stacked((bands.pop(0)[1:] for _ in self._bands), entries)
        release_free_memory(_ENTRY_BYTES * entries)
        return as_matrix(total, self._shape)


@borrowing_kernel
def _drop_zeros(links: Sparse, partners: np.ndarray, words: np.ndarray) -> None:
    """Move the values that are not 0 to the front, and write the partners' `words` as columns."""
    values, columns, rows = links
    count = start = np.uint64(0)
    for row in range(1, len(rows)):
        stop = np.uint64(rows[row])
        for slot in range(start, stop):
            value = values[slot]
            values[count], columns[count] = value, words[partners[slot]]
            count += np.uint64(value.real > 0)
        start, rows[row] = stop, count


def _entries(parts: Sequence[WordRows]) -> int:
    return sum(len(part.values) for part in parts)


def _stacked(parts: Iterable[Sparse], room: int, kind: type = np.complex64) -> Sparse:
    """Put matrices one below the other, as they come. They have at most `room` entries in all."""
    values: np.ndarray = np.empty(room, kind)  # what is not written takes no memory
    columns = np.empty(room, np.int32)
    lengths, stop = [], 0
    for some_values, some_columns, starts in parts:
        start, stop = stop, stop + len(some_values)
        values[start:stop], columns[start:stop] = some_values, some_columns
        lengths.append(starts[1:] - starts[:-1])
    for array in (values, columns):
        array.resize(stop, refcheck=False)
    return values, columns, offsets_of(np.concatenate(lengths))


def _parts(matrix: csr_array) -> Sparse:
    """Return a matrix of counts with the types that the kernels are compiled for."""
    values, columns = np.asarray(matrix.data, np.complex64), np.asarray(matrix.indices, np.int32)
    return values, columns, matrix.indptr.astype(np.int64)


def as_matrix(parts: Sparse, shape: tuple[int, int]) -> csr_array:
    """Build a CSR matrix, with 32-bit indices unless it is too large for them."""
    values, columns, rows = parts
    kind = np.int32 if len(values) < 2**31 else np.int64
    return csr_array((values, np.asarray(columns, kind), np.asarray(rows, kind)), shape)


@borrowing_kernel
def _prune(links: Sparse, by_row: np.ndarray, by_column: np.ndarray, fraction: float) -> None:
    values, columns, rows = links
    for word in range(len(by_row)):
        for entry in range(rows[word], rows[word + 1]):
            by_row[word] += values[entry].real
            by_column[columns[entry]] += values[entry].real
    count = start = 0
    for word in range(len(by_row)):
        for entry in range(start, rows[word + 1]):
            value, column = values[entry], columns[entry]
            values[count], columns[count] = value, column
            count += value.real >= fraction * min(by_row[word], by_column[column])
        start, rows[word + 1] = rows[word + 1], count


def prune(links: csr_array, fraction: float) -> tuple[tuple[np.ndarray, np.ndarray], Sparse]:
    """Sum each word's counts, and keep the pairs that have at least a fraction of either's sum.

    The result takes over the memory of `links`, which must not be used again.
    """
    values, columns, rows = _parts(links)
    by_row, by_column = map(np.zeros, links.shape)
    _prune((values, columns, rows), by_row, by_column, fraction)
    return (by_row, by_column), (values[: rows[-1]], columns[: rows[-1]], rows)


@borrowing_kernel
def _sum_rows(
    links: Sparse, members: Sparse, renamed: np.ndarray, sums: np.ndarray, out: Sparse
) -> None:
    """Do the work of `_summed`. `sums` has a zero for each column."""
    values, partners, starts = links
    count = 0
    for group in range(len(members[2]) - 1):
        first = count
        for member in range(members[2][group], members[2][group + 1]):
            level, row = members[0][member], members[1][member]
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                column = np.uint32(renamed[level, np.uint32(partners[entry])])
                out[1][np.uint64(count)] = column
                count += (sums[column].real == 0) & (values[entry].real > 0)
                sums[column] += values[entry]
        for entry in range(np.uint64(first), np.uint64(count)):
            out[0][entry] = sums[np.uint32(out[1][entry])]
            sums[np.uint32(out[1][entry])] = 0
        out[2][group + 1] = count


def _summed(links: Sparse, members: Sparse, renamed: np.ndarray, columns: int) -> Sparse:
    """Sum groups of rows, by the sparse accumulator of Gustavson (1978).

    Args:
        links: the rows.
        members: each member's level and row, and where each group's members start.
        renamed: (levels, old columns) the column to which a member of each level adds.
        columns: how many the result has.
    """
    rows = members[1][members[2][0] : members[2][-1]]
    room = (links[2][rows + 1] - links[2][rows]).sum() + 1
    values, partners = np.empty(room, np.complex64), np.empty(room, np.int32)
    starts = np.zeros(len(members[2]), np.int64)
    _sum_rows(links, members, renamed, np.zeros(columns, np.complex64), (values, partners, starts))
    return values[: starts[-1]].copy(), partners[: starts[-1]].copy(), starts


def by_unit(
    links: Sparse,
    units: tuple[np.ndarray, np.ndarray],
    shape: tuple[int, int],
    leave_out: float,
    threads: int,
    wanted: np.ndarray,
) -> csr_array:
    """Sum and discount counts for the stems and words of each level.

    Units are (words, levels). Only the source words in the mask `wanted` are counted.
    """
    source, target = units[0][wanted].ravel(), units[1].T.copy()
    words, levels = np.divmod(np.argsort(source, kind="stable"), len(target))
    words = np.flatnonzero(wanted)[words]
    members = offsets_of(np.bincount(source, minlength=shape[0]))
    entries = offsets_of(np.diff(links[2])[words])
    band_of_unit = entries[members[:-1]] // _BAND_ENTRIES
    bounds = [0, *(np.flatnonzero(np.diff(band_of_unit)) + 1).tolist(), shape[0]]

    def discounted(band: tuple[int, int]) -> Sparse:
        some = levels, words, members[band[0] : band[1] + 1]
        sums, columns, starts = _summed(links, some, target, shape[1])
        discount = np.float32(leave_out) * sums.imag / sums.real
        return np.maximum(sums.real - discount, 0), columns, starts

    with closing(ordered_map(discounted, pairwise(bounds), threads)) as bands:
        return as_matrix(_stacked(bands, entries[-1], np.float32), shape)
