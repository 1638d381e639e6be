"""Posteriors and expected counts of the HMM, in both directions.

The model is that of Vogel, Ney and Tillmann (1996), with the null word of Och and Ney (2003). Pairs
of like lengths go through `align.statistical.trellis` in groups. `align.statistical.batch_arrays`
has the terms, and `align.statistical.directional_tensor` is the reference implementation.
"""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.align.statistical import lane_transfer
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
from itg_torch.jit.floats import LANES, Rows, fma, spread, transpose
from itg_torch.jit.simd import flush_denormals, restore_denormals

FAR = LANES  # the column of the weight that every other jump has
START, END = -2, -1  # the rows of jumps into the sentence and out of it
SEGMENT_WORD_PAIRS = 1 << 14  # of a pair. Their forward weights take 192 bytes each
LONG_WORD_PAIRS = 1 << 17  # likewise for their ratios, at 128 bytes each

_NULLS, _WORDS = range(2)  # the columns of the counts of null
_SEEN, _DUE = range(2)  # and of staying
# A pair's number, its first word pair, and its tokens on each side. A lane with no pair has zeros.
PAIR = np.dtype([(name, np.int64) for name in ("number", "first", "given", "n", "generated", "m")])
_SIZES = np.dtype([(name, np.int64) for name in Group._fields[1:]])


class Jumps(NamedTuple):
    """An HMM's parameters, or their expected counts. Those of both have the direction first."""

    jump: np.ndarray  # (classes + 2, 17) by the generated word's class; no weight is below FAR's
    null: np.ndarray  # (classes,) probability; as counts, (classes, 2) nulls and words
    stay: np.ndarray  # (classes,) given word's factor on jump 0; as counts, seen and due


@borrowing
def _start_given(jumps: Jumps, sentences: Sentences, group: Group, work: Trellis) -> None:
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
            kind = sentences.words[sentences.tokens[np.uint64(pair.given + i)]].kind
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
def _start_generated(
    jumps: Jumps, near: Rows, sentences: Sentences, group: Group, work: Trellis
) -> None:
    """Fill in the rows of the generated words. Padding comes from null, with weight 1.

    `near` has the near jumps' weights by class, less the far weight.
    """
    generated = work.generated
    for j in range(group.m):
        generated.exists[j] = generated.linked[j] = spread(0)
        generated.null[j] = generated.far[j] = spread(1)
        for lane in range(LANES):
            pair = group.pairs[lane]
            if j >= pair.m:
                work.sums[lane] = spread(0)
                continue
            word = sentences.words[sentences.tokens[np.uint64(pair.generated + j)]]
            kind = word.kind
            generated.exists[j, lane] = 1
            generated.linked[j, lane] = np.float32(1) - jumps.null[kind]
            generated.null[j, lane] = jumps.null[kind] * word.null_ratio
            generated.far[j, lane] = jumps.jump[kind, FAR]
            work.sums[lane] = near[kind]
        transpose((work.sums, 0, 1), (work.taps, j * LANES, 1))


@borrowing
def _end(
    weights: np.ndarray, group: Group, work: Trellis, counts: np.ndarray, log_ratios: np.ndarray
) -> None:
    """Jump out of the sentences, which turns the last forward weights into backward ones."""
    given = work.given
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
    sentences: Sentences, group: Group, work: Trellis, links: Rows, counts: Jumps, near: Rows
) -> None:
    """Add what the backward pass found. The counts of near jumps go to `near`."""
    grid, generated, given = work[:3]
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
            kind = sentences.words[sentences.tokens[np.uint64(pair.given + i)]].kind
            counts.stay[kind, _SEEN] += given.stays[i, lane]
            counts.stay[kind, _DUE] += given.due[i, lane]
        for j in range(pair.m):
            kind = sentences.words[sentences.tokens[np.uint64(pair.generated + j)]].kind
            counts.null[kind, _NULLS] += np.float32(1) - generated.links[j, lane]
            counts.null[kind, _WORDS] += np.float32(1)
            if j:
                counts.jump[kind, FAR] += generated.far_jumps[j, lane]
                near[kind] = near[kind] + work.taps[j * LANES + lane]


@borrowing
def _group(pairs: np.ndarray, sizes: np.ndarray, direction: int, k: int) -> Group:
    size = sizes[direction, k]
    return Group(pairs[direction, k], size.n, size.m, size.least_n, size.segment, size.is_long)


@borrowing
def _of_direction(both: Jumps, direction: int) -> Jumps:
    return Jumps(both.jump[direction], both.null[direction], both.stay[direction])


@borrowing
def _turn_to(segment: int, step: int, last: int, n: int, work: Trellis) -> None:
    """Keep the weights with which a segment starts, or on the way back, swap them in again."""
    state, zero = work.given.state, int64(0)
    if step > last:
        copy_rows(state, zero, work.kept, last * n, n)
        copy_rows(work.kept, segment * n, state, zero, n)
    elif step < last:
        copy_rows(state, zero, work.kept, segment * n, n)


