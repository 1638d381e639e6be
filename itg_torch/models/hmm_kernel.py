"""Posteriors and expected counts of the HMM, in either direction.

The model is that of Vogel, Ney and Tillmann (1996), with the null word of Och and Ney (2003). Pairs
of like lengths go through `models.trellis` in groups. `models.directional_kernel` has the terms,
and `models.directional_tensor` is the reference implementation.
"""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.jit.decorators import borrowing, helper, int64, kernel
from itg_torch.jit.floats import (
    LANES,
    load,
    load_some,
    spread,
    store,
    store_some,
    transpose,
    vectors,
)
from itg_torch.jit.simd import flush_denormals, restore_denormals
from itg_torch.models.directional_kernel import Direction
from itg_torch.models.trellis import AHEAD, BACK, Group, Trellis, backward, forward, trellis

FAR = LANES  # the column of the weight that every other jump has
START, END = -2, -1  # the rows of jumps into the sentence and out of it

_NULLS, _WORDS = range(2)  # the columns of the counts of null
_SEEN, _DUE = range(2)  # and of staying
_FIRST, _STOP, _COLUMNS = range(3)  # of a pair's cells in the batch


class Jumps(NamedTuple):
    """An HMM's parameters, or their expected counts."""

    jump: np.ndarray  # (classes + 2, 17) by the generated word's class; no weight is below FAR's
    null: np.ndarray  # (classes,) probability; as counts, (classes, 2) nulls and words
    stay: np.ndarray  # (classes,) given word's factor on jump 0; as counts, seen and due


class Classes(NamedTuple):
    """By token."""

    given: np.ndarray
    generated: np.ndarray


@helper
def _group(batch: Direction, pairs: np.ndarray) -> Group:
    n = m = 0
    least_n = batch.given[-1]
    places = np.zeros((LANES, 3), np.int64)
    target = batch.given if batch.backward else batch.generated
    for lane, pair in enumerate(pairs):
        places[lane, _FIRST] = batch.cells[pair]
        places[lane, _STOP] = batch.cells[pair + 1]
        places[lane, _COLUMNS] = target[pair + 1] - target[pair]
        n = max(n, batch.given[pair + 1] - batch.given[pair])
        m = max(m, batch.generated[pair + 1] - batch.generated[pair])
        least_n = min(least_n, batch.given[pair + 1] - batch.given[pair])
    return Group(pairs, places, n, m, least_n)


@borrowing
def _fill(array: np.ndarray, rows: int, value: float) -> None:
    for row in range(rows):
        store(array, row, spread(value))


@borrowing
def _copy_cells(
    batch: Direction, group: Group, by_cell: np.ndarray, work: Trellis, inward: bool
) -> None:
    """Between a batch's cells and `emit`, by tiles of each pair's next sixteen in a source row.

    What runs past the end of a row is put right when the next row has its turn.
    """
    tile, places = work.sums, group.places
    rows, columns = (group.m, group.n) if batch.backward else (group.n, group.m)
    by_row, by_column = (group.n, 1) if batch.backward else (1, group.n)
    for i in range(rows):
        for j in range(0, columns, LANES):
            in_grid = work.cells.emit, i * by_row + j * by_column, by_column
            if not inward:
                transpose(in_grid, (tile, 0, 1))
            for lane in range(LANES):
                first, m, stop = places[lane, _FIRST], places[lane, _COLUMNS], places[lane, _STOP]
                cell = first + i * m + j
                if inward:
                    store(tile, lane, load_some(by_cell, cell, min(m - j, stop - cell)))
                elif j < m and cell < stop:
                    store_some(by_cell, cell, stop - cell, load(tile, lane))
            if inward:
                transpose((tile, 0, 1), in_grid)


@borrowing
def _start(
    batch: Direction, jumps: Jumps, near: np.ndarray, classes: Classes, group: Group, work: Trellis
) -> None:
    """Lay out all but the cells. A lane with no pair has one given word and generates none."""
    given, generated = work.given, work.generated
    for array in given:
        _fill(array, group.n + 2 * AHEAD, 0.0)
    for array in generated:
        _fill(array, group.m, 0.0)
    _fill(generated.null, group.m, 1.0)
    _fill(generated.far, group.m, 1.0)
    _fill(work.taps, LANES * group.m, 0.0)
    for array in (work.length, given.exists, given.state):
        store(array, 0, spread(1))
    for lane, pair in enumerate(group.pairs):
        n = batch.given[pair + 1] - batch.given[pair]
        work.length[0, lane] = n
        given.is_last[n - 1, lane] = 1
        entering = np.float32(0)
        for i in range(n):
            entering += jumps.jump[START, min(BACK + i + 1, FAR)]
        for i in range(n):
            given.exists[i, lane] = 1
            given.extra[i, lane] = jumps.stay[classes.given[batch.given[pair] + i]] - 1
            given.state[i, lane] = jumps.jump[START, min(BACK + i + 1, FAR)] / entering
        for j, token in enumerate(range(batch.generated[pair], batch.generated[pair + 1])):
            kind = classes.generated[token]
            generated.exists[j, lane] = 1
            generated.linked[j, lane] = 1 - jumps.null[kind]
            generated.null[j, lane] = jumps.null[kind] * batch.null_ratios[token]
            generated.far[j, lane] = jumps.jump[kind, FAR]
            store(work.taps, j * LANES + lane, load(near, kind))
    for j in range(group.m):
        for lane in range(LANES):
            store(work.sums, lane, load(work.taps, j * LANES + lane))
        transpose((work.sums, 0, 1), (work.taps, j * LANES, 1))


