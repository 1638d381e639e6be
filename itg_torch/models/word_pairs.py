"""The distinct word pairs of a corpus: numbering them, comparing their spelling, scoring them.

Each pair of a source and a target word that share a sentence pair has a *slot*. Slots are ordered
by source word: those of word e run from `starts[e]`, and `partners` has their target words. Where a
kernel takes `words`, it does the slots of that range of source words, so that threads can share it.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from itg_torch.jit.decorators import kernel

MAX_LETTERS = 31  # of a spelling; the column after them holds its length
NEGLIGIBLE = 1e-7  # of a link's expected count
FORWARD, BACKWARD = range(2)  # the columns of ratios
_SUM, _SQUARES = range(2)  # of a slot's expected counts
_FIRST_CELL, _FIRST_TOKEN, _LENGTH = range(3)  # of a row of a link matrix
Sparse = tuple[np.ndarray, np.ndarray, np.ndarray]  # a CSR matrix's values, columns and row starts


@kernel
def number_slots(
    source: np.ndarray,
    source_offsets: np.ndarray,
    target: np.ndarray,
    target_offsets: np.ndarray,
    target_words: int,
    starts: np.ndarray,
    slots: np.ndarray,
    partners: np.ndarray,
) -> None:
    """Fill `starts` (source words + 1, zeros), and `slots` and `partners` (one for each cell)."""
    for word in source:
        starts[word + 1] += 1
    for word in range(1, len(starts)):
        starts[word] += starts[word - 1]
    rows = np.empty((len(source), 3), np.int32)  # of the link matrices, sorted by source word
    cell = 0
    for pair in range(len(source_offsets) - 1):
        first = target_offsets[pair]
        m = target_offsets[pair + 1] - target_offsets[pair]
        for token in range(source_offsets[pair], source_offsets[pair + 1]):
            row = starts[source[token]]
            starts[source[token]] = row + 1
            rows[row, _FIRST_CELL], rows[row, _FIRST_TOKEN], rows[row, _LENGTH] = cell, first, m
            cell += m
    latest = np.full(target_words, -1, np.int32)
    used = 0
    row = 0
    for word in range(len(starts) - 1):
        rows_end = starts[word]
        start = used
        starts[word] = start
        while row < rows_end:
            cell, first = rows[row, _FIRST_CELL], rows[row, _FIRST_TOKEN]
            for j in range(rows[row, _LENGTH]):
                partner = target[first + j]
                new = latest[partner] < start
                slot = used if new else latest[partner]
                latest[partner] = slots[cell + j] = slot
                partners[used] = partner
                used += new
            row += 1
    starts[-1] = used


@intrinsic
def _count_bits(typing: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, values: builder.ctpop(values[0])


@kernel
def compare_spellings(
    starts: np.ndarray,
    partners: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    similarity: np.ndarray,
    words: tuple[int, int],
) -> None:
    """Write each slot's similarity, 0 to 255, from the longest common subsequence of its spellings.

    It rises as the cube from 0, where two fifths of the longer word are shared, to 255. Unless the
    words are the same, fewer than five shared letters count less, and two nothing.
    """
    places = np.zeros(256, np.int64)
    for word in range(*words):
        n = np.int64(source[word, MAX_LETTERS])
        for i in range(n):
            places[source[word, i]] |= 1 << i
        for slot in range(starts[word], starts[word + 1]):
            partner = partners[slot]
            m = np.int64(target[partner, MAX_LETTERS])
            similarity[slot] = 0
            if n != m and (min(n, m) < 3 or 5 * min(n, m) <= 2 * max(n, m)):
                continue
            unmatched = -1  # the bit-vector method of Crochemore, Iliopoulos, Pinzon and Reid
            for j in range(m):
                matches = unmatched & places[target[partner, j]]
                unmatched = (unmatched + matches) | (unmatched - matches)
            shared = _count_bits(~unmatched & ((1 << n) - 1))
            if shared == n == m and n > 0:
                similarity[slot] = 255
            elif shared > 2 and 5 * shared > 2 * max(n, m):
                rise = (shared / max(n, m) - 0.4) / 0.6
                similarity[slot] = int(255 * rise**3 * min((shared - 2) / 3, 1.0) + 0.5)
        for i in range(n):
            places[source[word, i]] = 0


class Levels(NamedTuple):
    """One side's words in the lexicon, with a column for each level from the shortest stem."""

    unit: np.ndarray  # the stem or word, numbered across the levels; the last if unknown
    rarity: np.ndarray  # 1 over its probability
    share: np.ndarray  # 1 over its count of links plus the back-off


