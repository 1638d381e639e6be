"""The whole chart of one pair, inside and outside, in any semiring.

The grammar and its source are in `chart.dense.reference`, and `chart.dense.tensor` is the reference
implementation of these passes. Both take one end of source spans at a time, so that only the left
children stream through the cache, in the order of `layout`.

The lanes hold neighbouring cells of one pair, or under a `ByPair` tag one cell of eight pairs. Sums
over a matrix go column by column in both, so that a pair's bits do not depend on the layout.
"""

from typing import Any

import numpy as np

from itg_torch.chart.core.vector_semirings import (
    add,
    add_halves,
    add_in_order,
    add_lanes,
    add_mul,
    load,
    mul,
    packed,
    row_bytes,
    select_half,
    splat,
    store,
    store_first,
    zero,
)
from itg_torch.chart.dense.layout import (
    Space,
    Tables,
    clear,
    entry,
    first_slot,
    lay_out,
    leaf_place,
    load_half,
    pack,
    place,
    read,
    slot,
    slots,
    span,
    store_half,
    unpack,
)
from itg_torch.chart.dense.triangles import (
    add_left_gradient,
    add_product,
    add_right_gradient,
    flip,
    strip_rows,
)
from itg_torch.jit.decorators import helper, inline, int64
from itg_torch.jit.signals import interruptible, should_stop, stop_at
from itg_torch.jit.simd import VECTOR_BYTES, flush_denormals, restore_denormals

_LONG = 1700  # a pair of more links than this takes long enough to heed signals


@helper
def _load_cell_weights(semiring: Any, tables: Tables, space: Space, s: int, t: int) -> None:
    cells = tables.cells
    if cells.address:
        by_first, by_end = cells.strides[3], cells.strides[4]
        source = place(cells, space.pair, s, t) + by_end
        pack(semiring, space, space.weight, source, by_first, by_end, int64(0))


@helper
def _prepare(semiring: Any, tables: Tables, space: Space) -> None:
    """Fill the matrices that depend on the target alone: the tails, the root and weights of 1."""
    runs = tables.target_runs
    clear(semiring, space.root, (2 + 2 * space.q) * space.size)
    for q in range(space.q):
        source = place(runs, space.pair, q + 1, 1)
        pack(
            semiring,
            space,
            space.tails + q * space.size,
            source,
            runs.strides[1],
            runs.strides[2],
            q,
        )
    none = int64(0)
    pack(semiring, space, space.weight, place(runs, space.pair, 0, 0), none, none, none)  # all 1
    for u in range(space.m):
        address = space.root + entry(semiring, space.shape, u, space.m - 1)
        store_first(semiring, read(semiring, runs, space.pair, 0, u), address, VECTOR_BYTES)


@inline
def _add_to(semiring: Any, address: int, number: Any) -> None:
    store_first(semiring, add(semiring, splat(semiring, address, 8), number), address, 8)


@inline
def _add_lanes_to(semiring: Any, address: int, lanes: Any) -> None:
    store_first(semiring, add_in_order(semiring, splat(semiring, address, 8), lanes), address, 8)


@helper
def _sum_leaves(semiring: Any, tables: Tables, space: Space, s: int, t: int, out: int) -> None:
    """Write the matrix C of source span [s, t): its leaves, with the rest of each cell
    unaligned.
    """
    for p in range(min(space.p, t - s)):
        tail = read(semiring, tables.source_runs, space.pair, s + p + 1, t)
        for q in range(space.q):
            at = 0
            for strip in range(space.shape.strips):
                for u in range(strip_rows(semiring, space.shape, strip)):
                    leaf = splat(semiring, leaf_place(tables.leaf, space.pair, s, u, p, q), 8)
                    tails = load(semiring, space.tails + q * space.size + at)
                    c = mul(semiring, mul(semiring, leaf, tail), tails)
                    store(
                        semiring,
                        add(semiring, c, load(semiring, out + at)) if p + q else c,
                        out + at,
                    )
                    at += row_bytes(semiring)


