"""The whole chart of one pair, inside and outside, in any semiring.

The grammar and its source are in `chart.dense.reference`, and `chart.dense.tensor` is the reference
implementation of these passes.

Each source span has triangular matrices over target spans (see `triangles`), stored by the span's
end and then its start. Both passes take one end at a time, so that only the left children stream
through the cache, in memory order.
"""

from typing import Any, NamedTuple

import numpy as np

from itg_torch.chart.dense.triangles import (
    Triangle,
    add_left_gradient,
    add_product,
    add_right_gradient,
    flip,
    flipped_count,
    row_count,
    row_index,
    triangle,
)
from itg_torch.chart.vector_semirings import (
    add,
    add_lanes,
    load,
    mul,
    row_bytes,
    splat,
    store,
    store_first,
    zero,
)
from itg_torch.jit.decorators import helper, inline
from itg_torch.jit.simd import VECTOR_BYTES, flush_denormals, restore_denormals
from itg_torch.runtime.signals import interruptible, should_stop, stop_at

_LONG = 1700  # a pair of more links than this takes long enough to heed signals


class Table(NamedTuple):
    """An array of a semiring's numbers, by address; absent if that is 0. Planes come last."""

    address: int
    strides: tuple[int, int, int, int, int, int]  # in bytes, the pair's first


class Tables(NamedTuple):
    """What a batch reads and writes: the fields of `chart.semirings.Weights` and `Sums`."""

    link: Table
    source_runs: Table
    target_runs: Table
    rules: Table
    cells: Table
    total: Table
    link_marginals: Table
    rule_marginals: Table
    cell_marginals: Table
    chart: Table


class Space(NamedTuple):
    """One pair's sizes, and the addresses of its matrices in the work space."""

    pair: int
    n: int
    m: int
    shape: Triangle
    size: int  # bytes in a matrix
    flipped_size: int
    tails: int  # [u, l]: the weight of leaving u + 1 .. l unaligned
    root: int  # [u, m - 1]: the weight of leaving the words before u unaligned
    weight: int  # the cell weights of the current span
    as_straight: int  # the outside of the current span as a straight node's right child
    as_inverted: int
    flipped: int
    straight: int  # for each start: A in the inside pass, its outside in the outside pass
    inverted: int  # likewise B
    link_outside: int  # a row for each link
    x: int  # for each span: A + B + C
    bc: int  # for each span: (B + C) times the straight rule
    ac: int  # for each span: (A + C) times the inverted rule
    x_outside: int
    x_flipped: int


def work_bytes(n: Any, m: Any, planes: int, outside: bool) -> Any:
    """An upper bound on the work space for a pair, or for each of an array of them."""
    strips = (m + 7) // 8
    spans = n * (n + 1) // 2
    matrices = 6 + 2 * n + (5 if outside else 3) * spans
    return (matrices * 4 * strips * (strips + 1) + n * m + 16) * planes * VECTOR_BYTES


@helper
def lay_out(semiring: Any, work: int, pair: int, n: int, m: int) -> Space:
    row = row_bytes(semiring)
    shape = triangle(m)
    size, flipped_size = row * row_count(shape), row * flipped_count(shape)
    a = work + 8 * row
    column = a + 5 * size + flipped_size
    link_outside = column + 2 * n * size
    x = link_outside + n * m * row
    chart = n * (n + 1) // 2 * size
    return Space(
        pair, n, m, shape, size, flipped_size,
        a, a + size, a + 2 * size, a + 3 * size, a + 4 * size, a + 5 * size,
        column, column + n * size, link_outside,
        x, x + chart, x + 2 * chart, x + 3 * chart, x + 4 * chart,
    )  # fmt: skip


@inline
def span(start: int, end: int) -> int:
    return end * (end - 1) // 2 + start


