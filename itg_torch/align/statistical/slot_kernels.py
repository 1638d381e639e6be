"""The distinct word pairs of a corpus: numbering them, comparing their spelling, scoring them.

A source word and a target word that occur in the same sentence pair have one *slot*, however often
they do. Slots are ordered by source word: those of word e run from `starts[e]`, and `partners` has
their target words. A word pair stores only its *place* among the slots of its source word, which
nearly always fits in two bytes.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from itg_torch.jit.decorators import borrowing_kernel, int64
from itg_torch.jit.floats import fma
from itg_torch.jit.simd import I32, I64, flush_denormals, prefetch_item, restore_denormals
from itg_torch.runtime.arrays import Sparse, offsets_of

MAX_LETTERS = 31  # of a spelling; the column after them holds its length
FORWARD, BACKWARD = range(2)  # the columns of ratios
_FIRST_WORD_PAIR, _FIRST_TOKEN, _LENGTH = range(3)  # of a row of a link matrix
_WORDS_AHEAD = 2  # how early a word's rows are fetched. Most are short, and far from the last


@borrowing_kernel
def _number_slots(
    source: tuple[np.ndarray, np.ndarray],
    target: tuple[np.ndarray, np.ndarray],
    pairs: np.ndarray,
    rows: np.ndarray,
    latest: np.ndarray,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Do the work of `number_slots`.

    `pairs` has each pair's number and first word pair, in the order in which to take them. `rows`
    is room for the rows of the link matrices, sorted by source word. `latest` has each target
    word's last slot so far. At first, `starts` says where each source word's rows start.
    """
    (source_tokens, source_offsets), (target_tokens, target_offsets) = source, target
    starts, partners, places = out
    for place in range(len(pairs)):
        pair, word_pair = pairs[place, 0], pairs[place, 1]
        first = target_offsets[pair]
        m = target_offsets[pair + 1] - first
        for token in range(source_offsets[pair], source_offsets[pair + 1]):
            row = starts[source_tokens[token]]
            starts[source_tokens[token]] = row + 1
            rows[row, _FIRST_WORD_PAIR] = word_pair
            rows[row, _FIRST_TOKEN] = first
            rows[row, _LENGTH] = m
            word_pair += m
    used = 0
    row = 0
    for word in range(len(starts) - 1):
        rows_end = starts[word]
        start = used
        starts[word] = start
        while row < rows_end:
            in_row, in_target = rows[row, _FIRST_WORD_PAIR], rows[row, _FIRST_TOKEN]
            for j in range(rows[row, _LENGTH]):
                partner = np.uint32(target_tokens[in_target + j])
                is_new = int64(latest[partner] < start)
                slot = max(latest[partner], used * is_new)  # a branch would often be mispredicted
                latest[partner] = slot
                places[in_row + j] = slot - start
                partners[np.uint64(used)] = partner
                used += is_new
            row += 1
    starts[-1] = used


