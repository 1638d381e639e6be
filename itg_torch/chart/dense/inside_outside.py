"""The whole chart of one pair, inside and outside, in any ring. `chart.dense.tensor` is the twin.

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
from itg_torch.jit.decorators import helper, inline, kernel
from itg_torch.jit.simd import VECTOR_BYTES, flush_denormals, restore_denormals
from itg_torch.runtime.signals import propagate, signalled

_LONG = 1700  # a pair of more links than this takes long enough to heed signals


class Table(NamedTuple):
    """An array of numbers of a ring, by address; absent if that is 0. Planes are the last axis."""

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
    link_flow: Table
    rule_flow: Table
    cell_flow: Table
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
    flows: int  # for each link, a row
    x: int  # for each span: A + B + C
    bc: int  # for each span: (B + C) times the straight rule
    ac: int  # for each span: (A + C) times the inverted rule
    x_outside: int
    x_flipped: int


def work_bytes(n: Any, m: Any, planes: int, outside: bool) -> Any:
    """An upper bound on the work space for a pair, or for each of an array of them."""
    strips, spans = (m + 7) // 8, n * (n + 1) // 2
    matrices = 6 + 2 * n + (5 if outside else 3) * spans
    return (matrices * 4 * strips * (strips + 1) + n * m + 16) * planes * VECTOR_BYTES


@helper
def lay_out(ring: Any, work: int, pair: int, n: int, m: int) -> Space:
    row, shape = row_bytes(ring), triangle(m)
    size, flipped_size = row * row_count(shape), row * flipped_count(shape)
    a = work + 8 * row
    column = a + 5 * size + flipped_size
    flows = column + 2 * n * size
    x, chart = flows + n * m * row, n * (n + 1) // 2 * size
    return Space(
        pair, n, m, shape, size, flipped_size,
        a, a + size, a + 2 * size, a + 3 * size, a + 4 * size, a + 5 * size,
        column, column + n * size, flows,
        x, x + chart, x + 2 * chart, x + 3 * chart, x + 4 * chart,
    )  # fmt: skip


@inline
def span(start: int, end: int) -> int:
    return end * (end - 1) // 2 + start


@inline
def entry(ring: Any, shape: Triangle, first: int, last: int) -> int:
    """The offset in a matrix of a target span, with words numbered from 0."""
    column = last + shape.pad
    return row_bytes(ring) * row_index(shape, column >> 3, first + shape.pad) + 8 * (column & 7)


@inline
def place(table: Table, pair: int, i: int, j: int) -> int:
    return table.address + pair * table.strides[0] + i * table.strides[1] + j * table.strides[2]


@inline
def _read(ring: Any, table: Table, pair: int, i: int, j: int) -> Any:
    return splat(ring, place(table, pair, i, j), 8)


@helper
def _clear(ring: Any, address: int, size: int) -> None:
    for offset in range(0, size, row_bytes(ring)):
        store(ring, zero(ring), address + offset)


@helper
def _pack(ring: Any, space: Space, matrix: int, source: int, by_first: int, by_last: int) -> None:
    """Fill a cleared matrix from an array with the given strides."""
    for first in range(space.m):
        for last in range(first, space.m):
            number = splat(ring, source + first * by_first + last * by_last, 8)
            store_first(ring, number, matrix + entry(ring, space.shape, first, last), VECTOR_BYTES)


@helper
def _unpack(ring: Any, space: Space, matrix: int, out: int, by_first: int, by_end: int) -> None:
    for first in range(space.m):
        for last in range(first, space.m):
            number = splat(ring, matrix + entry(ring, space.shape, first, last), VECTOR_BYTES)
            store_first(ring, number, out + first * by_first + (last + 1) * by_end, 8)


@helper
def _load_cell_weights(ring: Any, cells: Table, space: Space, s: int, t: int) -> None:
    if cells.address:
        by_first, by_end = cells.strides[3], cells.strides[4]
        _pack(ring, space, space.weight, place(cells, space.pair, s, t) + by_end, by_first, by_end)


@helper
def _prepare(ring: Any, tables: Tables, space: Space) -> None:
    runs = tables.target_runs
    _clear(ring, space.tails, 3 * space.size)
    _pack(ring, space, space.tails, place(runs, space.pair, 1, 1), runs.strides[1], runs.strides[2])
    _pack(ring, space, space.weight, place(runs, space.pair, 0, 0), 0, 0)  # an empty run is 1
    for u in range(space.m):
        address = space.root + entry(ring, space.shape, u, space.m - 1)
        store_first(ring, _read(ring, runs, space.pair, 0, u), address, VECTOR_BYTES)


@helper
def _close_inside(ring: Any, tables: Tables, space: Space, s: int, t: int) -> None:
    """Add the leaves to a span whose binary nodes are summed, and store its three matrices."""
    pair, shape = space.pair, space.shape
    straight, inverted = (
        _read(ring, tables.rules, pair, 0, 0),
        _read(ring, tables.rules, pair, 1, 0),
    )
    tail = _read(ring, tables.source_runs, pair, s + 1, t)
    _load_cell_weights(ring, tables.cells, space, s, t)
    own, column, at = span(s, t) * space.size, s * space.size, 0
    for strip in range(shape.strips):
        for u in range(8 * strip + 8 - shape.pad):
            link = mul(ring, _read(ring, tables.link, pair, s, u), tail)
            c = mul(ring, link, load(ring, space.tails + at))
            a, b = (
                load(ring, space.straight + column + at),
                load(ring, space.inverted + column + at),
            )
            weight, bc = load(ring, space.weight + at), add(ring, b, c)
            store(ring, mul(ring, add(ring, a, bc), weight), space.x + own + at)
            store(ring, mul(ring, mul(ring, bc, weight), straight), space.bc + own + at)
            ac = mul(ring, add(ring, a, c), weight)
            store(ring, mul(ring, ac, inverted), space.ac + own + at)
            at += row_bytes(ring)


@helper
def inside(ring: Any, tables: Tables, space: Space) -> bool:
    """Fill the chart, and write the total weight of the pair's alignments. True if interrupted."""
    pair, n, shape, size = space.pair, space.n, space.shape, space.size
    _prepare(ring, tables, space)
    for t in range(1, n + 1):
        _clear(ring, space.straight, t * size)
        _clear(ring, space.inverted, t * size)
        if n * space.m > _LONG and signalled():
            return True
        for k in range(t - 1, -1, -1):
            _close_inside(ring, tables, space, k, t)
            right = span(k, t) * size
            for s in range(k):
                left = space.x + span(s, k) * size
                a, b = space.straight + s * size, space.inverted + s * size
                add_product(ring, shape, a, left, space.bc + right, left + size)
                add_product(ring, shape, b, space.ac + right, left, a + size)
    total = zero(ring)
    for s in range(n):
        prefix = _read(ring, tables.source_runs, pair, 0, s)
        for at in range(0, size, row_bytes(ring)):
            x = load(ring, space.x + span(s, n) * size + at)
            total = add(ring, total, mul(ring, mul(ring, x, load(ring, space.root + at)), prefix))
    source, target = tables.source_runs, tables.target_runs
    empty = mul(ring, _read(ring, source, pair, 0, n), _read(ring, target, pair, 0, space.m))
    store_first(ring, add(ring, add_lanes(ring, total), empty), place(tables.total, pair, 0, 0), 8)
    return False


