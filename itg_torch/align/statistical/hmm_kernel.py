"""Posteriors and expected counts of the HMM, in both directions.

The model is that of Vogel, Ney and Tillmann (1996), with the null word of Och and Ney (2003). Pairs
of like lengths go through `align.statistical.trellis` in groups. `align.statistical.batch_arrays`
has the terms, and `align.statistical.directional_tensor` is the reference implementation.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from itg_torch.align.statistical.batch_arrays import Findings, Sentences, WordPairs
from itg_torch.align.statistical.trellis import (
    AHEAD,
    BACK,
    Group,
    Trellis,
    backward,
    by_lengths,
    copy_rows,
    forward,
    trellis,
)
from itg_torch.jit.decorators import borrowing, borrowing_kernel, int64
from itg_torch.jit.floats import (
    LANES,
    Rows,
    fma,
    gather_pairs,
    lanes_above,
    load_whole_numbers,
    prefetch_pairs,
    spread,
    store_some,
    transpose,
)
from itg_torch.jit.simd import flush_denormals, prefetch_item, restore_denormals, trailing_zeros

FAR = LANES  # the column of the weight that every other jump has
START, END = -2, -1  # the rows of jumps into the sentence and out of it
SEGMENT_WORD_PAIRS = 1 << 15  # of a pair. They take 192 bytes each

_CELLS_AHEAD = 12  # how early their ratios are fetched
_PER_LINE = 32  # places in a line of the cache
_NULLS, _WORDS = range(2)  # the columns of the counts of null
_SEEN, _DUE = range(2)  # and of staying
# A pair's number, its first word pair, and its tokens on each side. A lane with no pair has zeros.
PAIR = np.dtype([(name, np.int64) for name in ("number", "first", "given", "n", "generated", "m")])


class Jumps(NamedTuple):
    """An HMM's parameters, or their expected counts."""

    jump: np.ndarray  # (classes + 2, 17) by the generated word's class; no weight is below FAR's
    null: np.ndarray  # (classes,) probability; as counts, (classes, 2) nulls and words
    stay: np.ndarray  # (classes,) given word's factor on jump 0; as counts, seen and due


class _Model(NamedTuple):
    """One direction's parameters and counts. Those of near jumps are also vectors, by class."""

    jumps: Jumps
    counts: Jumps
    near: Rows  # less the far weight
    near_counts: Rows


@borrowing
def _prefetch_places(word_pairs: WordPairs, group: Group) -> None:
    """Ask for a group's places early, since its pairs lie anywhere in the batch."""
    for lane in range(LANES):
        pair = group.pairs[lane]
        for word_pair in range(pair.first, pair.first + pair.n * pair.m + _PER_LINE, _PER_LINE):
            prefetch_item(word_pairs.places, word_pair)
        prefetch_item(word_pairs.first_slots, pair.given)


@borrowing
def _load_ratios(
    word_pairs: WordPairs, group: Group, emit: tuple[Rows, Rows], work: Trellis
) -> None:
    """Fill both directions' `emit` for a group of direction 0, in tiles of sixteen target words.

    A slot's number is exact as a float32. Padding reads some slot, and is then masked.
    """
    _, first_slots, places, ratios = word_pairs
    n, m = group.n, group.m
    tile, slots, in_source, in_target = work.sums, emit[1], work.given.exists, work.generated.exists
    for j in range(m):
        for lane in range(LANES):
            in_target[j, lane] = j < group.pairs[lane].m
    for i in range(n):
        for left in range(0, m, LANES):
            for lane in range(LANES):
                pair = group.pairs[lane]
                in_source[i, lane] = exists = i < pair.n
                first_slot = first_slots[np.uint64(pair.given + i * exists)]
                word_pair, count = pair.first + i * pair.m + left, (pair.m - left) * exists
                tile[lane] = load_whole_numbers(places, word_pair, count) + spread(first_slot)
            transpose((tile, 0, 1), (slots, i * m + left, 1))
    for cell in range(min(_CELLS_AHEAD, n * m)):
        prefetch_pairs(ratios, slots[cell])
    for i in range(n):
        for j in range(m):
            prefetch_pairs(ratios, slots[min(i * m + j + _CELLS_AHEAD, n * m - 1)])
            forwards, backwards = gather_pairs(ratios, slots[i * m + j])
            mask = in_source[i] * in_target[j]
            emit[0][j * n + i], emit[1][i * m + j] = forwards * mask, backwards * mask


@borrowing
def _write_links(
    group: Group, posteriors: tuple[Rows, Rows], work: Trellis, links: np.ndarray
) -> None:
    """Copy both directions' posteriors to flat word pairs, in the same tiles.

    A tile may run past the end of a row. The next row then overwrites what it wrote there.
    """
    n, m = group.n, group.m
    column, tile = work.taps, work.sums
    for direction in range(2):
        by_source, by_target = (m, 1) if direction else (1, n)
        for i in range(n):
            for left in range(0, m, LANES):
                for j in range(min(LANES, m - left)):
                    column[j] = posteriors[direction][i * by_source + (left + j) * by_target]
                transpose((column, 0, 1), (tile, 0, 1))
                for lane in range(LANES):
                    pair = group.pairs[lane]
                    if i < pair.n and left < pair.m:
                        word_pair = direction * links.shape[1] + pair.first + i * pair.m + left
                        store_some(links, word_pair, (pair.n - i) * pair.m - left, tile[lane])


