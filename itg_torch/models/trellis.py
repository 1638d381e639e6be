"""The forward-backward algorithm of the HMM, for sixteen pairs at once.

Every array is (rows, LANES), with a lane for each pair of a *group*. Padding only adds zeros and
multiplies by ones, so a pair's result does not depend on its group. A null word keeps the position.
Far jumps share a weight, so a pair costs O(n m).
"""

from typing import NamedTuple

import numpy as np

from itg_torch.jit.decorators import borrowing, helper, int64
from itg_torch.jit.floats import LANES, fma, load, spread, store, transpose, vectors

BACK = 7  # jumps from -BACK to AHEAD have their own weights
AHEAD = 8
BLOCK = 4  # sums of a correlation that are in registers together


class Group(NamedTuple):
    """Pairs, and the bounds of their lengths."""

    pairs: np.ndarray
    places: np.ndarray  # (LANES, 3) where their cells are in the batch
    n: int  # given words
    m: int  # generated words
    least_n: int


class Cells(NamedTuple):
    """Row j n + i is for generated word j and given word i."""

    emit: np.ndarray  # the ratio, and after the backward pass the posterior
    arrive: np.ndarray  # the forward weight after the jump
    inverse: np.ndarray  # 1 over the total of the jumps from here
    leave: np.ndarray  # the forward weight before the jump, times that


class Generated(NamedTuple):
    """A row for each generated word."""

    exists: np.ndarray  # 1, or 0 for padding
    linked: np.ndarray  # the probability of not null
    null: np.ndarray  # the weight of coming from null
    far: np.ndarray
    scale: np.ndarray  # 1 over the sum of the forward weights
    links: np.ndarray  # the posterior of not null
    far_jumps: np.ndarray  # and of a far jump


class Given(NamedTuple):
    """A row for each given word, and zeros after the last."""

    exists: np.ndarray
    is_last: np.ndarray
    extra: np.ndarray  # the factor on staying, less 1
    state: np.ndarray  # forward or backward weights
    signal: np.ndarray  # what is correlated with the jumps, from row BLOCK on
    near: np.ndarray  # and the result
    stays: np.ndarray  # the counts of staying
    due: np.ndarray


class Trellis(NamedTuple):
    cells: Cells
    generated: Generated
    given: Given
    taps: np.ndarray  # LANES rows for each generated word: its near jumps' weights, less the far
    sums: np.ndarray  # row BACK + d: the current word's taps from jump 0 to d < 0, or 1 to d > 0
    length: np.ndarray  # one row: the number of given words
    far_mass: np.ndarray  # one row: what the current word's far jumps bring to each place


@helper
def trellis(cells: int, words: int) -> Trellis:
    """With room for so many cells a pair, and so many words a side."""
    grids = vectors(int64(4), cells + LANES * words)  # tiles are copied whole
    a = vectors(int64(7), words)
    b = vectors(int64(8), words + 2 * AHEAD)
    c = vectors(int64(3), int64(LANES))
    return Trellis(
        Cells(grids[0], grids[1], grids[2], grids[3]),
        Generated(a[0], a[1], a[2], a[3], a[4], a[5], a[6]),
        Given(b[0], b[1], b[2], b[3], b[4], b[5], b[6], b[7]),
        vectors(int64(1), LANES * words)[0], c[0], c[1], c[2],
    )  # fmt: skip


@borrowing
def _correlate(
    signal: np.ndarray,
    n: int,
    shift: int,
    taps: np.ndarray,
    span: range,
    out: np.ndarray,
    size: int,
) -> None:
    """out[i] = the sum over k of signal[i + shift + k] taps[span[k]], for i < size."""
    for i in range(0, size, BLOCK):
        a = b = c = d = spread(0)
        for k in range(max(0, 1 - BLOCK - i - shift), min(len(span), n - i - shift)):
            tap = load(taps, span.start + k * span.step)
            at = BLOCK + i + shift + k
            a = fma(load(signal, at), tap, a)
            b = fma(load(signal, at + 1), tap, b)
            c = fma(load(signal, at + 2), tap, c)
            d = fma(load(signal, at + 3), tap, d)
        store(out, i, a)
        store(out, i + 1, b)
        store(out, i + 2, c)
        store(out, i + 3, d)