@kernel
def score_slots(
    starts: np.ndarray,
    partners: np.ndarray,
    similarity: np.ndarray,
    counts: Sparse,
    target_units: int,
    source: Levels,
    target: Levels,
    backoff: float,
    spelling: float,
    ratios: np.ndarray,
    words: tuple[int, int],
) -> None:
    """Write (slots, 2) p(f | e) / p(f) and p(e | f) / p(e). `counts` is a CSR matrix of units."""
    values, columns, rows = counts
    levels = source.unit.shape[1]
    row = np.zeros(target_units, np.float32)
    prior, boost = np.float32(backoff), np.float32(spelling / 255)
    for word in range(*words):
        if starts[word] == starts[word + 1]:
            continue
        for unit in source.unit[word]:
            for entry in range(rows[unit], rows[unit + 1]):
                row[columns[entry]] = values[entry]
        for slot in range(starts[word], starts[word + 1]):
            partner = partners[slot]
            forward = backward = np.float32(1) + boost * np.float32(similarity[slot])
            for level in range(levels):
                count = row[target.unit[partner, level]]
                forward = count * target.rarity[partner, level] + prior * forward
                backward = count * source.rarity[word, level] + prior * backward
                forward *= source.share[word, level]
                backward *= target.share[partner, level]
            ratios[slot, FORWARD] = min(max(np.float32(1e-20), forward), np.float32(1e12))
            ratios[slot, BACKWARD] = min(max(np.float32(1e-20), backward), np.float32(1e12))
        for unit in source.unit[word]:
            for entry in range(rows[unit], rows[unit + 1]):
                row[columns[entry]] = 0


@kernel
def gather(ratios: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """(2, cells). In a loop of its own, many of these cache misses can be under way at once."""
    out = np.empty((2, len(slots)), np.float32)
    for cell in range(len(slots)):
        slot = np.uint32(slots[cell])
        out[FORWARD, cell], out[BACKWARD, cell] = ratios[slot, FORWARD], ratios[slot, BACKWARD]
    return out


@kernel
def worth_adding(slots: np.ndarray, link_counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slots and the expected counts of the cells where those are not negligible."""
    kept = np.empty(len(slots), np.uint32)
    values = np.empty(len(slots), np.float32)
    count = 0
    for cell in range(len(slots)):
        kept[np.uint64(count)], values[np.uint64(count)] = slots[cell], link_counts[cell]
        count += link_counts[cell] > NEGLIGIBLE
    return kept[:count], values[:count]


@kernel
def add_counts(slots: np.ndarray, link_counts: np.ndarray, sums: np.ndarray) -> None:
    """Add each cell's expected count, and its square, to (slots, 2) sums."""
    for cell in range(len(slots)):
        slot = slots[cell]
        value = np.float64(link_counts[cell])
        sums[slot, _SUM] += value
        sums[slot, _SQUARES] += value * value


@kernel
def merge(
    earlier: Sparse, starts: np.ndarray, partners: np.ndarray, sums: np.ndarray, targets: int
) -> Sparse:
    """A matrix with each slot's two sums added, as one complex number, if they are not 0."""
    room = len(earlier[0]) + len(partners)
    values = np.empty(room, np.complex64)
    columns = np.empty(room, earlier[1].dtype)
    rows = np.zeros(len(starts), np.int64)
    place = np.full(targets, -1)
    count = 0
    for word in range(len(starts) - 1):
        for entry in range(earlier[2][word], earlier[2][word + 1]):
            values[count], columns[count] = earlier[0][entry], earlier[1][entry]
            place[earlier[1][entry]] = count
            count = count + 1
        for slot in range(starts[word], starts[word + 1]):
            if sums[slot, _SUM]:
                at = place[partners[slot]]
                if at < rows[word]:
                    values[count] = 0
                    columns[count] = partners[slot]
                    at = count
                    count = count + 1
                values[at] += np.complex64(complex(sums[slot, _SUM], sums[slot, _SQUARES]))
        rows[word + 1] = count
    return values[:count], columns[:count], rows


@kernel
def prune(
    links: Sparse, targets: int, share: float
) -> tuple[tuple[np.ndarray, np.ndarray], Sparse]:
    """Each word's total count, and the word pairs with at least a share of either word's."""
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
            count += values[entry].real >= share * min(by_row[word], by_column[columns[entry]])
        starts[word + 1] = count
    return (by_row, by_column), (kept[:count], partners[:count], starts)