@helper
def _close_inside(semiring: Any, tables: Tables, space: Space, s: int, t: int) -> None:
    """Add the leaves to a span whose binary nodes are summed, and store its three matrices."""
    straight = read(semiring, tables.rules, space.pair, 0, 0)
    inverted = read(semiring, tables.rules, space.pair, 1, 0)
    _load_cell_weights(semiring, tables, space, s, t)
    matrix = span(s, t) * space.size
    _sum_leaves(semiring, tables, space, s, t, space.ac + matrix)
    column = s // packed(semiring) * space.size
    out = space.x + slot(semiring, s, t) * space.size
    total = zero(semiring)
    for at in range(0, space.size, row_bytes(semiring)):
        a = load_half(semiring, space.straight + column + at, s)
        b = load_half(semiring, space.inverted + column + at, s)
        c = load(semiring, space.ac + matrix + at)
        weight = load(semiring, space.weight + at)
        bc = add(semiring, b, c)
        x = mul(semiring, add(semiring, a, bc), weight)
        store_half(semiring, x, out + at, s, s == t - 1)
        store(semiring, mul(semiring, mul(semiring, bc, weight), straight), space.bc + matrix + at)
        ac = mul(semiring, add(semiring, a, c), weight)
        store(semiring, mul(semiring, ac, inverted), space.ac + matrix + at)
        if packed(semiring) > 1:
            total = add(semiring, total, x)
    if packed(semiring) > 1 and tables.span_sums.address:
        _add_lanes_to(semiring, place(tables.span_sums, space.pair, s, t), total)


@helper
def inside(semiring: Any, tables: Tables, space: Space) -> bool:
    """Fill the chart, and write the total weight of the pair's alignments.

    Returns True if interrupted.
    """
    pair, n, shape, size = space.pair, space.n, space.shape, space.size
    _prepare(semiring, tables, space)
    for t in range(1, n + 1):
        clear(semiring, space.straight, slots(semiring, t) * size)
        clear(semiring, space.inverted, slots(semiring, t) * size)
        if n * space.m > _LONG and should_stop():
            return True
        for k in range(t - 1, -1, -1):
            _close_inside(semiring, tables, space, k, t)
            right = span(k, t) * size
            for start in range(slots(semiring, k)):
                left = space.x + (first_slot(semiring, k) + start) * size
                a, b = space.straight + start * size, space.inverted + start * size
                add_product(semiring, shape, a, left, space.bc + right, left + size)
                add_product(semiring, shape, b, space.ac + right, left, a + size)
    total = zero(semiring)
    for s in range(n):
        prefix = read(semiring, tables.source_runs, pair, 0, s)
        for at in range(0, size, row_bytes(semiring)):
            x = load_half(semiring, space.x + slot(semiring, s, n) * size + at, s)
            total = add_mul(
                semiring, total, mul(semiring, x, load(semiring, space.root + at)), prefix
            )
    source = read(semiring, tables.source_runs, pair, 0, n)
    target = read(semiring, tables.target_runs, pair, 0, space.m)
    total = add_mul(semiring, add_lanes(semiring, total), source, target)
    store_first(semiring, total, place(tables.total, pair, 0, 0), 8)
    return False


@inline
def _by_leaf(space: Space, s: int, p: int, q: int) -> int:
    return space.by_leaf + ((s * space.p + p) * space.q + q) * space.size


@helper
def _pass_to_leaves(semiring: Any, tables: Tables, space: Space, s: int, t: int, c: int) -> None:
    """Pass the outside of a span's C to its leaves, and to the unaligned words that follow them."""
    for p in range(min(space.p, t - s)):
        tail = read(semiring, tables.source_runs, space.pair, s + p + 1, t)
        of_tail = place(tables.source_run_marginals, space.pair, s + p + 1, t)
        for q in range(space.q):
            at = 0
            for strip in range(space.shape.strips):
                total = zero(semiring)
                for u in range(strip_rows(semiring, space.shape, strip)):
                    tails = mul(semiring, load(semiring, space.tails + q * space.size + at), tail)
                    leaf = splat(semiring, leaf_place(tables.leaf, space.pair, s, u, p, q), 8)
                    above = mul(semiring, load(semiring, c + at), tails)
                    marginal = mul(semiring, above, leaf)
                    total = add(semiring, total, marginal)
                    row = _by_leaf(space, s, p, q) + at
                    store(semiring, add(semiring, load(semiring, row), marginal), row)
                    row = space.tail_marginals + q * space.size + at
                    store(semiring, add(semiring, load(semiring, row), marginal), row)
                    at += row_bytes(semiring)
                _add_lanes_to(semiring, of_tail, total)


