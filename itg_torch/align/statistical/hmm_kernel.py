"""Posteriors and expected counts of the HMM, in either direction.

The model is that of Vogel, Ney and Tillmann (1996), with the null word of Och and Ney (2003). Pairs
of like lengths go through `align.statistical.trellis` in groups. `align.statistical.model1_kernel`
has the terms, and `align.statistical.directional_tensor` is the reference implementation.
"""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.align.statistical.model1_kernel import Direction
from itg_torch.align.statistical.trellis import (
    AHEAD,
    BACK,
    Group,
    Trellis,
    backward,
    copy_rows,
    forward,
    trellis,
)
from itg_torch.jit.decorators import borrowing, borrowing_kernel, int64
from itg_torch.jit.floats import LANES, Rows, load_some, spread, store_some, transpose
from itg_torch.jit.simd import flush_denormals, restore_denormals

FAR = LANES  # the column of the weight that every other jump has
START, END = -2, -1  # the rows of jumps into the sentence and out of it
SEGMENT_WORD_PAIRS = 1 << 15  # of a pair. They take 256 bytes each

_NULLS, _WORDS = range(2)  # the columns of the counts of null
_SEEN, _DUE = range(2)  # and of staying
# A pair's number, its word pairs, and its tokens on each side. A lane with no pair has only zeros.
PAIR = np.dtype(
    [(name, np.int64) for name in ("number", "first", "stop", "given", "n", "generated", "m")]
)


class Jumps(NamedTuple):
    """An HMM's parameters, or their expected counts."""

    jump: np.ndarray  # (classes + 2, 17) by the generated word's class; no weight is below FAR's
    null: np.ndarray  # (classes,) probability; as counts, (classes, 2) nulls and words
    stay: np.ndarray  # (classes,) given word's factor on jump 0; as counts, seen and due


class Classes(NamedTuple):
    """The word class of each token on both sides."""

    given: np.ndarray
    generated: np.ndarray


@borrowing
def _copy_word_pairs(
    by_word_pair: np.ndarray,
    is_backward: int,
    group: Group,
    start: int,
    work: Trellis,
    inward: bool,
) -> None:
    """Copy between a batch's flat word pairs and a segment's grid, in tiles of sixteen.

    A tile may run past the end of a row. The next row then overwrites what it wrote there.
    """
    tile = work.sums
    stop = min(start + group.segment, group.m)
    given, generated = range(group.n), range(start, stop)
    rows, columns = (generated, given) if is_backward else (given, generated)
    by_row, by_column = (group.n, 1) if is_backward else (1, group.n)
    for i in rows:
        for j in range(columns.start, columns.stop, LANES):
            in_grid = work.grid.emit, i * by_row + j * by_column - start * group.n, by_column
            if not inward:
                transpose(in_grid, (tile, 0, 1))
            for lane in range(LANES):
                pair = group.pairs[lane]
                width = pair.n if is_backward else pair.m
                word_pair = pair.first + i * width + j
                left = min(pair.stop, pair.first + rows.stop * width) - word_pair
                if inward:
                    tile[lane] = load_some(by_word_pair, word_pair, min(width - j, left))
                elif j < width and left > 0:
                    store_some(by_word_pair, word_pair, left, tile[lane])
            if inward:
                transpose((tile, 0, 1), in_grid)


@borrowing
def _start_given(jumps: Jumps, classes: np.ndarray, group: Group, work: Trellis) -> None:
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
        entering = np.float32(0)
        for i in range(n):
            entering += jumps.jump[START, min(BACK + i + 1, FAR)]
        for i in range(n):
            given.exists[i, lane] = 1
            given.extra[i, lane] = jumps.stay[classes[pair.given + i]] - 1
            given.state[i, lane] = jumps.jump[START, min(BACK + i + 1, FAR)] / entering


@borrowing
def _start_generated(
    jumps: Jumps,
    near: Rows,
    classes: np.ndarray,
    null_ratios: np.ndarray,
    group: Group,
    work: Trellis,
) -> None:
    """Fill in the rows of the generated words.

    One in the padding comes from null, with weight 1.
    """
    generated = work.generated
    for j in range(group.m):
        for lane in range(LANES):
            pair = group.pairs[lane]
            exists = j < pair.m
            token = pair.generated + j if exists else 0
            kind = classes[token]
            generated.exists[j, lane] = exists
            generated.linked[j, lane] = 1 - jumps.null[kind] if exists else 0
            generated.null[j, lane] = jumps.null[kind] * null_ratios[token] if exists else 1
            generated.far[j, lane] = jumps.jump[kind, FAR]
            work.sums[lane] = near[kind]
        transpose((work.sums, 0, 1), (work.taps, j * LANES, 1))