@helper
def _add_to_table(ring: Any, table: Table, pair: int, i: int, j: int, lanes: Any) -> None:
    total = add(ring, _read(ring, table, pair, i, j), add_lanes(ring, lanes))
    store_first(ring, total, place(table, pair, i, j), 8)


@helper
def _close_outside(ring: Any, tables: Tables, space: Space, s: int, t: int) -> None:
    """Turn the outside of a span's three matrices into that of A, B and the leaves."""
    pair, shape, row = space.pair, space.shape, row_bytes(ring)
    straight, inverted = (
        _read(ring, tables.rules, pair, 0, 0),
        _read(ring, tables.rules, pair, 1, 0),
    )
    tail = _read(ring, tables.source_runs, pair, s + 1, t)
    _load_cell_weights(ring, tables.cells, space, s, t)
    own, column, at = span(s, t) * space.size, s * space.size, 0
    straight_flow = inverted_flow = zero(ring)
    for strip in range(shape.strips):
        for u in range(8 * strip + 8 - shape.pad):
            x, weight = load(ring, space.x_outside + own + at), load(ring, space.weight + at)
            bc, ac = load(ring, space.as_straight + at), load(ring, space.as_inverted + at)
            # A binary node has one right child, so the flow through those counts the rules.
            bc_flow = mul(ring, bc, load(ring, space.bc + own + at))
            ac_flow = mul(ring, ac, load(ring, space.ac + own + at))
            straight_flow = add(ring, straight_flow, bc_flow)
            inverted_flow = add(ring, inverted_flow, ac_flow)
            if tables.cell_flow.address:
                x_flow = mul(ring, x, load(ring, space.x + own + at))
                store(ring, add(ring, x_flow, add(ring, bc_flow, ac_flow)), space.as_straight + at)
            bc, ac = mul(ring, bc, straight), mul(ring, ac, inverted)
            store(ring, mul(ring, add(ring, x, ac), weight), space.straight + column + at)
            store(ring, mul(ring, add(ring, x, bc), weight), space.inverted + column + at)
            c = mul(ring, add(ring, x, add(ring, bc, ac)), weight)
            leaf = mul(ring, mul(ring, c, load(ring, space.tails + at)), tail)
            flow = space.flows + (s * space.m + u) * row
            store(ring, add(ring, load(ring, flow), leaf), flow)
            at += row
    _add_to_table(ring, tables.rule_flow, pair, 0, 0, straight_flow)
    _add_to_table(ring, tables.rule_flow, pair, 1, 0, inverted_flow)
    if tables.cell_flow.address:
        out, strides = place(tables.cell_flow, pair, s, t), tables.cell_flow.strides
        _unpack(ring, space, space.as_straight, out, strides[3], strides[4])