@inline
def entry(semiring: Any, shape: Triangle, first: int, last: int) -> int:
    """The offset in a matrix of a target span, with words numbered from 0."""
    column = last + shape.pad
    return row_bytes(semiring) * row_index(shape, column >> 3, first + shape.pad) + 8 * (column & 7)


@inline
def place(table: Table, pair: int, i: int, j: int) -> int:
    return table.address + pair * table.strides[0] + i * table.strides[1] + j * table.strides[2]


@inline
def _read(semiring: Any, table: Table, pair: int, i: int, j: int) -> Any:
    return splat(semiring, place(table, pair, i, j), 8)


@helper
def _clear(semiring: Any, address: int, size: int) -> None:
    for offset in range(0, size, row_bytes(semiring)):
        store(semiring, zero(semiring), address + offset)


@helper
def _pack(
    semiring: Any, space: Space, matrix: int, source: int, by_first: int, by_last: int
) -> None:
    """Fill a cleared matrix from an array with the given strides."""
    for first in range(space.m):
        for last in range(first, space.m):
            number = splat(semiring, source + first * by_first + last * by_last, 8)
            store_first(
                semiring, number, matrix + entry(semiring, space.shape, first, last), VECTOR_BYTES
            )


@helper
def _unpack(semiring: Any, space: Space, matrix: int, out: int, by_first: int, by_end: int) -> None:
    for first in range(space.m):
        for last in range(first, space.m):
            number = splat(
                semiring, matrix + entry(semiring, space.shape, first, last), VECTOR_BYTES
            )
            store_first(semiring, number, out + first * by_first + (last + 1) * by_end, 8)


@helper
def _load_cell_weights(semiring: Any, cells: Table, space: Space, s: int, t: int) -> None:
    if cells.address:
        by_first, by_end = cells.strides[3], cells.strides[4]
        _pack(
            semiring, space, space.weight, place(cells, space.pair, s, t) + by_end, by_first, by_end
        )


@helper
def _prepare(semiring: Any, tables: Tables, space: Space) -> None:
    runs = tables.target_runs
    _clear(semiring, space.tails, 3 * space.size)
    _pack(
        semiring,
        space,
        space.tails,
        place(runs, space.pair, 1, 1),
        runs.strides[1],
        runs.strides[2],
    )
    _pack(semiring, space, space.weight, place(runs, space.pair, 0, 0), 0, 0)  # an empty run is 1
    for u in range(space.m):
        address = space.root + entry(semiring, space.shape, u, space.m - 1)
        store_first(semiring, _read(semiring, runs, space.pair, 0, u), address, VECTOR_BYTES)


@helper
def _close_inside(semiring: Any, tables: Tables, space: Space, s: int, t: int) -> None:
    """Add the leaves to a span whose binary nodes are summed, and store its three matrices."""
    pair = space.pair
    shape = space.shape
    straight = _read(semiring, tables.rules, pair, 0, 0)
    inverted = _read(semiring, tables.rules, pair, 1, 0)
    tail = _read(semiring, tables.source_runs, pair, s + 1, t)
    _load_cell_weights(semiring, tables.cells, space, s, t)
    matrix = span(s, t) * space.size
    column = s * space.size
    at = 0
    for strip in range(shape.strips):
        for u in range(8 * strip + 8 - shape.pad):
            link = mul(semiring, _read(semiring, tables.link, pair, s, u), tail)
            c = mul(semiring, link, load(semiring, space.tails + at))
            a = load(semiring, space.straight + column + at)
            b = load(semiring, space.inverted + column + at)
            weight = load(semiring, space.weight + at)
            bc = add(semiring, b, c)
            store(semiring, mul(semiring, add(semiring, a, bc), weight), space.x + matrix + at)
            store(
                semiring, mul(semiring, mul(semiring, bc, weight), straight), space.bc + matrix + at
            )
            ac = mul(semiring, add(semiring, a, c), weight)
            store(semiring, mul(semiring, ac, inverted), space.ac + matrix + at)
            at += row_bytes(semiring)