@borrowing
def _count_links(
    word_pairs: WordPairs, group: Group, posteriors: tuple[Rows, Rows], ring: Rows, out: Findings
) -> None:
    """Add the product of each link's two posteriors to its slot. Most are negligible.

    A count and its slot wait in two rows of `ring` while the slot's sums are fetched.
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


@borrowing
def _start_given(jumps: Jumps, words: Sentences, group: Group, work: Trellis) -> None:
    """Fill in the rows of the given words. A lane with no pair gets one word."""
    given = work.given
    for i in range(group.n + 2 * AHEAD):
        for rows in given:
            rows[i] = spread(0)
    for lane in range(LANES):
        pair = group.pairs[lane]
        n = max(pair.n, 1)
        work.length[0, lane] = n
        given.is_last[n - 1, lane] = 1
        for i in range(n):
            kind = words.classes[words.tokens[np.uint64(pair.given + i)]]
            given.extra[i, lane] = jumps.stay[kind] - np.float32(1)
    exists, entering = spread(1), spread(0)
    for i in range(group.n):
        given.exists[i] = exists
        given.state[i] = exists * spread(jumps.jump[START, min(BACK + i + 1, FAR)])
        entering = entering + given.state[i]
        exists = exists - given.is_last[i]
    for i in range(group.n):
        given.state[i] = given.state[i] / entering


@borrowing
def _start_generated(model: _Model, words: Sentences, group: Group, work: Trellis) -> None:
    """Fill in the rows of the generated words. One in the padding comes from null, with weight 1."""
    generated, jumps = work.generated, model.jumps
    for j in range(group.m):
        generated.exists[j] = generated.linked[j] = spread(0)
        generated.null[j] = generated.far[j] = spread(1)
        for lane in range(LANES):
            pair = group.pairs[lane]
            if j >= pair.m:
                work.sums[lane] = spread(0)
                continue
            word = words.tokens[np.uint64(pair.generated + j)]
            kind = words.classes[word]
            generated.exists[j, lane] = 1
            generated.linked[j, lane] = np.float32(1) - jumps.null[kind]
            generated.null[j, lane] = jumps.null[kind] * words.null_ratios[word]
            generated.far[j, lane] = jumps.jump[kind, FAR]
            work.sums[lane] = model.near[kind]
        transpose((work.sums, 0, 1), (work.taps, j * LANES, 1))


@borrowing
def _end(model: _Model, group: Group, work: Trellis, log_ratios: np.ndarray) -> None:
    """Jump out of the sentences, which turns the last forward weights into backward ones."""
    given, weights, counts = work.given, model.jumps.jump[END], model.counts.jump[END]
    state, weight, totals = given.state, given.near, work.sums
    for i in range(group.n):
        state[i] = state[i] * work.generated.scale[group.m - 1]
        weight[i] = given.exists[i] * spread(weights[FAR])
    for lane in range(LANES):
        n = group.pairs[lane].n
        for jump in range(1, min(n, AHEAD) + 1):
            weight[n - jump, lane] = weights[BACK + jump]
    leaving = ending = spread(0)
    for i in range(group.n):
        leaving = leaving + weight[i]
        ending = fma(state[i], weight[i], ending)
    totals[0], totals[1] = ending, leaving
    for lane in range(LANES):
        pair = group.pairs[lane]
        if not pair.n:
            break
        far = np.float32(1)
        for jump in range(1, min(pair.n, AHEAD) + 1):
            count = state[pair.n - jump, lane] * weights[BACK + jump] / totals[0, lane]
            counts[BACK + jump] += count
            far -= count
        counts[FAR] += far
        if len(log_ratios):
            log_scale, scale = 0.0, 1.0
            for j in range(pair.m):
                scale *= work.generated.scale[j, lane]
                if not 1e-200 < scale < 1e200:
                    log_scale += math.log(scale)
                    scale = 1.0
            total = pair.n / scale * totals[0, lane] / totals[1, lane]
            log_ratios[pair.number] += math.log(total) - log_scale
    for i in range(group.n):
        state[i] = weight[i] / ending


@borrowing
def _count_jumps(
    model: _Model, words: tuple[Sentences, Sentences], group: Group, work: Trellis, links: Rows
) -> None:
    """Add what the backward pass found. `words` has the given side first."""
    grid, generated, given = work[:3]
    counts = model.counts
    for lane in range(LANES):
        pair = group.pairs[lane]
        if not pair.n:
            break
        null = generated.null[0, lane] * generated.scale[0, lane]
        far = np.float32(1)
        for i in range(min(pair.n, AHEAD)):
            count = links[i, lane] + grid.arrive[i, lane] * null * given.state[i, lane]
            counts.jump[START, BACK + i + 1] += count
            far -= count
        counts.jump[START, FAR] += far
        for i in range(pair.n):
            kind = words[0].classes[words[0].tokens[np.uint64(pair.given + i)]]
            counts.stay[kind, _SEEN] += given.stays[i, lane]
            counts.stay[kind, _DUE] += given.due[i, lane]
        for j in range(pair.m):
            kind = words[1].classes[words[1].tokens[np.uint64(pair.generated + j)]]
            counts.null[kind, _NULLS] += np.float32(1) - generated.links[j, lane]
            counts.null[kind, _WORDS] += np.float32(1)
            if j:
                counts.jump[kind, FAR] += generated.far_jumps[j, lane]
                model.near_counts[kind] = model.near_counts[kind] + work.taps[j * LANES + lane]


@borrowing
def _forward_backward(
    model: _Model, group: Group, work: Trellis, emit: Rows, log_ratios: np.ndarray, counting: bool
) -> None:
    """Turn one direction's `emit` into posteriors: out to the last segment, and back."""
    state, n, zero = work.given.state, group.n, int64(0)
    last = (group.m - 1) // group.segment
    for step in range(2 * last + 1):
        number = last - abs(last - step)
        start = number * group.segment
        if step > last:
            copy_rows(state, zero, work.kept, last * n, n)
            copy_rows(work.kept, number * n, state, zero, n)
        elif step < last:
            copy_rows(state, zero, work.kept, number * n, n)
        forward(work, emit, group, start, counting)
        if step < last:
            continue
        if step == last:
            _end(model, group, work, log_ratios)
        else:
            copy_rows(work.kept, last * n, state, zero, n)
        backward(work, emit, group, start, counting)