@helper
def _outside(ring: Any, tables: Tables, space: Space) -> bool:
    pair, n, shape, size, row = space.pair, space.n, space.shape, space.size, row_bytes(ring)
    _clear(ring, space.flows, n * space.m * row)
    _clear(ring, space.x_outside, span(0, n) * size)
    for index in range(span(0, n)):
        flip(ring, shape, space.x_flipped + index * space.flipped_size, space.x + index * size)
    for s in range(n):
        prefix = _read(ring, tables.source_runs, pair, 0, s)
        for at in range(0, size, row):
            seed = mul(ring, load(ring, space.root + at), prefix)
            store(ring, seed, space.x_outside + span(s, n) * size + at)
    for t in range(n, 0, -1):
        if n * space.m > _LONG and signalled():
            return True
        for k in range(t):
            right = span(k, t) * size
            _clear(ring, space.as_straight, 2 * size)
            flip(ring, shape, space.flipped, space.bc + right)
            for s in range(k):
                a, b = space.straight + s * size, space.inverted + s * size
                x, out = space.x + span(s, k) * size, space.x_outside + span(s, k) * size
                flipped = space.x_flipped + span(s, k) * space.flipped_size
                add_right_gradient(ring, shape, space.as_straight, x, a, out + size)
                add_left_gradient(ring, shape, out, a, space.flipped, flipped + space.flipped_size)
                add_left_gradient(ring, shape, space.as_inverted, b, flipped, x + size)
                add_right_gradient(ring, shape, out, space.ac + right, b, b + size)
            _close_outside(ring, tables, space, k, t)
    for s in range(n):
        for u in range(space.m):
            outside = load(ring, space.flows + (s * space.m + u) * row)
            flow = mul(ring, outside, _read(ring, tables.link, pair, s, u))
            _add_to_table(ring, tables.link_flow, pair, s, u, flow)
    return False


@helper
def export_chart(ring: Any, chart: Table, space: Space) -> None:
    for t in range(1, space.n + 1):
        for s in range(t):
            for kind, matrices in enumerate((space.x, space.bc, space.ac)):
                out = place(chart, space.pair, s, t) + kind * chart.strides[5]
                matrix = matrices + span(s, t) * space.size
                _unpack(ring, space, matrix, out, chart.strides[3], chart.strides[4])


@kernel
def sum_alignments(ring: Any, tables: Tables, work: np.ndarray, jobs: np.ndarray) -> None:
    """For rows of (pair, n, m), write the output tables that are present. They start at zero."""
    mode = flush_denormals()
    for job in range(len(jobs)):
        space = lay_out(ring, np.intp(work.ctypes.data), jobs[job, 0], jobs[job, 1], jobs[job, 2])
        stopped = inside(ring, tables, space)
        if not stopped and tables.link_flow.address:
            stopped = _outside(ring, tables, space)
        if stopped or (job % 32 == 31 and signalled()):
            restore_denormals(mode)
            propagate()
        if tables.chart.address:
            export_chart(ring, tables.chart, space)
    restore_denormals(mode)
