"""The distinct word pairs of a corpus: numbering them, comparing their spelling, scoring them.

A source word and a target word that occur in the same sentence pair have one *slot*, however often
they do. Slots are ordered by source word: those of word e run from `starts[e]`, and `partners` has
their target words.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from itg_torch.jit.decorators import kernel
from itg_torch.jit.simd import I32, I64, prefetch_row
from itg_torch.runtime.arrays import Sparse

MAX_LETTERS = 31  # of a spelling; the column after them holds its length
FORWARD, BACKWARD = range(2)  # the columns of ratios
_FIRST_WORD_PAIR, _FIRST_TOKEN, _LENGTH = range(3)  # of a row of a link matrix
_SLOTS_AHEAD, _WORD_PAIRS_AHEAD = 12, 96  # how early a row is fetched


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
    """Number the slots.

    Fills `starts`, which must be zeros, `partners`, and each word pair's slot.
    """
    for word in source:
        starts[word + 1] += 1
    for word in range(1, len(starts)):
        starts[word] += starts[word - 1]
    rows = np.empty((len(source), 3), np.uint32)  # of the link matrices, sorted by source word
    word_pair = 0
    for pair in range(len(source_offsets) - 1):
        first = target_offsets[pair]
        m = target_offsets[pair + 1] - target_offsets[pair]
        for word in source[source_offsets[pair] : source_offsets[pair + 1]]:
            row = starts[word]
            starts[word] = row + 1
            rows[row, _FIRST_WORD_PAIR], rows[row, _FIRST_TOKEN], rows[row, _LENGTH] = (
                word_pair,
                first,
                m,
            )
            word_pair += m
    latest = np.full(target_words, -1, np.int32)
    used = 0
    row = 0
    for word in range(len(starts) - 1):
        rows_end = starts[word]
        start = used
        starts[word] = start
        while row < rows_end:
            place, token = rows[row, _FIRST_WORD_PAIR], rows[row, _FIRST_TOKEN]
            for j in range(rows[row, _LENGTH]):
                partner = np.uint32(target[token + j])
                new = latest[partner] < start
                slot = used if new else latest[partner]
                latest[partner] = slots[place + j] = slot
                partners[np.uint64(used)] = partner
                used += new
            row += 1
    starts[-1] = used


@intrinsic
def _count_bits(typing: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, values: builder.ctpop(values[0])


@intrinsic
def _places_of(typing: Any, letter: Any, spellings: Any, word: Any) -> Any:
    """Return a bit for each of the 32 bytes of a word's spelling, set where it equals the
    letter.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(spellings)(context, builder, values[1])
        if context.enable_boundscheck:
            cgutils.do_boundscheck(
                context, builder, values[2], builder.extract_value(array.shape, 0)
            )
        kind = ir.VectorType(ir.IntType(8), MAX_LETTERS + 1)
        rows = builder.bitcast(array.data, kind.as_pointer())
        row = builder.load(builder.gep(rows, [values[2]]), align=1)
        first = builder.insert_element(kind(ir.Undefined), values[0], I32(0))
        letters = builder.shuffle_vector(first, first, ir.VectorType(I32, kind.count)(None))
        return builder.zext(builder.bitcast(builder.icmp_unsigned("==", row, letters), I32), I64)

    return types.int64(types.uint8, spellings, types.intp), emit


def _similarities() -> np.ndarray:
    """Tabulate similarity, from 0 to 255, by two words' lengths and their number of common letters.

    It rises as the cube from 0, where two fifths of the longer word are shared, to 255. Unless the
    words are the same, fewer than five shared letters count less, and two nothing.
    """
    n, m, shared = np.ogrid[: MAX_LETTERS + 1, : MAX_LETTERS + 1, : MAX_LETTERS + 1]
    longer = np.maximum(np.maximum(n, m), 1)
    rise = (np.minimum(shared / longer, 1) - 0.4) / 0.6
    graded = 255 * (rise * rise * rise) * np.minimum((shared - 2) / 3, 1.0) + 0.5
    graded = np.where((shared > 2) & (5 * shared > 2 * longer), graded, 0)
    return np.where((shared == n) & (shared == m) & (n > 0), 255, graded).astype(np.uint8)