@borrowing
def _end(
    batch: Direction,
    jumps: Jumps,
    group: Group,
    work: Trellis,
    log_ratio: np.ndarray,
    counts: Jumps,
) -> None:
    """Jump out of the sentences, which turns the last forward weights into backward ones."""
    state = work.given.state
    for lane, pair in enumerate(group.pairs):
        n = batch.given[pair + 1] - batch.given[pair]
        leaving = ending = np.float32(0)
        for i in range(n):
            leaving += jumps.jump[END, min(BACK + n - i, FAR)]
            ending += state[i, lane] * jumps.jump[END, min(BACK + n - i, FAR)]
        for i in range(n):
            last = jumps.jump[END, min(BACK + n - i, FAR)] / ending
            counts.jump[END, min(BACK + n - i, FAR)] += last * state[i, lane]
            state[i, lane] = last
        scale = 1.0
        for j in range(batch.generated[pair + 1] - batch.generated[pair]):
            scale *= work.generated.scale[j, lane]
            if not 1e-200 < scale < 1e200:
                log_ratio[pair] -= math.log(scale)
                scale = 1.0
        log_ratio[pair] += math.log(np.float64(ending) * n / leaving / scale)


@borrowing
def _count(
    batch: Direction, classes: Classes, group: Group, work: Trellis, near: np.ndarray, counts: Jumps
) -> None:
    """Add what the backward pass found. The counts of near jumps go to `near`."""
    cells, generated, given = work[:3]
    for lane, pair in enumerate(group.pairs):
        null = generated.null[0, lane] * generated.scale[0, lane]
        for i, token in enumerate(range(batch.given[pair], batch.given[pair + 1])):
            as_null = cells.arrive[i, lane] * null * given.state[i, lane]
            counts.jump[START, min(BACK + i + 1, FAR)] += cells.emit[i, lane] + as_null
            counts.stay[classes.given[token], _SEEN] += given.stays[i, lane]
            counts.stay[classes.given[token], _DUE] += given.due[i, lane]
        for j, token in enumerate(range(batch.generated[pair], batch.generated[pair + 1])):
            kind = classes.generated[token]
            counts.null[kind, _NULLS] += 1 - generated.links[j, lane]
            counts.null[kind, _WORDS] += 1
            if j:
                counts.jump[kind, FAR] += generated.far_jumps[j, lane]
                store(near, kind, load(near, kind) + load(work.taps, j * LANES + lane))


@kernel
def _groups(
    batch: Direction,
    jumps: Jumps,
    classes: Classes,
    order: np.ndarray,
    posterior: np.ndarray,
    log_ratio: np.ndarray,
    counts: Jumps,
    counting: bool,
) -> None:
    mode = flush_denormals()
    near = vectors(int64(2), len(jumps.jump))  # weights less the far one, and counts
    for kind in range(len(jumps.jump)):
        for d in range(LANES):
            near[0, kind, d] = jumps.jump[kind, d] - jumps.jump[kind, FAR]
            near[1, kind, d] = 0
    cells = words = 0
    for first in range(0, len(order), LANES):
        group = _group(batch, order[first : first + LANES])
        cells = max(cells, group.n * group.m)
        words = max(words, max(group.n, group.m))
    work = trellis(cells, words)
    for first in range(0, len(order), LANES):
        group = _group(batch, order[first : first + LANES])
        _start(batch, jumps, near[0], classes, group, work)
        _copy_cells(batch, group, batch.ratios, work, np.bool_(True))
        forward(work, group, counting)
        _end(batch, jumps, group, work, log_ratio, counts)
        backward(work, group, counting)
        if counting:
            _count(batch, classes, group, work, near[1], counts)
        _copy_cells(batch, group, posterior, work, np.bool_(False))
    for kind in range(len(jumps.jump)):
        for d in range(LANES):
            counts.jump[kind, d] += near[1, kind, d]
    restore_denormals(mode)


def hmm(
    batch: Direction,
    jumps: Jumps,
    classes: Classes,
    posterior: np.ndarray,
    log_ratio: np.ndarray,
    counts: Jumps,
    counting: bool,
) -> None:
    """Write posteriors by cell; add each pair's log-likelihood ratio, and the expected counts.

    Unless `counting`, the counts are left incomplete.
    """
    n, m = np.diff(batch.given), np.diff(batch.generated)
    order = np.lexsort((-np.minimum(n, m), -np.maximum(n, m)))
    _groups(batch, jumps, classes, order, posterior, log_ratio, counts, counting)