@helper
def _write_run_marginals(semiring: Any, tables: Tables, space: Space) -> None:
    """Add the runs of unaligned target words after leaves, and both sides' runs before the root."""
    pair, n, m = space.pair, space.n, space.m
    source, target = tables.source_run_marginals, tables.target_run_marginals
    for u in range(m):
        for q in range(space.q):
            for last in range(u + q, m):
                at = space.tail_marginals + q * space.size + entry(semiring, space.shape, u, last)
                marginal = splat(semiring, at, VECTOR_BYTES)
                _add_to(semiring, place(target, pair, u + q + 1, last + 1), marginal)
    for s in range(n + 1):
        for u in range(m) if s < n else range(m, m + 1):  # last comes the empty alignment
            marginal = read(semiring, tables.source_runs, pair, 0, s)
            marginal = mul(semiring, marginal, read(semiring, tables.target_runs, pair, 0, u))
            if s < n:
                at = slot(semiring, s, n) * space.size + entry(semiring, space.shape, u, m - 1)
                root = select_half(semiring, splat(semiring, space.x + at, VECTOR_BYTES), s)
                marginal = mul(semiring, marginal, root)
            _add_to(semiring, place(source, pair, 0, s), marginal)
            _add_to(semiring, place(target, pair, 0, u), marginal)


@helper
def _close_outside(semiring: Any, tables: Tables, space: Space, s: int, t: int) -> None:
    """Turn the outside of a span's three matrices into that of A, B and the leaves."""
    pair = space.pair
    straight = read(semiring, tables.rules, pair, 0, 0)
    inverted = read(semiring, tables.rules, pair, 1, 0)
    _load_cell_weights(semiring, tables, space, s, t)
    matrix = span(s, t) * space.size
    shared = slot(semiring, s, t) * space.size
    column = s // packed(semiring) * space.size
    alone = s % packed(semiring) == 0
    straight_nodes = inverted_nodes = total = zero(semiring)
    strip = rows = 0
    for at in range(0, space.size, row_bytes(semiring)):
        x = load_half(semiring, space.x_outside + shared + at, s)
        bc = add_halves(semiring, load(semiring, space.as_straight + at))
        ac = add_halves(semiring, load(semiring, space.as_inverted + at))
        # A binary node has one right child, so the marginals of those count the rules.
        as_straight = mul(semiring, bc, load(semiring, space.bc + matrix + at))
        as_inverted = mul(semiring, ac, load(semiring, space.ac + matrix + at))
        straight_nodes = add(semiring, straight_nodes, as_straight)
        inverted_nodes = add(semiring, inverted_nodes, as_inverted)
        if tables.cell_marginals.address:
            inside = load_half(semiring, space.x + shared + at, s)
            marginal = add_mul(semiring, add(semiring, as_straight, as_inverted), x, inside)
            store(semiring, marginal, space.as_straight + at)
        weight = load(semiring, space.weight + at)
        bc, ac = mul(semiring, bc, straight), mul(semiring, ac, inverted)
        a, b = (
            mul(semiring, add(semiring, x, ac), weight),
            mul(semiring, add(semiring, x, bc), weight),
        )
        store_half(semiring, a, space.straight + column + at, s, alone)
        store_half(semiring, b, space.inverted + column + at, s, alone)
        c = add_mul(semiring, a, bc, weight)
        store(semiring, c, space.as_inverted + at)
        if packed(semiring) > 1:
            total = add(semiring, total, c)
        rows += 1
        if rows == strip_rows(semiring, space.shape, strip):
            _add_lanes_to(semiring, place(tables.rule_marginals, pair, 0, 0), straight_nodes)
            _add_lanes_to(semiring, place(tables.rule_marginals, pair, 1, 0), inverted_nodes)
            straight_nodes = inverted_nodes = zero(semiring)
            strip, rows = strip + 1, 0
    _pass_to_leaves(semiring, tables, space, s, t, space.as_inverted)
    if packed(semiring) > 1 and tables.span_sums.address:
        _add_lanes_to(
            semiring, place(tables.span_sums, pair, s, t) + tables.span_sums.strides[3], total
        )
    if tables.cell_marginals.address:
        out = place(tables.cell_marginals, pair, s, t)
        unpack(semiring, space, space.as_straight, s, out, tables.cell_marginals)


