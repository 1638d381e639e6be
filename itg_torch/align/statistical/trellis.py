"""The forward-backward algorithm of the HMM, for sixteen pairs at once.

Every row has a lane for each pair of a *group*. Padding only adds zeros and multiplies by ones, so
a pair's result does not depend on its group. A null word keeps the position. Far jumps share a
weight, so a pair costs O(n m).

Forward weights are held for one *segment* of the generated words at a time. Most groups have only
one. In the others, the backward pass finds each segment's forward weights again from those at
its start.
"""

import math
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from itg_torch.jit.decorators import borrowing, int64
from itg_torch.jit.floats import LANES, Rows, fma, holds_only_rows, spread, transpose

BACK = 7  # jumps from -BACK to AHEAD have their own weights
AHEAD = 8
BLOCK = 4  # sums of a correlation that are in registers together


class Group(NamedTuple):
    """Pairs, and the bounds of their lengths."""

    pairs: np.ndarray  # (LANES,) of `align.statistical.hmm_kernel.PAIR`
    n: Any  # given words
    m: Any  # generated words
    least_n: Any
    segment: Any  # generated words
    is_long: Any  # whether even the ratios are held for only one segment at a time


class Grid(NamedTuple):
    """The trellis itself. Row j n + i is for the segment's generated word j and given word i."""

    arrive: Rows  # the forward weight after the jump
    inverse: Rows  # 1 over the total of the jumps from here
    leave: Rows  # the forward weight before the jump, times that


class Generated(NamedTuple):
    """A row for each generated word."""

    exists: Rows  # 1, or 0 for padding
    linked: Rows  # the probability of not null
    null: Rows  # the weight of coming from null
    far: Rows
    scale: Rows  # 1 over the sum of the forward weights
    links: Rows  # the posterior of not null
    far_jumps: Rows  # and of a far jump


class Given(NamedTuple):
    """A row for each given word, and zeros after the last."""

    exists: Rows
    is_last: Rows
    extra: Rows  # the factor on staying, less 1
    state: Rows  # forward or backward weights
    signal: Rows  # what is correlated with the jumps, from row BLOCK on
    near: Rows  # and the result
    stays: Rows  # the counts of staying
    due: Rows


@holds_only_rows
class Trellis(NamedTuple):
    grid: Grid
    generated: Generated
    given: Given
    kept: Rows  # n rows of forward weights for the start of each segment, then of backward ones
    taps: Rows  # LANES rows for each generated word: its near jumps' weights, less the far
    sums: Rows  # row BACK + d: the current word's taps from jump 0 to d < 0, or 1 to d > 0
    masks: Rows  # work space, with a row for each word and at least LANES rows
    length: Rows  # one row: the number of given words
    far_mass: Rows  # one row: what the current word's far jumps bring to each place