SIMILARITIES = _similarities()


@kernel
def compare_spellings(
    starts: np.ndarray,
    partners: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    table: np.ndarray,
    similarity: np.ndarray,
) -> None:
    """Write each slot's entry of `SIMILARITIES`, by its words' longest common subsequence.

    That is found by the bit vectors of Crochemore, Iliopoulos, Pinzon and Reid (2001).
    """
    for word in range(len(starts) - 1):
        n = source[word, MAX_LETTERS]
        for slot in range(np.uint64(starts[word]), np.uint64(starts[word + 1])):
            partner = np.uint32(partners[slot])
            unmatched = -1
            for i in range(np.uint64(n)):
                matches = unmatched & _places_of(source[word, i], target, partner)
                unmatched = (unmatched + matches) | (unmatched - matches)
            m = target[partner, MAX_LETTERS]
            similarity[slot] = table[n, m, _count_bits(~unmatched & ((1 << np.int64(m)) - 1))]


# What the lexicon knows of a word at one level. A side's table is (words, levels).
LEVEL = np.dtype(
    [
        ("unit", np.uint32),  # the stem or word, numbered across the levels; the last if unknown
        ("rarity", np.float32),  # 1 over its probability
        ("normaliser", np.float32),  # 1 over its count of links plus the back-off
    ],
    align=True,
)


@kernel
def score_slots(
    starts: np.ndarray,
    partners: np.ndarray,
    similarity: np.ndarray,
    counts: Sparse,
    target_units: int,
    source: np.ndarray,
    target: np.ndarray,
    backoff: float,
    spelling: float,
    ratios: np.ndarray,
    order: np.ndarray,
) -> None:
    """Write (slots, 2) p(f | e) / p(f) and p(e | f) / p(e). `counts` is a CSR matrix of units.

    Source words are taken in `order`. Where that keeps those of a stem together, the stem's long
    row of counts is spread out only once.
    """
    values, columns, rows = counts
    levels = source.shape[1]
    row = np.zeros(target_units, np.float32)
    prior, boost = np.float32(backoff), np.float32(spelling / 255)
    in_row = np.full(levels, len(rows) - 2)  # the unknown unit, which has no counts
    for word in order:
        if starts[word] == starts[word + 1]:
            continue
        for level in range(levels):
            old, new = in_row[level], source[word, level].unit
            if new != old:
                for entry in range(rows[old], rows[old + 1]):
                    row[columns[entry]] = 0
                for entry in range(rows[new], rows[new + 1]):
                    row[columns[entry]] = values[entry]
                in_row[level] = new
        for slot in range(np.uint64(starts[word]), np.uint64(starts[word + 1])):
            prefetch_row(target, partners, np.int64(slot) + _SLOTS_AHEAD)
            partner = np.uint32(partners[slot])
            forward = backward = np.float32(1) + boost * np.float32(similarity[slot])
            for level in range(levels):
                e, f = source[word, level], target[partner, level]
                count = row[f.unit]
                forward = (count * f.rarity + prior * forward) * e.normaliser
                backward = (count * e.rarity + prior * backward) * f.normaliser
            ratios[slot, FORWARD] = min(max(np.float32(1e-20), forward), np.float32(1e12))
            ratios[slot, BACKWARD] = min(max(np.float32(1e-20), backward), np.float32(1e12))


@kernel
def gather(ratios: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Gather (2, word pairs) ratios by slot.

    In a loop of its own, many cache misses can overlap.
    """
    out = np.empty((2, len(slots)), np.float32)
    for word_pair in range(len(slots)):
        prefetch_row(ratios, slots, word_pair + _WORD_PAIRS_AHEAD)
        slot = np.uint32(slots[word_pair])
        out[FORWARD, word_pair], out[BACKWARD, word_pair] = (
            ratios[slot, FORWARD],
            ratios[slot, BACKWARD],
        )
    return out