@helper
def _outside(semiring: Any, tables: Tables, space: Space) -> bool:
    """Compute the marginals of a pair whose chart is filled. Returns True if interrupted."""
    pair, n, shape, size = space.pair, space.n, space.shape, space.size
    clear(semiring, space.by_leaf, space.bc - space.by_leaf)
    clear(semiring, space.x_outside, first_slot(semiring, n) * size)
    for index in range(first_slot(semiring, n)):
        flip(semiring, shape, space.x_flipped + index * space.flipped_size, space.x + index * size)
    for s in range(n):
        prefix = read(semiring, tables.source_runs, pair, 0, s)
        out = space.x_outside + slot(semiring, s, n) * size
        for at in range(0, size, row_bytes(semiring)):
            seed = mul(semiring, load(semiring, space.root + at), prefix)
            store_half(semiring, seed, out + at, s, s % packed(semiring) == 0)
    for t in range(n, 0, -1):
        if n * space.m > _LONG and should_stop():
            return True
        for k in range(t):
            right = span(k, t) * size
            clear(semiring, space.as_straight, 2 * size)
            flipped_right = flip(semiring, shape, space.flipped, space.bc + right)
            for start in range(slots(semiring, k)):
                left = first_slot(semiring, k) + start
                a, b = space.straight + start * size, space.inverted + start * size
                x, out = space.x + left * size, space.x_outside + left * size
                flipped = space.x_flipped + left * space.flipped_size
                add_right_gradient(semiring, shape, space.as_straight, x, a, out + size)
                add_left_gradient(
                    semiring, shape, out, a, flipped_right, flipped + space.flipped_size
                )
                add_left_gradient(semiring, shape, space.as_inverted, b, flipped, x + size)
                add_right_gradient(semiring, shape, out, space.ac + right, b, b + size)
            _close_outside(semiring, tables, space, k, t)
    for s in range(n):
        for p in range(space.p):
            for q in range(space.q):
                row = _by_leaf(space, s, p, q)
                for strip in range(shape.strips):
                    for u in range(strip_rows(semiring, shape, strip)):
                        address = leaf_place(tables.leaf_marginals, pair, s, u, p, q)
                        _add_lanes_to(semiring, address, load(semiring, row))
                        row += row_bytes(semiring)
    _write_run_marginals(semiring, tables, space)
    return False


@helper
def _export_chart(semiring: Any, tables: Tables, space: Space) -> None:
    chart = tables.chart
    for t in range(1, space.n + 1):
        for s in range(t):
            by_slot, by_span = slot(semiring, s, t) * space.size, span(s, t) * space.size
            for kind, matrix in enumerate(
                (space.x + by_slot, space.bc + by_span, space.ac + by_span)
            ):
                out = place(chart, space.pair, s, t) + kind * chart.strides[5]
                unpack(semiring, space, matrix, s, out, chart)


@interruptible
def sum_alignments(
    semiring: Any, tables: Tables, sizes: tuple[int, int], work: np.ndarray, jobs: np.ndarray
) -> None:
    """For rows of (pair, n, m), write the output tables that are present. They start at zero.

    `sizes` has the most words in a leaf. Only float32 writes `span_sums`.
    """
    mode = flush_denormals()
    for job in range(len(jobs)):
        pair, n, m = jobs[job]
        space = lay_out(semiring, np.intp(work.ctypes.data), pair, n, m, sizes)
        stopped = inside(semiring, tables, space)
        if not stopped and tables.leaf_marginals.address:
            stopped = _outside(semiring, tables, space)
        if stopped or stop_at(job, 32):
            break
        if tables.chart.address:
            _export_chart(semiring, tables, space)
    restore_denormals(mode)