@borrowing
def _leave(work: Trellis, group: Group, j: int, counting: bool) -> None:
    """Write `signal`, the forward weights over their jumps' totals, and `far_mass`."""
    cells, generated, given, taps, sums, length, far_mass = work
    n = group.n
    far = load(generated.far, j)
    still = load(taps, j * LANES + BACK) + far
    behind, ahead = far * load(length, 0), spread(0)
    for d in range(AHEAD):
        behind = behind + load(taps, j * LANES + BACK - d)
        ahead = ahead + load(taps, j * LANES + BACK + d + 1)
        store(sums, BACK - d, behind)
        store(sums, BACK + d + 1, ahead)
    mass = spread(0)
    for i in range(n):
        total = fma(ahead, load(given.exists, i + AHEAD), load(sums, BACK - min(i, BACK)))
        for d in range(max(1, group.least_n - 1 - i), min(AHEAD, n - i)):
            total = fma(load(sums, BACK + d), load(given.is_last, i + d), total)
        inverse = load(given.exists, i) / fma(still, load(given.extra, i), total)
        before = load(given.state, i) * load(generated.scale, j - 1)
        leaving = before * inverse
        store(given.state, i, before)
        store(given.signal, BLOCK + i, leaving)
        store(cells.inverse, j * n + i, inverse)
        if counting:
            store(cells.leave, j * n + i, leaving)
        mass = mass + leaving
    store(far_mass, 0, far * mass)


@borrowing
def forward(work: Trellis, group: Group, counting: bool) -> None:
    """Fill the trellis, and leave the last weights in `state`."""
    cells, generated, given, taps, _, _, far_mass = work
    n = group.n
    for j in range(group.m):
        if j:
            _leave(work, group, j, counting)
            backwards = range(j * LANES + LANES - 1, j * LANES - 1, -1)
            _correlate(given.signal, n, int64(-AHEAD), taps, backwards, given.near, n)
        still = load(taps, j * LANES + BACK) + load(generated.far, j)
        linked, null = load(generated.linked, j), load(generated.null, j)
        mass = spread(0)
        for i in range(n):
            arriving = before = load(given.state, i)
            if j:
                moved = load(given.near, i) + load(far_mass, 0)
                arriving = fma(still * load(given.extra, i), load(given.signal, BLOCK + i), moved)
            after = fma(arriving, load(cells.emit, j * n + i) * linked, before * null)
            store(cells.arrive, j * n + i, arriving)
            store(given.state, i, after)
            mass = mass + after
        exists = load(generated.exists, j)
        store(generated.scale, j, spread(1) / fma(mass, exists, spread(1) - exists))
    for i in range(n):
        store(given.state, i, load(given.state, i) * load(generated.scale, group.m - 1))


@borrowing
def backward(work: Trellis, group: Group, counting: bool) -> None:
    """From the last backward weights in `state`, turn `emit` into posteriors.

    If counting, each word's `taps` become its counts of near jumps, with a row for each pair.
    """
    cells, generated, given, taps, sums, _, _ = work
    n = group.n
    for j in range(group.m - 1, -1, -1):
        scale = load(generated.scale, j)
        linked = load(generated.linked, j) * scale
        mass = links = stayed = spread(0)
        for i in range(n):
            onward = load(given.state, i) * load(cells.emit, j * n + i) * linked
            posterior = onward * load(cells.arrive, j * n + i)
            store(given.signal, BLOCK + i, onward)
            store(cells.emit, j * n + i, posterior)
            mass = mass + onward
            links = links + posterior
        store(generated.links, j, links)
        if j == 0:
            break
        far = load(generated.far, j)
        still = load(taps, j * LANES + BACK) + far
        null = load(generated.null, j) * scale
        shift = int64(-BACK)
        _correlate(given.signal, n, shift, taps, range(j * LANES, (j + 1) * LANES), given.near, n)
        for i in range(n):
            plain = still * load(given.signal, BLOCK + i)
            added = plain * load(given.extra, i)
            onward = fma(far, mass, load(given.near, i) + added) * load(cells.inverse, j * n + i)
            store(given.state, i, fma(load(given.state, i), null, onward))
            if counting:
                leaving = load(cells.leave, j * n + i)
                store(given.stays, i, fma(leaving, plain + added, load(given.stays, i)))
                store(given.due, i, fma(leaving * onward, still, load(given.due, i)))
                stayed = fma(leaving, added, stayed)
        if counting:
            row = range(j * n, (j + 1) * n)
            _correlate(given.signal, n, shift, cells.leave, row, sums, int64(LANES))
            for d in range(LANES):
                count = load(sums, d) * (load(taps, j * LANES + d) + far)
                count = count + stayed if d == BACK else count
                store(sums, d, count)
                links = links - count
            store(generated.far_jumps, j, links)
            transpose((sums, 0, 1), (taps, j * LANES, 1))