@helper
def inside(semiring: Any, tables: Tables, space: Space) -> bool:
    """Fill the chart, and write the total weight of the pair's alignments. True if interrupted."""
    pair = space.pair
    n = space.n
    shape = space.shape
    size = space.size
    _prepare(semiring, tables, space)
    for t in range(1, n + 1):
        _clear(semiring, space.straight, t * size)
        _clear(semiring, space.inverted, t * size)
        if n * space.m > _LONG and should_stop():
            return True
        for k in range(t - 1, -1, -1):
            _close_inside(semiring, tables, space, k, t)
            right = span(k, t) * size
            for s in range(k):
                left = space.x + span(s, k) * size
                a, b = space.straight + s * size, space.inverted + s * size
                add_product(semiring, shape, a, left, space.bc + right, left + size)
                add_product(semiring, shape, b, space.ac + right, left, a + size)
    total = zero(semiring)
    for s in range(n):
        prefix = _read(semiring, tables.source_runs, pair, 0, s)
        for at in range(0, size, row_bytes(semiring)):
            x = load(semiring, space.x + span(s, n) * size + at)
            total = add(
                semiring,
                total,
                mul(semiring, mul(semiring, x, load(semiring, space.root + at)), prefix),
            )
    source, target = tables.source_runs, tables.target_runs
    empty = mul(
        semiring, _read(semiring, source, pair, 0, n), _read(semiring, target, pair, 0, space.m)
    )
    store_first(
        semiring,
        add(semiring, add_lanes(semiring, total), empty),
        place(tables.total, pair, 0, 0),
        8,
    )
    return False


@helper
def _add_to_table(semiring: Any, table: Table, pair: int, i: int, j: int, lanes: Any) -> None:
    total = add(semiring, _read(semiring, table, pair, i, j), add_lanes(semiring, lanes))
    store_first(semiring, total, place(table, pair, i, j), 8)


@helper
def _close_outside(semiring: Any, tables: Tables, space: Space, s: int, t: int) -> None:
    """Turn the outside of a span's three matrices into that of A, B and the leaves."""
    pair = space.pair
    shape = space.shape
    row = row_bytes(semiring)
    straight = _read(semiring, tables.rules, pair, 0, 0)
    inverted = _read(semiring, tables.rules, pair, 1, 0)
    tail = _read(semiring, tables.source_runs, pair, s + 1, t)
    _load_cell_weights(semiring, tables.cells, space, s, t)
    matrix = span(s, t) * space.size
    column = s * space.size
    at = 0
    straight_marginal = inverted_marginal = zero(semiring)
    for strip in range(shape.strips):
        for u in range(8 * strip + 8 - shape.pad):
            x = load(semiring, space.x_outside + matrix + at)
            weight = load(semiring, space.weight + at)
            bc, ac = load(semiring, space.as_straight + at), load(semiring, space.as_inverted + at)
            # A binary node has one right child, so the marginals of those count the rules.
            bc_marginal = mul(semiring, bc, load(semiring, space.bc + matrix + at))
            ac_marginal = mul(semiring, ac, load(semiring, space.ac + matrix + at))
            straight_marginal = add(semiring, straight_marginal, bc_marginal)
            inverted_marginal = add(semiring, inverted_marginal, ac_marginal)
            if tables.cell_marginals.address:
                x_marginal = mul(semiring, x, load(semiring, space.x + matrix + at))
                store(
                    semiring,
                    add(semiring, x_marginal, add(semiring, bc_marginal, ac_marginal)),
                    space.as_straight + at,
                )
            bc, ac = mul(semiring, bc, straight), mul(semiring, ac, inverted)
            store(
                semiring, mul(semiring, add(semiring, x, ac), weight), space.straight + column + at
            )
            store(
                semiring, mul(semiring, add(semiring, x, bc), weight), space.inverted + column + at
            )
            c = mul(semiring, add(semiring, x, add(semiring, bc, ac)), weight)
            leaf = mul(semiring, mul(semiring, c, load(semiring, space.tails + at)), tail)
            link_row = space.link_outside + (s * space.m + u) * row
            store(semiring, add(semiring, load(semiring, link_row), leaf), link_row)
            at += row
    _add_to_table(semiring, tables.rule_marginals, pair, 0, 0, straight_marginal)
    _add_to_table(semiring, tables.rule_marginals, pair, 1, 0, inverted_marginal)
    if tables.cell_marginals.address:
        out = place(tables.cell_marginals, pair, s, t)
        strides = tables.cell_marginals.strides
        _unpack(semiring, space, space.as_straight, out, strides[3], strides[4])


