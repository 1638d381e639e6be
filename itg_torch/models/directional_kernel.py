"""Posteriors of Model 1 and the HMM, in either direction.

The models are those of Brown et al. (1993, section 4.1) and Vogel, Ney and Tillmann (1996), with
the null word of Och and Ney (2003). `models.directional_tensor` is the reference implementation.

A direction *generates* one sentence's words from the other's, the *given* one. A batch's cells are
flat, pair after pair, each in source-major order. A cell's *ratio* is the probability of
the generated word given the other, over its probability alone.
"""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.jit.decorators import borrowing, kernel
from itg_torch.jit.floats import (
    LANES,
    correlate,
    fma,
    load,
    load_some,
    spread,
    store,
    store_some,
    total,
    transpose,
)
from itg_torch.jit.simd import flush_denormals, restore_denormals

BACK = 7  # jumps from -BACK to LANES - BACK - 1 have their own weights
FAR = LANES  # the column of the weight that every other jump has
START, END = -2, -1  # the rows of jumps into the sentence and out of it


_NULLS, _WORDS = range(2)  # the columns of the counts of null
_SEEN, _DUE = range(2)  # and of staying


class Direction(NamedTuple):
    """A batch, seen in one direction."""

    backward: int  # 1 if the source is generated
    given: np.ndarray  # (pairs + 1,) where each given sentence starts among its side's tokens
    generated: np.ndarray
    cells: np.ndarray  # (pairs + 1,) where each pair's cells start
    ratios: np.ndarray  # by cell
    null_ratios: np.ndarray  # the same given the null word, for each generated token


class Jumps(NamedTuple):
    """An HMM's parameters, or their expected counts."""

    jump: np.ndarray  # (classes + 2, 17) by the generated word's class; no weight is below FAR's
    null: np.ndarray  # (classes,) probability; as counts, (classes, 2) nulls and words
    stay: np.ndarray  # (classes,) given word's factor on jump 0; as counts, seen and due


@kernel
def model1(batch: Direction, null: float, posterior: np.ndarray, log_ratio: np.ndarray) -> None:
    """Write posteriors by cell, and add each pair's log-likelihood ratio."""
    ratios, side = batch.ratios, batch.backward
    for pair in range(len(batch.cells) - 1):
        n = batch.given[pair + 1] - batch.given[pair]
        m = batch.generated[pair + 1] - batch.generated[pair]
        first = batch.cells[pair]
        rows = m if side else n
        columns = n if side else m
        matrix = ratios[first : first + n * m].reshape(rows, columns)
        out = posterior[first : first + n * m].reshape(rows, columns)
        weight = batch.null_ratios[batch.generated[pair] : batch.generated[pair + 1]].copy()
        weight *= np.float32(n * null / (1 - null))
        for row in range(rows):
            if side:
                weight[row] += matrix[row].sum()
            else:
                for j in range(m):
                    weight[j] += matrix[row, j]
        for j in range(m):
            log_ratio[pair] += math.log(weight[j] * (1 - null) / n)
            weight[j] = np.float32(1) / weight[j]
        for row in range(rows):
            for column in range(columns):
                out[row, column] = matrix[row, column] * weight[row if side else column]


class _Trellis(NamedTuple):
    """Rows of `width` floats, one for each generated word; then single rows with zero margins."""

    emit: np.ndarray  # the emission times the probability of not null, then the word's posterior
    leave: np.ndarray  # the forward weight before the step, over its jumps' total
    inverse: np.ndarray  # 1 over that total
    arrive: np.ndarray  # the forward weight after the jump
    scale: np.ndarray  # one float a word
    nulls: np.ndarray  # likewise: the weight of coming from null
    real: np.ndarray  # 1 for each given word
    extra: np.ndarray  # the factor on staying, less 1
    state: np.ndarray
    signal: np.ndarray
    stays: np.ndarray
    due: np.ndarray


_MARGIN = 2 * LANES


class _Layout(NamedTuple):
    """Where a matrix lies in a flat array."""

    first: int
    stride: int  # between rows
    columns: int  # to read or write. Those that are written but not read get zeros