@borrowing
def _end(jumps: Jumps, group: Group, work: Trellis, log_ratio: np.ndarray, counts: Jumps) -> None:
    """Jump out of the sentences, which turns the last forward weights into backward ones."""
    state = work.given.state
    for i in range(group.n):
        state[i] = state[i] * work.generated.scale[group.m - 1]
    for lane in range(LANES):
        pair = group.pairs[lane]
        if not pair.n:
            break
        leaving = ending = np.float32(0)
        for i in range(pair.n):
            weight = jumps.jump[END, min(BACK + pair.n - i, FAR)]
            leaving += weight
            ending += state[i, lane] * weight
        for i in range(pair.n):
            jump = min(BACK + pair.n - i, FAR)
            last = jumps.jump[END, jump] / ending
            counts.jump[END, jump] += last * state[i, lane]
            state[i, lane] = last
        log_scale, scale = 0.0, 1.0
        for j in range(pair.m):
            scale *= work.generated.scale[j, lane]
            if not 1e-200 < scale < 1e200:
                log_scale += math.log(scale)
                scale = 1.0
        log_ratio[pair.number] += math.log(pair.n / scale * ending / leaving) - log_scale


@borrowing
def _count(classes: Classes, group: Group, work: Trellis, near: Rows, counts: Jumps) -> None:
    """Add what the backward pass found. The counts of near jumps go to `near`."""
    grid, generated, given = work[:3]
    for lane in range(LANES):
        pair = group.pairs[lane]
        null = generated.null[0, lane] * generated.scale[0, lane]
        for i in range(pair.n):
            kind = classes.given[pair.given + i]
            as_null = grid.arrive[i, lane] * null * given.state[i, lane]
            counts.jump[START, min(BACK + i + 1, FAR)] += grid.emit[i, lane] + as_null
            counts.stay[kind, _SEEN] += given.stays[i, lane]
            counts.stay[kind, _DUE] += given.due[i, lane]
        for j in range(pair.m):
            kind = classes.generated[pair.generated + j]
            counts.null[kind, _NULLS] += 1 - generated.links[j, lane]
            counts.null[kind, _WORDS] += 1
            if j:
                counts.jump[kind, FAR] += generated.far_jumps[j, lane]
                near[kind] = near[kind] + work.taps[j * LANES + lane]


@borrowing_kernel
def _run(
    batch: Direction,
    jumps: Jumps,
    classes: Classes,
    groups: Group,
    work: Trellis,
    near: tuple[Rows, Rows],
    out: tuple[np.ndarray, np.ndarray, Jumps],
    counting: bool,
) -> None:
    """Run forward-backward on every group.

    `near` has the near jumps' weights by class, and their counts.
    """
    mode = flush_denormals()
    posterior, log_ratio, counts = out
    state, zero = work.given.state, int64(0)
    for k in range(len(groups.pairs)):
        n, m, segment = groups.n[k], groups.m[k], groups.segment[k]
        group = Group(groups.pairs[k], n, m, groups.least_n[k], segment)
        _start_given(jumps, classes.given, group, work)
        _start_generated(jumps, near[0], classes.generated, batch.null_ratios, group, work)
        last = (m - 1) // segment
        for step in range(2 * last + 1):  # out to the last segment, and back
            number = last - abs(last - step)
            start = number * segment
            if step > last:
                copy_rows(state, zero, work.kept, last * n, n)
                copy_rows(work.kept, number * n, state, zero, n)
            elif step < last:
                copy_rows(state, zero, work.kept, number * n, n)
            _copy_word_pairs(batch.ratios, batch.backward, group, start, work, np.bool_(True))
            forward(work, group, start, counting)
            if step < last:
                continue
            if step == last:
                _end(jumps, group, work, log_ratio, counts)
            else:
                copy_rows(work.kept, last * n, state, zero, n)
            backward(work, group, start, counting)
            _copy_word_pairs(posterior, batch.backward, group, start, work, np.bool_(False))
        if counting:
            _count(classes, group, work, near[1], counts)
    restore_denormals(mode)


def _groups(batch: Direction) -> Group:
    """Group pairs of like lengths, and return one `Group` whose fields are arrays."""
    n, m = np.diff(batch.given), np.diff(batch.generated)
    order = np.lexsort((-np.minimum(n, m), -np.maximum(n, m)))
    fields = (
        np.arange(len(n)),
        batch.word_pairs,
        batch.word_pairs[1:],
        batch.given,
        n,
        batch.generated,
        m,
    )
    pairs = np.zeros((-(-len(n) // LANES), LANES), PAIR)
    for name, values in zip(PAIR.names or (), fields, strict=True):
        pairs.reshape(-1)[name][: len(n)] = values[order]
    least_n = np.minimum.reduceat(n[order], np.arange(0, len(n), LANES))
    longest = pairs["n"].max(1)
    segment = LANES * np.maximum(SEGMENT_WORD_PAIRS // (LANES * longest), 1)
    return Group(pairs, longest, pairs["m"].max(1), least_n, segment)


def hmm(
    batch: Direction,
    jumps: Jumps,
    classes: Classes,
    posterior: np.ndarray,
    log_ratio: np.ndarray,
    counts: Jumps,
    counting: bool,
) -> None:
    """Write posteriors by word pair; add each pair's log-likelihood ratio, and the expected counts.

    Unless `counting`, the counts are left incomplete.
    """
    groups = _groups(batch)
    work = trellis(groups)
    near, near_counts = Rows.allocate([len(jumps.jump)] * 2)
    near.array[:] = jumps.jump[:, :FAR] - jumps.jump[:, FAR:]
    near_counts.array[:] = 0
    out = posterior, log_ratio, counts
    _run(batch, jumps, classes, groups, work, (near, near_counts), out, counting)
    counts.jump[:, :FAR] += near_counts.array