def by_lengths(n: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Order pairs so that a group of neighbours has little padding, the longest first.

    They are cut into runs by n, and the runs are sorted by m, up and down in turn.
    """
    by_n = np.argsort(-n, kind="stable")
    groups_in_run = max(round(math.sqrt(len(n) / LANES / 5)), 1)
    run = np.arange(len(n)) // (LANES * groups_in_run)
    return by_n[np.lexsort((np.where(run % 2, m[by_n], -m[by_n]), run))]


def trellis(n: np.ndarray, m: np.ndarray, segment: np.ndarray) -> Trellis:
    """Allocate a trellis with room for any group of these sizes."""
    words = max(n.max(), m.max())
    sizes = [np.max(n * np.minimum(m, segment))] * len(Grid._fields)
    sizes += [words] * len(Generated._fields) + [words + 2 * AHEAD] * len(Given._fields)
    kept = np.max(n * (m // segment + 1))
    rows = iter(Rows.allocate([*sizes, kept, LANES * words, LANES, words + LANES, 1, 1]))
    parts = (kind._make(islice(rows, len(kind._fields))) for kind in (Grid, Generated, Given))
    return Trellis._make([*parts, *rows])


@borrowing
def _correlate(
    signal: Rows, n: int, shift: int, taps: Rows, span: range, out: Rows, size: int
) -> None:
    """Set out[i] to the sum over k of signal[i + shift + k] taps[span[k]], for i < size."""
    for i in range(0, size, BLOCK):
        a = b = c = d = spread(0)
        for k in range(max(0, 1 - BLOCK - i - shift), min(len(span), n - i - shift)):
            tap = taps[span.start + k * span.step]
            at = BLOCK + i + shift + k
            a = fma(signal[at], tap, a)
            b = fma(signal[at + 1], tap, b)
            c = fma(signal[at + 2], tap, c)
            d = fma(signal[at + 3], tap, d)
        out[i] = a
        out[i + 1] = b
        out[i + 2] = c
        out[i + 3] = d


@borrowing
def _leave(work: Trellis, group: Group, j: int, row: int, counting: bool) -> None:
    """Divide the forward weights by their jumps' totals into `signal`, and sum them into
    `far_mass`.
    """
    grid, generated, given, _, taps, sums, _, length, far_mass = work
    n = group.n
    far = generated.far[j]
    still = taps[j * LANES + BACK] + far
    behind, ahead = far * length[0], spread(0)
    for d in range(AHEAD):
        behind = behind + taps[j * LANES + BACK - d]
        ahead = ahead + taps[j * LANES + BACK + d + 1]
        sums[BACK - d] = behind
        sums[BACK + d + 1] = ahead
    mass = spread(0)
    for i in range(n):
        total = fma(ahead, given.exists[i + AHEAD], sums[BACK - min(i, BACK)])
        for d in range(max(1, group.least_n - 1 - i), min(AHEAD, n - i)):
            total = fma(sums[BACK + d], given.is_last[i + d], total)
        inverse = given.exists[i] / fma(still, given.extra[i], total)
        before = given.state[i] * generated.scale[j - 1]
        leaving = before * inverse
        given.state[i] = before
        given.signal[BLOCK + i] = leaving
        grid.inverse[row + i] = inverse
        if counting:
            grid.leave[row + i] = leaving
        mass = mass + leaving
    far_mass[0] = far * mass


@borrowing
def forward(work: Trellis, emit: Rows, group: Group, start: int, counting: bool) -> None:
    """Fill the segment from `start`. The weights in `state` still lack their word's `scale`.

    Row j n + i of `emit` has the ratio of generated word j and given word i. In a long group, j
    counts from `start`.
    """
    grid, generated, given, _, taps, _, _, _, far_mass = work
    n = group.n
    for j in range(start, min(start + group.segment, group.m)):
        row, emitted = (j - start) * n, (j - start * group.is_long) * n
        if j:
            _leave(work, group, j, row, counting)
            backwards = range(j * LANES + LANES - 1, j * LANES - 1, -1)
            _correlate(given.signal, n, int64(-AHEAD), taps, backwards, given.near, n)
        still = taps[j * LANES + BACK] + generated.far[j]
        linked, null = generated.linked[j], generated.null[j]
        mass = spread(0)
        for i in range(n):
            arriving = before = given.state[i]
            if j:
                moved = given.near[i] + far_mass[0]
                arriving = fma(still * given.extra[i], given.signal[BLOCK + i], moved)
            after = fma(arriving, emit[emitted + i] * linked, before * null)
            grid.arrive[row + i] = arriving
            given.state[i] = after
            mass = mass + after
        exists = generated.exists[j]
        generated.scale[j] = spread(1) / fma(mass, exists, spread(1) - exists)


@borrowing
def backward(work: Trellis, emit: Rows, group: Group, start: int, counting: bool) -> None:
    """From the backward weights in `state`, turn a segment's part of `emit` into posteriors.

    If counting, each word's `taps` become its counts of near jumps, with a row for each pair.
    """
    grid, generated, given, _, taps, sums, _, _, _ = work
    n = group.n
    for j in range(min(start + group.segment, group.m) - 1, start - 1, -1):
        row, emitted = (j - start) * n, (j - start * group.is_long) * n
        scale = generated.scale[j]
        linked = generated.linked[j] * scale
        mass = links = stayed = spread(0)
        for i in range(n):
            onward = given.state[i] * emit[emitted + i] * linked
            posterior = onward * grid.arrive[row + i]
            given.signal[BLOCK + i] = onward
            emit[emitted + i] = posterior
            mass = mass + onward
            links = links + posterior
        generated.links[j] = links
        if j == 0:
            break
        far = generated.far[j]
        still = taps[j * LANES + BACK] + far
        null = generated.null[j] * scale
        shift = int64(-BACK)
        forwards = range(j * LANES, (j + 1) * LANES)
        _correlate(given.signal, n, shift, taps, forwards, given.near, n)
        for i in range(n):
            plain = still * given.signal[BLOCK + i]
            added = plain * given.extra[i]
            onward = fma(far, mass, given.near[i] + added) * grid.inverse[row + i]
            given.state[i] = fma(given.state[i], null, onward)
            if counting:
                leaving = grid.leave[row + i]
                given.stays[i] = fma(leaving, plain + added, given.stays[i])
                given.due[i] = fma(leaving * onward, still, given.due[i])
                stayed = fma(leaving, added, stayed)
        if counting:
            _correlate(given.signal, n, shift, grid.leave, range(row, row + n), sums, int64(LANES))
            for d in range(LANES):
                count = sums[d] * (taps[j * LANES + d] + far)
                count = count + stayed if d == BACK else count
                sums[d] = count
                links = links - count
            generated.far_jumps[j] = links
            transpose((sums, 0, 1), (taps, j * LANES, 1))


@borrowing
def copy_rows(source: Rows, first: int, target: Rows, place: int, count: int) -> None:
    for i in range(count):
        target[place + i] = source[first + i]