@borrowing
def _group(groups: Group, k: int) -> Group:
    return Group(groups.pairs[k], groups.n[k], groups.m[k], groups.least_n[k], groups.segment[k])


@borrowing_kernel
def _run(
    sides: tuple[Sentences, Sentences],
    word_pairs: WordPairs,
    models: tuple[_Model, _Model],
    groups: tuple[Group, Group],
    work: Trellis,
    emit: tuple[Rows, Rows],
    out: Findings,
    counting: bool,
) -> None:
    """Run both directions on every group. The tuples other than `sides` are by direction."""
    mode = flush_denormals()
    for k in range(len(groups[0].pairs)):
        _load_ratios(word_pairs, _group(groups[0], k), emit, work)
        for direction in range(2):
            model, group = models[direction], _group(groups[direction], k)
            words = sides[direction], sides[1 - direction]
            if direction and k + 1 < len(groups[0].pairs):
                _prefetch_places(word_pairs, _group(groups[0], k + 1))
            _start_given(model.jumps, words[0], group, work)
            _start_generated(model, words[1], group, work)
            _forward_backward(model, group, work, emit[direction], out.log_ratios, counting)
            if counting:
                _count_jumps(model, words, group, work, emit[direction])
        if out.links.shape[1]:
            _write_links(_group(groups[0], k), emit, work, out.links)
        if len(out.sums):
            _count_links(word_pairs, _group(groups[0], k), emit, work.sums, out)
    restore_denormals(mode)


def _groups(
    given: np.ndarray, generated: np.ndarray, word_pairs: np.ndarray, order: np.ndarray
) -> Group:
    """Group pairs in an order, from their offsets. Returns one `Group` whose fields are arrays."""
    n, m = np.diff(given), np.diff(generated)
    fields = np.arange(len(n)), word_pairs, given, n, generated, m
    pairs = np.zeros((-(-len(n) // LANES), LANES), PAIR)
    for name, values in zip(PAIR.names or (), fields, strict=True):
        pairs.reshape(-1)[name][: len(n)] = values[order]
    least_n = np.minimum.reduceat(n[order], np.arange(0, len(n), LANES))
    longest = pairs["n"].max(1)
    segment = np.maximum(SEGMENT_WORD_PAIRS // longest, LANES)
    return Group(pairs, longest, pairs["m"].max(1), least_n, segment)


def hmm(
    sides: tuple[Sentences, Sentences],
    word_pairs: WordPairs,
    jumps: Sequence[Jumps],
    out: Findings,
    counts: Sequence[Jumps],
    counting: bool,
) -> None:
    """Run the HMMs of both directions. Unless `counting`, their counts are left incomplete."""
    offsets = [side.offsets for side in sides]
    order = by_lengths(*map(np.diff, offsets))
    groups = tuple(_groups(offsets[k], offsets[1 - k], word_pairs.offsets, order) for k in range(2))
    _, n, m, _, segment = zip(*groups, strict=True)
    work = trellis(*map(np.concatenate, (n, m, segment)))
    emit = tuple(Rows.allocate([np.max(n[0] * m[0]) + LANES] * 2))  # tiles are written whole
    models = []
    for weights, counted in zip(jumps, counts, strict=True):
        near, near_counts = Rows.allocate([len(weights.jump)] * 2)
        near.array[:] = weights.jump[:, :FAR] - weights.jump[:, FAR:]
        near_counts.array[:] = 0
        models.append(_Model(weights, counted, near, near_counts))
    _run(sides, word_pairs, tuple(models), groups, work, emit, out, counting)
    for model in models:
        model.counts.jump[:, :FAR] += model.near_counts.array
