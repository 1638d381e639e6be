"""Posteriors and expected counts of the HMM, in both directions.

The model is that of Vogel, Ney and Tillmann (1996), with the null word of Och and Ney (2003). Pairs
of like lengths go through `align.statistical.trellis` in groups. `align.statistical.batch_arrays`
has the terms, and `align.statistical.directional_tensor` is the reference implementation.
"""

import math
from collections.abc import Sequence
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
    """Fill in the rows of the generated words. Padding comes from null, with weight 1."""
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
def _group(groups: Group, k: int) -> Group:
    pairs, n, m, least_n, segment, is_long = groups
    return Group(pairs[k], n[k], m[k], least_n[k], segment[k], is_long[k])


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
    sides: tuple[Sentences, Sentences],
    word_pairs: WordPairs,
    models: tuple[_Model, _Model],
    groups: tuple[Group, Group],
    work: Trellis,
    emit: tuple[Rows, Rows],
    out: Findings,
    counting: bool,
) -> None:
    """Run forward-backward on every group. The tuples other than `sides` are by direction."""
    mode = flush_denormals()
    count = len(groups[0].pairs)
    for turn in range(2 * count):
        k, direction = turn // 2, turn % 2
        model, cells = models[direction], emit[direction]
        words = sides[direction], sides[1 - direction]
        group, by_source = _group(groups[direction], k), _group(groups[0], k)
        if direction and k + 1 < count:
            lane_transfer.prefetch_places(word_pairs, _group(groups[0], k + 1))
        _start_given(model.jumps, words[0], group, work)
        _start_generated(model, words[1], group, work)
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
                _end(model, group, work, out.log_ratios)
            else:
                copy_rows(work.kept, last * n, work.given.state, int64(0), n)
            backward(work, cells, group, start, counting)
            if out.links.shape[1] and (group.is_long or not segment):
                lane_transfer.write_links(by_source, part, direction, cells, work, out.links)
        if counting:
            _count_jumps(model, words, group, work, cells)
        if direction and len(out.sums):
            lane_transfer.count_links(word_pairs, by_source, emit, work.sums, out)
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
    n, m = pairs["n"].max(1), pairs["m"].max(1)
    segment = np.maximum(SEGMENT_WORD_PAIRS // n, LANES)
    return Group(pairs, n, m, least_n, segment, n * m > LONG_WORD_PAIRS)


def can_add_counts(n: np.ndarray, m: np.ndarray) -> bool:
    """Tell whether pairs of these lengths surely form no long group, as `out.sums` needs."""
    return bool(n.max() * m.max() <= LONG_WORD_PAIRS)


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
    n, m, _, segment, is_long = map(np.concatenate, zip(*(x[1:] for x in groups), strict=True))
    cells = np.max(n * np.where(is_long, segment, m)) + LANES  # tiles are written whole
    models = []
    for weights, counted in zip(jumps, counts, strict=True):
        near, near_counts = Rows.allocate([len(weights.jump)] * 2)
        near.array[:] = weights.jump[:, :FAR] - weights.jump[:, FAR:]
        near_counts.array[:] = 0
        models.append(_Model(weights, counted, near, near_counts))
    work, emit = trellis(n, m, segment), tuple(Rows.allocate([cells] * 2))
    _run(sides, word_pairs, tuple(models), groups, work, emit, out, counting)
    for model in models:
        model.counts.jump[:, :FAR] += model.near_counts.array
