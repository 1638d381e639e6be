"""Moving numbers between a batch's flat word pairs and the lanes of a group of sixteen pairs.

Each function takes the group as direction 0 sees it, with the source as the given side. It works on
a rectangle of source and target words, whose *cells* each have a word pair in each lane. Direction
0 holds the cells by target word and then by source word, and direction 1 the other way round.
A slot's number is exact as a float32, and so travels in the same vectors.
"""

import numpy as np

from itg_torch.align.statistical.batch_arrays import Findings, WordPairs
from itg_torch.align.statistical.trellis import Group, Trellis
from itg_torch.jit.decorators import borrowing
from itg_torch.jit.floats import (
    LANES,
    Rows,
    gather_pairs,
    lanes_above,
    load_whole_numbers,
    prefetch_pairs,
    spread,
    store_some,
    transpose,
)
from itg_torch.jit.simd import prefetch_item, trailing_zeros

Rectangle = tuple[int, int, int, int]  # the first source word, the first target word, and the sizes
_CELLS_AHEAD = 12  # how early their ratios are fetched
_PER_LINE = 32  # places in a line of the cache


@borrowing
def prefetch_places(word_pairs: WordPairs, pairs: np.ndarray) -> None:
    """Ask for a group's places early, since its pairs lie anywhere in the batch."""
    for lane in range(LANES):
        pair = pairs[lane]
        for word_pair in range(pair.first, pair.first + pair.n * pair.m + _PER_LINE, _PER_LINE):
            prefetch_item(word_pairs.places, word_pair)
        prefetch_item(word_pairs.first_slots, pair.given)


@borrowing
def load_ratios(
    word_pairs: WordPairs, group: Group, part: Rectangle, emit: tuple[Rows, Rows], work: Trellis
) -> None:
    """Fill both directions' `emit`. The slots are first transposed in tiles of sixteen."""
    _, first_slots, places, ratios = word_pairs
    top, left, n, m = part
    tile, slots, in_source, in_target = work.sums, emit[1], work.given.near, work.masks
    for j in range(m):
        for lane in range(LANES):
            in_target[j, lane] = left + j < group.pairs[lane].m
    for i in range(n):
        for j in range(0, m, LANES):
            for lane in range(LANES):
                pair = group.pairs[lane]
                in_source[i, lane] = exists = top + i < pair.n
                first_slot = first_slots[np.uint64(pair.given + (top + i) * exists)]
                word_pair = pair.first + (top + i) * pair.m + left + j
                found = load_whole_numbers(places, word_pair, (pair.m - left - j) * exists)
                tile[lane] = found + spread(first_slot)
            transpose((tile, 0, 1), (slots, i * m + j, 1))
    for cell in range(min(_CELLS_AHEAD, n * m)):
        prefetch_pairs(ratios, slots[cell])
    for i in range(n):
        for j in range(m):
            prefetch_pairs(ratios, slots[min(i * m + j + _CELLS_AHEAD, n * m - 1)])
            forwards, backwards = gather_pairs(ratios, slots[i * m + j])
            mask = in_source[i] * in_target[j]  # the padding has read some other slot
            emit[0][j * n + i], emit[1][i * m + j] = forwards * mask, backwards * mask


@borrowing
def write_links(
    group: Group, part: Rectangle, direction: int, cells: Rows, work: Trellis, links: np.ndarray
) -> None:
    """Copy one direction's posteriors to its row of `links`.

    A masked store is slow. So a tile may run past the end of a pair's row, if the next row will
    overwrite what it wrote there.
    """
    top, left, n, m = part
    column, tile = work.masks, work.sums
    by_source, by_target = (m, 1) if direction else (1, n)
    for i in range(n):
        for j in range(0, m, LANES):
            for k in range(min(LANES, m - j)):
                column[k] = cells[i * by_source + (j + k) * by_target]
            transpose((column, 0, 1), (tile, 0, 1))
            for lane in range(LANES):
                pair = group.pairs[lane]
                in_row = min(pair.m - left, m) - j
                if top + i < pair.n and in_row > 0:
                    room = in_row if group.is_long else (pair.n - i) * pair.m - j
                    word_pair = pair.first + (top + i) * pair.m + left + j
                    store_some(links, direction * links.shape[1] + word_pair, room, tile[lane])


@borrowing
def count_links(
    word_pairs: WordPairs, group: Group, posteriors: tuple[Rows, Rows], ring: Rows, out: Findings
) -> None:
    """Add the product of each link's two posteriors to its slot. Most are negligible.

    The rectangle is the whole group. A count and its slot wait in two rows of `ring` while the
    slot's sums are fetched.
    """
    n, m = group.n, group.m
    ring[0] = ring[1] = spread(0)
    turn = 0
    for i in range(n):
        for j in range(m):
            one, other = j * n + i, i * m + j
            lanes = lanes_above(posteriors[0][one] * posteriors[1][other], out.negligible)
            while lanes:
                lane = trailing_zeros(lanes)
                lanes &= lanes - 1
                pair = group.pairs[lane]
                place = word_pairs.places[np.uint64(pair.first + i * pair.m + j)]
                slot = word_pairs.first_slots[np.uint64(pair.given + i)] + place
                prefetch_item(out.sums, 2 * slot)
                _add_count(out.sums, ring[0, turn], ring[1, turn])
                ring[0, turn] = slot
                ring[1, turn] = posteriors[0][one, lane] * posteriors[1][other, lane]
                turn = (turn + 1) & (LANES - 1)
    for rest in range(LANES):
        waiting = (turn + rest) & (LANES - 1)
        _add_count(out.sums, ring[0, waiting], ring[1, waiting])


@borrowing
def _add_count(sums: np.ndarray, slot: np.float32, count: np.float32) -> None:
    row = np.uint32(slot)
    sums[row, 0] += count
    sums[row, 1] += count * count