def number_slots(
    source: tuple[np.ndarray, np.ndarray],
    target: tuple[np.ndarray, np.ndarray],
    words: tuple[int, int],
    order: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `starts`, `partners` and each word pair's place.

    Each side is its tokens and its sentences' offsets. `words` has their numbers of distinct words.
    New slots are given out to the pairs in `order`, and so lie side by side if they are read in it.
    """
    offsets = offsets_of(np.diff(source[1]) * np.diff(target[1]))
    pairs, word_pairs = np.column_stack([order, offsets[order]]), offsets[-1]
    kind = np.uint16 if words[1] <= 1 << 16 else np.uint32
    starts = offsets_of(np.bincount(source[0], minlength=words[0]))
    partners, places = np.empty(word_pairs + 1, kind), np.empty(word_pairs, kind)
    rows, latest = np.empty((len(source[0]), 3), np.uint32), np.full(words[1], -1, np.int32)
    _number_slots(source, target, pairs, rows, latest, (starts, partners, places))
    return starts, partners[: starts[-1]].copy(), places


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


@borrowing_kernel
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
        ("weight", np.float32),  # of its counts in the word's ratios, after all backing off
    ],
    align=True,
)
RARITY, NORMALISER = range(2)  # of a unit. The latter is 1 over its links plus the back-off


@borrowing_kernel
def describe_words(units: np.ndarray, by_unit: np.ndarray, backoff: float, out: np.ndarray) -> None:
    """Write a table of `LEVEL`, given the words' units and (units, 2) facts about each unit."""
    for word in range(len(units)):
        left = 1.0  # the weight that the finer levels leave to this one
        for level in range(units.shape[1] - 1, -1, -1):
            unit, record = units[word, level], out[word, level]
            record.unit, record.rarity = unit, by_unit[unit, RARITY]
            record.weight = left * by_unit[unit, NORMALISER]
            left *= backoff * by_unit[unit, NORMALISER]


@borrowing_kernel
def score_slots(
    slots: tuple[np.ndarray, np.ndarray, np.ndarray],
    order: np.ndarray,
    counts: Sparse,
    records: tuple[np.ndarray, np.ndarray],
    levels: tuple[int, ...],
    weights: tuple[float, float],
    row: np.ndarray,
    ratios: np.ndarray,
) -> None:
    """Write (slots, 2) p(f | e) / p(f) and p(e | f) / p(e).

    Args:
        slots: `starts`, `partners`, and the similarity of each slot's spellings.
        order: of the source words. Where it keeps those of a stem together, the stem's long row of
            counts is spread out only once.
        counts: a CSR matrix of units.
        records: each side's (words, levels) table of `LEVEL`.
        levels: their numbers. As a tuple, its length is known to the compiler.
        weights: of the back-off and of like spellings.
        row: a zero for each target unit, into which the counts are spread.
        ratios: gets the result.
    """
    starts, partners, similarity = slots
    values, columns, rows = counts
    source, target = records
    prior, boost = np.float32(weights[0]), np.float32(weights[0] * weights[1] / 255)
    mode = flush_denormals()
    for place in range(len(order)):
        word = np.uint64(order[place])
        soon = order[min(place + _WORDS_AHEAD, len(order) - 1)]
        later = order[min(place + 2 * _WORDS_AHEAD, len(order) - 1)]
        prefetch_item(partners, starts[soon])
        prefetch_item(similarity, starts[soon])
        for line in range(3):
            prefetch_item(ratios, 2 * starts[soon] + 16 * line)
        for level in range(len(levels)):
            prefetch_item(rows, source[later, level].unit)
            prefetch_item(values, rows[source[soon, level].unit])
            prefetch_item(columns, rows[source[soon, level].unit])
        for level in range(len(levels)):
            new = source[word, level].unit
            old = source[order[place - 1], level].unit if place else np.uint32(len(rows) - 2)
            if new != old:  # at first the old unit is the unknown one, which has no counts
                for entry in range(np.uint64(rows[old]), np.uint64(rows[old + 1])):
                    row[np.uint32(columns[entry])] = 0
                for entry in range(np.uint64(rows[new]), np.uint64(rows[new + 1])):
                    row[np.uint32(columns[entry])] = values[entry]
        for slot in range(np.uint64(starts[word]), np.uint64(starts[word + 1])):
            partner = partners[slot]
            by_spelling = fma(boost, np.float32(similarity[slot]), prior)
            forward = by_spelling * source[word, 0].weight
            backward = by_spelling * target[partner, 0].weight
            for level in range(len(levels)):
                e, f = source[word, level], target[partner, level]
                count = row[f.unit]
                forward = fma(count * f.rarity, e.weight, forward)
                backward = fma(count * f.weight, e.rarity, backward)
            ratios[slot, FORWARD] = min(max(np.float32(1e-20), forward), np.float32(1e12))
            ratios[slot, BACKWARD] = min(max(np.float32(1e-20), backward), np.float32(1e12))
    restore_denormals(mode)