@borrowing
def _copy(
    source: np.ndarray,
    given: _Layout,
    target: np.ndarray,
    wanted: _Layout,
    rows: int,
    tile: np.ndarray,
) -> None:
    """Copy so many rows. With work space in `tile`, they become columns."""
    if not len(tile):
        for row in range(rows):
            for i in range(0, wanted.columns, LANES):
                values = load_some(source, given.first + row * given.stride + i, given.columns - i)
                store_some(
                    target, wanted.first + row * wanted.stride + i, wanted.columns - i, values
                )
        return
    for top in range(0, rows, LANES):
        for left in range(0, given.columns, LANES):
            for row in range(LANES):
                at = given.first + (top + row) * given.stride + left
                count = given.columns - left if top + row < rows else 0
                store(tile, row * LANES, load_some(source, at, count))
            transpose(tile, 0)
            for row in range(min(LANES, given.columns - left)):
                at = wanted.first + (left + row) * wanted.stride + top
                store_some(target, at, wanted.columns - top, load(tile, row * LANES))


@borrowing
def _forward(
    work: _Trellis, jumps: Jumps, taps: np.ndarray, classes: np.ndarray, n: int, width: int
) -> float:
    """Fill the trellis, and leave the last weights in `state`. Returns their log scale."""
    emit, leave, inverse, arrive, scale, nulls, real, extra, state, signal, _, _ = work
    log_scale, product = 0.0, 1.0
    for j, kind in enumerate(classes):
        row = j * width
        far = jumps.jump[kind, FAR]
        null = spread(nulls[j])
        still, mass = spread(jumps.jump[kind, BACK]), spread(0)
        if j:
            for i in range(0, width, LANES):
                at = _MARGIN + i
                weight = correlate(real, at - BACK, taps, kind * 2 * LANES) + spread(far * n)
                share = load(real, at) / fma(still, load(extra, at), weight)
                leaving = load(state, at) * share
                store(inverse, row + i, share)
                store(leave, row + i, leaving)
                store(signal, at, leaving)
                mass = mass + leaving
        anywhere, mass = spread(far * total(mass)), spread(0)
        for i in range(0, width, LANES):
            at = _MARGIN + i
            arriving = before = load(state, at)
            if j:
                near = correlate(signal, at + BACK + 1 - LANES, taps, (2 * kind + 1) * LANES)
                arriving = fma(still * load(extra, at), load(signal, at), near + anywhere)
            store(arrive, row + i, arriving)
            after = fma(arriving, load(emit, row + i), before * null)
            store(state, at, after)
            mass = mass + after
        weight_sum = total(mass)
        scale[j] = np.float32(1) / weight_sum
        for at in range(_MARGIN, _MARGIN + width, LANES):
            store(state, at, load(state, at) * spread(scale[j]))
        product *= weight_sum
        if not 1e-200 < product < 1e200:
            log_scale = log_scale + math.log(product)
            product = 1.0
    return log_scale + math.log(product)


@borrowing
def _backward(
    work: _Trellis,
    jumps: Jumps,
    taps: np.ndarray,
    classes: np.ndarray,
    n: int,
    width: int,
    counts: Jumps,
) -> None:
    """From the last backward weights in `state`, turn `emit` into posteriors, and count."""
    emit, leave, inverse, arrive, scale, nulls, _, extra, state, signal, stays, due = work
    for j in range(len(classes) - 1, -1, -1):
        kind = classes[j]
        row = j * width
        far = jumps.jump[kind, FAR]
        still = spread(jumps.jump[kind, BACK])
        mass = linked = stayed = even = odd = spread(0)
        for i in range(0, width, LANES):
            onward = load(state, _MARGIN + i) * load(emit, row + i) * spread(scale[j])
            posterior = onward * load(arrive, row + i)
            store(signal, _MARGIN + i, onward)
            store(emit, row + i, posterior)
            mass, linked = mass + onward, linked + posterior
        links = total(linked)
        counts.null[kind, _NULLS] += 1 - links
        counts.null[kind, _WORDS] += 1
        if j == 0:
            break
        anywhere, null = spread(far * total(mass)), spread(nulls[j] * scale[j])
        for i in range(0, width, LANES):
            at = _MARGIN + i
            leaving = load(leave, row + i)
            plain = still * load(signal, at)
            added = plain * load(extra, at)
            near = correlate(signal, at - BACK, taps, kind * 2 * LANES)
            onward = (near + anywhere + added) * load(inverse, row + i)
            store(state, at, fma(load(state, at), null, onward))
            store(stays, i, fma(leaving, plain + added, load(stays, i)))
            store(due, i, fma(leaving * onward, still, load(due, i)))
            stayed = fma(leaving, added, stayed)
        for i in range(0, n, 2):
            even = fma(spread(leave[row + i]), load(signal, _MARGIN + i - BACK), even)
            odd = fma(spread(leave[row + i + 1]), load(signal, _MARGIN + i + 1 - BACK), odd)
        at = kind * (FAR + 1)
        by_jump = (even + odd) * load(jumps.jump, at)
        more = total(stayed)
        store(counts.jump, at, load(counts.jump, at) + by_jump)
        counts.jump[kind, BACK] += more
        counts.jump[kind, FAR] += links - total(by_jump) - more