@borrowing_kernel
def _run(
    sentences: Sentences,
    word_pairs: WordPairs,
    tables: tuple[Jumps, Jumps],
    groups: tuple[np.ndarray, np.ndarray],
    work: Trellis,
    rows: tuple[Rows, ...],
    out: Findings,
    counting: bool,
) -> None:
    """Run forward-backward on every group.

    `tables` has the parameters and their counts, and `groups` the results of `_groups`. `rows` has,
    for each direction, the emissions; then the near jumps' weights; and then their counts.
    """
    mode = flush_denormals()
    pairs, sizes = groups
    emit, forwards = (rows[0], rows[1]), int64(0)
    for turn in range(2 * sizes.shape[1]):
        k, direction = turn // 2, turn % 2
        jumps, counts = _of_direction(tables[0], direction), _of_direction(tables[1], direction)
        group, by_source = _group(pairs, sizes, direction, k), _group(pairs, sizes, forwards, k)
        cells = rows[direction]
        if direction and k + 1 < sizes.shape[1]:
            lane_transfer.prefetch_places(word_pairs, pairs[0, k + 1])
        _start_given(jumps, sentences, group, work)
        _start_generated(jumps, rows[2 + direction], sentences, group, work)
        n, last = group.n, (group.m - 1) // group.segment
        part = 0, 0, by_source.n, by_source.m
        for step in range(2 * last + 1):  # out to the last segment, and back
            segment = last - abs(last - step)
            start = segment * group.segment
            if group.is_long:
                size = min(group.segment, group.m - start)
                part = (start, 0, size, n) if direction else (0, start, n, size)
            if group.is_long or step == direction == 0:
                lane_transfer.load_ratios(word_pairs, by_source, part, emit, work)
            _turn_to(segment, step, last, n, work)
            forward(work, cells, group, start, counting)
            if step < last:
                continue
            if step == last:
                _end(jumps.jump[END], group, work, counts.jump[END], out.log_ratios)
            else:
                copy_rows(work.kept, last * n, work.given.state, int64(0), n)
            backward(work, cells, group, start, counting)
            if out.links.shape[1] and (group.is_long or not segment):
                lane_transfer.write_links(by_source, part, direction, cells, work, out.links)
        if counting:
            _count_jumps(sentences, group, work, cells, counts, rows[4 + direction])
        if direction and len(out.sums):
            lane_transfer.count_links(word_pairs, by_source, emit, work.sums, out)
    restore_denormals(mode)


def _groups(offsets: np.ndarray, word_pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group pairs of like lengths: (2, groups, LANES) of `PAIR`, and (2, groups) of their sizes."""
    lengths = np.diff(offsets)
    order = by_lengths(*lengths)
    starts, lengths = offsets[:, order], lengths[:, order]
    pairs = np.zeros((2, -(-len(order) // LANES), LANES), PAIR)
    fields = order, word_pairs[order], starts, lengths, starts[::-1], lengths[::-1]
    for name, values in zip(PAIR.names or (), fields, strict=True):
        pairs.reshape(2, -1)[name][:, : len(order)] = values
    sizes, firsts = np.empty(pairs.shape[:2], _SIZES), np.arange(0, len(order), LANES)
    n = np.maximum.reduceat(lengths, firsts, 1)
    sizes["n"], sizes["m"], sizes["least_n"] = n, n[::-1], np.minimum.reduceat(lengths, firsts, 1)
    sizes["segment"] = np.maximum(SEGMENT_WORD_PAIRS // n, LANES)
    sizes["is_long"] = n[0] * n[1] > LONG_WORD_PAIRS
    return pairs, sizes


def can_add_counts(n: np.ndarray, m: np.ndarray) -> bool:
    """Tell whether pairs of these lengths surely form no long group, as `out.sums` needs."""
    return bool(n.max() * m.max() <= LONG_WORD_PAIRS)


def hmm(
    sentences: Sentences,
    word_pairs: WordPairs,
    jumps: Jumps,
    out: Findings,
    counts: Jumps,
    counting: bool,
) -> None:
    """Run the HMMs of both directions. Unless `counting`, their counts are left incomplete."""
    pairs, sizes = _groups(sentences.offsets, word_pairs.offsets)
    n, m, segment = sizes["n"], sizes["m"], sizes["segment"]
    cells = np.max(n * np.where(sizes["is_long"], segment, m)) + LANES  # tiles are written whole
    rows = Rows.allocate([cells] * 2 + [jumps.jump.shape[1]] * 4)
    for weights, near, near_counts in zip(jumps.jump, rows[2:4], rows[4:], strict=True):
        near.array[:] = weights[:, :FAR] - weights[:, FAR:]
        near_counts.array[:] = 0
    work = trellis(n, m, segment)
    _run(sentences, word_pairs, (jumps, counts), (pairs, sizes), work, tuple(rows), out, counting)
    counts.jump[:, :, :FAR] += [near_counts.array for near_counts in rows[4:]]
