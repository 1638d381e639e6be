"""Expected counts of links, summed from word pairs to their slots, and from those to stems."""

import numpy as np
from scipy.sparse import csr_array

from itg_torch.align.statistical.shards import Slots
from itg_torch.jit.decorators import kernel
from itg_torch.jit.simd import prefetch_row
from itg_torch.runtime.arrays import Sparse

_SUM, _SQUARES = range(2)  # of a slot's expected counts
_AHEAD = 32  # word pairs


class LinkCounts:
    """Adds up the shards' counts, in a matrix by words whose entries are count + i * sum of
    squares.

    As one complex number, the two stay together through every sparse sum. Matrices of
    like size are added first, so that many shards do not each cost a copy of the total.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._sums: list[csr_array] = []  # from the largest
        self._shard: tuple[Slots, np.ndarray] | None = None  # with its (slots, 2) sums

    def add(self, matrix: csr_array) -> None:
        while self._sums and self._sums[-1].nnz <= 2 * matrix.nnz:
            matrix = self._sums.pop() + matrix
        self._sums.append(matrix)

    def add_word_pairs(self, slots: Slots, places: np.ndarray, counts: np.ndarray) -> None:
        """Add expected counts at some of a shard's slots. Shards must come one after another."""
        if self._shard is None or self._shard[0] is not slots:
            self._end_shard()
            self._shard = slots, np.zeros((len(slots.partners), 2))
        _add_counts(places, counts, self._shard[1])

    def _end_shard(self) -> None:
        if self._shard is not None:
            slots, sums = self._shard
            self._shard = None
            self.add(as_matrix(_counted(slots.starts, slots.partners, sums), self._shape))

    def total(self) -> csr_array:
        """Return the sum of all counts, and start again from none."""
        self._end_shard()
        matrix = self._sums.pop() if self._sums else csr_array(self._shape, dtype=np.complex64)
        while self._sums:
            matrix = self._sums.pop() + matrix
        return matrix


def as_matrix(parts: Sparse, shape: tuple[int, int]) -> csr_array:
    """Build a CSR matrix, with 32-bit indices unless it is too large for them."""
    values, columns, rows = parts
    kind = np.int32 if len(values) < 2**31 else np.int64
    return csr_array((values, np.asarray(columns, kind), np.asarray(rows, kind)), shape)


def worth_adding(
    slots: np.ndarray, link_counts: np.ndarray, negligible: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slots and the expected counts of the word pairs whose counts are not
    negligible.
    """
    word_pairs = np.flatnonzero(link_counts > negligible)
    return slots.take(word_pairs), link_counts.take(word_pairs).astype(np.float32, copy=False)


@kernel
def _add_counts(slots: np.ndarray, link_counts: np.ndarray, sums: np.ndarray) -> None:
    """Add each word pair's expected count, and its square, to (slots, 2) sums."""
    for word_pair in range(len(slots)):
        prefetch_row(sums, slots, word_pair + _AHEAD)
        slot = np.uint32(slots[word_pair])
        value = np.float64(link_counts[word_pair])
        sums[slot, _SUM] += value
        sums[slot, _SQUARES] += value * value


@kernel
def _counted(starts: np.ndarray, partners: np.ndarray, sums: np.ndarray) -> Sparse:
    """Pack each slot's two sums into one complex number, leaving out those that are 0."""
    values = np.empty(len(partners), np.complex64)
    columns = np.empty(len(partners), np.int32)
    rows = np.zeros(len(starts), np.int64)
    count = 0
    for word in range(len(starts) - 1):
        for slot in range(starts[word], starts[word + 1]):
            values[count] = complex(sums[slot, _SUM], sums[slot, _SQUARES])
            columns[count] = partners[slot]
            count += sums[slot, _SUM] > 0
        rows[word + 1] = count
    return values[:count], columns[:count], rows


@kernel
def prune(
    links: Sparse, targets: int, fraction: float
) -> tuple[tuple[np.ndarray, np.ndarray], Sparse]:
    """Sum each word's counts, and keep the pairs that have at least a fraction of either word's
    sum.
    """
    values, columns, rows = links
    by_row, by_column = np.zeros(len(rows) - 1), np.zeros(targets)
    for word in range(len(by_row)):
        for entry in range(rows[word], rows[word + 1]):
            by_row[word] += values[entry].real
            by_column[columns[entry]] += values[entry].real
    kept = np.empty_like(values)
    partners = np.empty_like(columns)
    starts = np.zeros_like(rows)
    count = 0
    for word in range(len(by_row)):
        for entry in range(rows[word], rows[word + 1]):
            kept[count], partners[count] = values[entry], columns[entry]
            count += values[entry].real >= fraction * min(by_row[word], by_column[columns[entry]])
        starts[word + 1] = count
    return (by_row, by_column), (kept[:count], partners[:count], starts)


@kernel
def _by_unit(
    links: Sparse, members: Sparse, units: np.ndarray, columns: int, leave_out: float, out: Sparse
) -> None:
    """Sum and discount counts by unit. `members` has each source unit's level and words.

    `units` is (levels, target words).
    """
    values, partners, starts = links
    sums = np.zeros(columns, np.complex64)
    count = 0
    for unit in range(len(members[2]) - 1):
        first = count
        for member in range(members[2][unit], members[2][unit + 1]):
            level, word = members[0][member], members[1][member]
            for entry in range(np.uint64(starts[word]), np.uint64(starts[word + 1])):
                column = np.uint32(units[level, np.uint32(partners[entry])])
                out[1][np.uint64(count)] = column
                count += (sums[column].real == 0) & (values[entry].real > 0)
                sums[column] += values[entry]
        for entry in range(np.uint64(first), np.uint64(count)):
            total = sums[np.uint32(out[1][entry])]
            sums[np.uint32(out[1][entry])] = 0
            discount = np.float32(leave_out) * total.imag / total.real
            out[0][entry] = max(total.real - discount, np.float32(0))
        out[2][unit + 1] = count


def by_unit(
    links: Sparse, source: np.ndarray, target: np.ndarray, shape: tuple[int, int], leave_out: float
) -> csr_array:
    """Sum and discount counts for the stems and words of each level. Units are (words, levels)."""
    order = np.argsort(source.ravel(), kind="stable")
    words, levels = np.divmod(order, source.shape[1])
    members = levels, words, source.ravel()[order].searchsorted(np.arange(shape[0] + 1))
    room = source.shape[1] * len(links[0]) + 1  # what is not written takes no memory
    values, columns = np.empty(room, np.float32), np.empty(room, np.int32)
    rows = np.zeros(shape[0] + 1, np.int64)
    _by_unit(links, members, target.T.copy(), shape[1], leave_out, (values, columns, rows))
    for array in (values, columns):
        array.resize(rows[-1], refcheck=False)
    return as_matrix((values, columns, rows), shape)