@helper
def _outside(semiring: Any, tables: Tables, space: Space) -> bool:
    pair = space.pair
    n = space.n
    shape = space.shape
    size = space.size
    row = row_bytes(semiring)
    _clear(semiring, space.link_outside, n * space.m * row)
    _clear(semiring, space.x_outside, span(0, n) * size)
    for index in range(span(0, n)):
        flip(semiring, shape, space.x_flipped + index * space.flipped_size, space.x + index * size)
    for s in range(n):
        prefix = _read(semiring, tables.source_runs, pair, 0, s)
        for at in range(0, size, row):
            seed = mul(semiring, load(semiring, space.root + at), prefix)
            store(semiring, seed, space.x_outside + span(s, n) * size + at)
    for t in range(n, 0, -1):
        if n * space.m > _LONG and should_stop():
            return True
        for k in range(t):
            right = span(k, t) * size
            _clear(semiring, space.as_straight, 2 * size)
            flip(semiring, shape, space.flipped, space.bc + right)
            for s in range(k):
                a, b = space.straight + s * size, space.inverted + s * size
                x, out = space.x + span(s, k) * size, space.x_outside + span(s, k) * size
                flipped = space.x_flipped + span(s, k) * space.flipped_size
                add_right_gradient(semiring, shape, space.as_straight, x, a, out + size)
                add_left_gradient(
                    semiring, shape, out, a, space.flipped, flipped + space.flipped_size
                )
                add_left_gradient(semiring, shape, space.as_inverted, b, flipped, x + size)
                add_right_gradient(semiring, shape, out, space.ac + right, b, b + size)
            _close_outside(semiring, tables, space, k, t)
    for s in range(n):
        for u in range(space.m):
            outside = load(semiring, space.link_outside + (s * space.m + u) * row)
            marginal = mul(semiring, outside, _read(semiring, tables.link, pair, s, u))
            _add_to_table(semiring, tables.link_marginals, pair, s, u, marginal)
    return False


@helper
def export_chart(semiring: Any, chart: Table, space: Space) -> None:
    for t in range(1, space.n + 1):
        for s in range(t):
            for kind, matrices in enumerate((space.x, space.bc, space.ac)):
                out = place(chart, space.pair, s, t) + kind * chart.strides[5]
                matrix = matrices + span(s, t) * space.size
                _unpack(semiring, space, matrix, out, chart.strides[3], chart.strides[4])


@interruptible
def sum_alignments(semiring: Any, tables: Tables, work: np.ndarray, jobs: np.ndarray) -> None:
    """For rows of (pair, n, m), write the output tables that are present. They start at zero."""
    mode = flush_denormals()
    for job in range(len(jobs)):
        pair, n, m = jobs[job]
        space = lay_out(semiring, np.intp(work.ctypes.data), pair, n, m)
        stopped = inside(semiring, tables, space)
        if not stopped and tables.link_marginals.address:
            stopped = _outside(semiring, tables, space)
        if stopped or stop_at(job, 32):
            break
        if tables.chart.address:
            export_chart(semiring, tables.chart, space)
    restore_denormals(mode)