@kernel
def hmm(
    batch: Direction,
    jumps: Jumps,
    given_classes: np.ndarray,
    generated_classes: np.ndarray,
    posterior: np.ndarray,
    log_ratio: np.ndarray,
    counts: Jumps,
) -> None:
    """Write posteriors by cell; add each pair's log-likelihood ratio, and the expected counts.

    A null word keeps the position. Far jumps share a weight, so a pair costs O(n m).
    """
    mode = flush_denormals()
    ratios = batch.ratios
    side = batch.backward
    pairs = len(batch.cells) - 1
    taps = np.empty((len(jumps.jump), 2, LANES), np.float32)  # less FAR, forwards and reversed
    for kind in range(len(taps)):
        for d in range(LANES):
            tap = jumps.jump[kind, d] - jumps.jump[kind, FAR]
            taps[kind, 0, d] = taps[kind, 1, LANES - 1 - d] = tap
    longest = largest = 0
    for pair in range(pairs):
        n = batch.given[pair + 1] - batch.given[pair] + LANES
        m = batch.generated[pair + 1] - batch.generated[pair]
        longest, largest = max(longest, n, m), max(largest, n * m)
    grids = np.empty((4, largest), np.float32)
    rows = np.empty((8, longest + 2 * _MARGIN), np.float32)
    work = _Trellis(
        grids[0], grids[1], grids[2], grids[3],
        rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6], rows[7],
    )  # fmt: skip
    emit, state = work.emit, work.state
    tile = np.empty(0 if side else LANES * LANES, np.float32)
    for pair in range(pairs):
        given = given_classes[batch.given[pair] : batch.given[pair + 1]]
        classes = generated_classes[batch.generated[pair] : batch.generated[pair + 1]]
        n = len(given)
        m = len(classes)
        first = batch.cells[pair]
        width = (n + LANES - 1) // LANES * LANES
        length = n if side else m  # of the target
        in_batch = _Layout(first, length, length)
        for row in range(2, len(rows)):
            for i in range(0, width + 2 * _MARGIN, LANES):
                store(rows, row * rows.shape[1] + i, spread(0))
        _copy(ratios, in_batch, emit, _Layout(0, width, width), m if side else n, tile)
        for j in range(m):
            work.nulls[j] = jumps.null[classes[j]] * batch.null_ratios[batch.generated[pair] + j]
            linked = spread(np.float32(1) - jumps.null[classes[j]])
            for at in range(j * width, (j + 1) * width, LANES):
                store(emit, at, load(emit, at) * linked)
        entering = leaving = ending = np.float32(0)
        for i in range(n):
            entering += jumps.jump[START, min(BACK + i + 1, FAR)]
            leaving += jumps.jump[END, min(BACK + n - i, FAR)]
        for i in range(n):
            work.real[_MARGIN + i] = 1
            work.extra[_MARGIN + i] = jumps.stay[given[i]] - 1
            state[_MARGIN + i] = jumps.jump[START, min(BACK + i + 1, FAR)] / entering
        log_scale = _forward(work, jumps, taps, classes, n, width)
        for i in range(n):
            ending += state[_MARGIN + i] * jumps.jump[END, min(BACK + n - i, FAR)]
        log_ratio[pair] += log_scale + math.log(ending * n / leaving)
        for i in range(n):
            last = jumps.jump[END, min(BACK + n - i, FAR)] / ending
            counts.jump[END, min(BACK + n - i, FAR)] += last * state[_MARGIN + i]
            state[_MARGIN + i] = last
        _backward(work, jumps, taps, classes, n, width, counts)
        for i in range(n):
            as_null = work.arrive[i] * work.nulls[0] * work.scale[0] * state[_MARGIN + i]
            counts.jump[START, min(BACK + i + 1, FAR)] += emit[i] + as_null
            counts.stay[given[i], _SEEN] += work.stays[i]
            counts.stay[given[i], _DUE] += work.due[i]
        _copy(emit, _Layout(0, width, n), posterior, in_batch, m, tile)
    restore_denormals(mode)
