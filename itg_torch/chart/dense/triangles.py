"""Products of triangular matrices, in tiles of 8 x 8 that stay in registers.

A matrix holds one source span's cells: entry [u, l] is the target span with first word u and last
word l >= u. Words are numbered from `pad`, so that the last one ends a block of eight, and the
incomplete block lies in the triangle's tip. Eight columns form a *strip*, which is stored row by
row from `pad` down to the diagonal. The strips follow each other in memory.

A product also takes `soon`, the address of a matrix that it prefetches as it goes.

The *flipped* form of Q holds Q[w + 1, l] at [l, w], with strips from the diagonal downwards.

With a pair in each lane, a strip is a single column, nothing is flipped, and the products are those
of `lane_products`.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from itg_torch.chart.core.vector_semirings import (
    LANES,
    Arithmetic,
    Number,
    columns_in_row,
    is_by_pair,
    row_bytes,
)
from itg_torch.chart.dense import lane_products
from itg_torch.jit.decorators import BORROWING, helper, inline
from itg_torch.jit.simd import I64, VECTOR_BYTES, Value, accumulators


class Triangle(NamedTuple):
    """The layout of the matrices for a target sentence."""

    strips: int
    pad: int


@inline
def triangle(semiring: Any, words: int) -> Triangle:
    width = columns_in_row(semiring)
    return Triangle((words + width - 1) // width, -words % width)


@inline
def strip_rows(semiring: Any, shape: Triangle, strip: int) -> int:
    return columns_in_row(semiring) * (strip + 1) - shape.pad


@inline
def row_index(semiring: Any, shape: Triangle, strip: int, u: int) -> int:
    return (((columns_in_row(semiring) * strip - 2 * shape.pad) * (strip + 1)) >> 1) + u


@inline
def row_count(semiring: Any, shape: Triangle) -> int:
    return row_index(semiring, shape, shape.strips, shape.pad)


@inline
def flipped_index(shape: Triangle, strip: int, last: int) -> int:
    return 4 * strip * (2 * shape.strips - strip - 1) + last


@inline
def flipped_count(shape: Triangle) -> int:
    return 4 * shape.strips * (shape.strips + 1)


class _Tile:
    """Emits the accumulators for a band of a tile's rows. The tile has rows `first` to 7."""

    def __init__(self, ops: Arithmetic, out: Value, first: int, band: range) -> None:
        self.ops = ops
        self.builder = ops.builder
        self.out = out
        self.first = first
        self.rows = range(first, LANES)
        self.slots = {
            r: [
                cgutils.alloca_once_value(ops.builder, component)
                for component in ops.load_row(out, r)
            ]
            for r in band
        }

    def _read(self, row: int) -> Number:
        return [self.builder.load(slot) for slot in self.slots[row]]

    def step(self, rows: Iterable[int], scalar: Callable[[int], Number], vector: Number) -> None:
        for r in filter(self.slots.__contains__, rows):
            total = self.ops.add_product(self._read(r), scalar(r), vector)
            for component, slot in zip(total, self.slots[r], strict=True):
                self.builder.store(component, slot)

    def column(self, p: Value, lane: int, vector: Number, below: int = LANES) -> None:
        """Add a column of a block of P, times a vector."""
        self.step(range(self.first, below), lambda r: self.ops.splat_lane(p, r, lane), vector)

    def columns(self, p: Value, q: Value, start: int, stop: int) -> None:
        """Add columns `start` to `stop` of a block of P, times the same rows of Q."""
        with cgutils.for_range(self.builder, I64(stop), start=I64(start)) as loop:
            lane = self.builder.add(p, self.builder.mul(loop.index, I64(8)))
            row = self.builder.add(q, self.builder.mul(loop.index, I64(self.ops.row_bytes)))
            self.column(lane, 0, self.ops.load_row(row))

    def down(self, address: Value, rows: Value) -> Value:
        offset = self.builder.mul(rows, I64(self.ops.row_bytes))
        return self.ops.pin(self.builder.add(address, offset))

    def next_strip(self, p: Value, rows: Value, hops: Value) -> Value:
        """Return the address of the same row, `hops` strips on.

        Each is eight rows longer than the last.
        """
        growth = self.builder.mul(self.builder.sub(hops, I64(1)), I64(4))
        return self.down(p, self.builder.mul(hops, self.builder.add(rows, growth)))

    def write(self, rows: Iterable[int]) -> None:
        for r in filter(self.slots.__contains__, rows):
            self.ops.store_row(self._read(r), self.out, r)


def _for_each_height(body: Callable[..., None]) -> Callable[..., None]:
    """Emit `body` once for each first row that a ragged tile can have.

    Where the registers cannot hold a tile, it is done in bands of rows, with the same result.
    """

    def emit(ops: Arithmetic, first: Value, soon: Value, out: Value, *arguments: Value) -> None:
        builder = ops.builder
        done = builder.append_basic_block()
        switch = builder.switch(first, done)
        for row in range(LANES):
            block = builder.append_basic_block()
            switch.add_case(I64(row), block)
            builder.position_at_end(block)
            for line in range(row * ops.components, LANES * ops.components):
                ops.prefetch(soon, line * VECTOR_BYTES)
            bands = -(-(LANES - row) // max(accumulators() // ops.components, 1))
            cuts = [row + (LANES - row) * band // bands for band in range(bands + 1)]
            for top, bottom in pairwise(cuts):
                body(_Tile(ops, out, row, range(top, bottom)), *map(ops.pin, arguments))
            builder.branch(done)
        builder.position_at_end(done)

    return emit


@_for_each_height
def _emit_product(tile: _Tile, p: Value, q: Value, rows: Value, blocks: Value) -> None:
    ops, builder = tile.ops, tile.builder
    for w in range(tile.first, LANES - 1):
        tile.column(p, w, ops.load_row(q, w + 1), below=w + 1)
    with cgutils.for_range(builder, blocks) as loop:
        q_block = tile.down(q, builder.mul(builder.add(loop.index, I64(1)), I64(LANES)))
        tile.column(tile.next_strip(p, rows, loop.index), LANES - 1, ops.load_row(q_block))
        p_block = tile.next_strip(p, rows, builder.add(loop.index, I64(1)))
        tile.columns(p_block, tile.down(q_block, I64(1)), 0, LANES - 1)
    tile.write(tile.rows)


@_for_each_height
def _emit_right(tile: _Tile, p: Value, g: Value, above: Value, has_last_row: Value) -> None:
    ops, builder = tile.ops, tile.builder

    def step(u: Value, rows: range) -> None:
        p_row = tile.down(p, u)
        tile.step(rows, lambda w: ops.splat_lane(p_row, 0, w), ops.load_row(tile.down(g, u)))

    if tile.first == 0:
        with cgutils.for_range(builder, I64(0), start=builder.neg(above)) as loop:
            step(loop.index, tile.rows)
    for u in tile.rows:
        step(I64(u), range(u, LANES))
    tile.write(tile.rows[:-1])
    with builder.if_then(builder.icmp_signed("!=", has_last_row, I64(0))):
        tile.write(tile.rows[-1:])


@_for_each_height
def _emit_left(
    tile: _Tile, g: Value, q: Value, rows: Value, blocks: Value, on_diagonal: Value
) -> None:
    ops, builder = tile.ops, tile.builder
    with builder.if_else(builder.icmp_signed("!=", on_diagonal, I64(0))) as (diagonal, above):
        with diagonal:
            for last in range(tile.first + 1, LANES):
                tile.column(g, last, ops.load_row(q, last), below=last)
        with above:
            tile.columns(g, q, 1, LANES)
    with cgutils.for_range(builder, blocks, start=I64(1)) as loop:
        q_block = tile.down(q, builder.mul(loop.index, I64(LANES)))
        tile.columns(tile.next_strip(g, rows, loop.index), q_block, 0, LANES)
    tile.write(tile.rows)


def _emit_flip(ops: Arithmetic, out: Value, block: Value, start: Value, stop: Value) -> None:
    builder = ops.builder
    rows = []
    for r in range(LANES):
        exists = builder.and_(
            builder.icmp_signed("<=", start, I64(r)), builder.icmp_signed(">", stop, I64(r))
        )
        components = zip(ops.load_row(block, r), ops.zero(), strict=True)
        rows.append([builder.select(exists, component, zero) for component, zero in components])
    flipped = [ops.transpose(component) for component in zip(*rows, strict=True)]
    for r, number in enumerate(zip(*flipped, strict=True)):
        ops.store_row(list(number), out, r)


def _procedure(body: Callable[..., None]) -> Any:
    """Make an intrinsic that takes a semiring and a tuple of integers, and returns nothing."""

    def typer(typing: Any, semiring: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            body(Arithmetic(builder, semiring), *cgutils.unpack_tuple(builder, values[1]))

        return types.void(semiring, types.UniTuple(types.intp, len(arguments))), emit

    return intrinsic(typer)


_product_tile = _procedure(_emit_product)
_right_tile = _procedure(_emit_right)
_left_tile = _procedure(_emit_left)
_flip_tile = _procedure(_emit_flip)


def _or_by_pair(by_pair: Any) -> Callable[[Callable[..., None]], Any]:
    """Make a helper that is one of `lane_products` under a `ByPair` tag, and compiles only that."""

    def choose(in_tiles: Callable[..., None]) -> Any:
        def in_lanes(semiring: Any, shape: Any, out: int, a: int, b: int, soon: int) -> None:
            by_pair(semiring, shape.strips, out, a, b)

        @overload(in_tiles, jit_options=BORROWING, strict=False)
        def implementation(semiring: Any, *arguments: Any) -> Callable[..., None]:
            return in_lanes if is_by_pair(semiring) else in_tiles

        return in_tiles

    return choose


@_or_by_pair(lane_products.add_product)
def add_product(semiring: Any, shape: Triangle, out: int, p: int, q: int, soon: int) -> None:
    """Add a product to `out`: out[u, l] += the sum over w of P[u, w] Q[w + 1, l]."""
    row = row_bytes(semiring)
    for j in range(shape.strips):
        for i in range(j + 1):
            tile, diagonal = (
                row * row_index(semiring, shape, j, 8 * i),
                row * row_index(semiring, shape, i, 8 * i),
            )
            first = 0 if i else shape.pad
            rows = strip_rows(semiring, shape, i)
            _product_tile(
                semiring,
                (first, soon + tile, out + tile, p + diagonal, q + tile, rows, j - i),
            )


@_or_by_pair(lane_products.add_right_gradient)
def add_right_gradient(semiring: Any, shape: Triangle, out: int, p: int, g: int, soon: int) -> None:
    """Add the outside of a product's right factor: out[w + 1, l] += the sum over u of P[u, w] G[u,
    l].

    Entries below the diagonal get meaningless values.
    """
    row = row_bytes(semiring)
    for j in range(shape.strips):
        for k in range(j + 1):
            tile, diagonal = (
                row * row_index(semiring, shape, j, 8 * k),
                row * row_index(semiring, shape, k, 8 * k),
            )
            first = 0 if k else shape.pad
            above = 8 * k - shape.pad
            _right_tile(
                semiring,
                (first, soon + tile, out + tile + row, p + diagonal, g + tile, above, j - k),
            )


@_or_by_pair(lane_products.add_left_gradient)
def add_left_gradient(
    semiring: Any, shape: Triangle, out: int, g: int, flipped_q: int, soon: int
) -> None:
    """Add the outside of a product's left factor: out[u, w] += the sum over l of G[u, l] Q[w + 1,
    l].

    Entries below the diagonal get meaningless values.
    """
    row = row_bytes(semiring)
    for k in range(shape.strips):
        q = flipped_q + row * flipped_index(shape, k, 8 * k)
        rows = strip_rows(semiring, shape, k)
        blocks = shape.strips - k
        for i in range(k + 1):
            tile = row * row_index(semiring, shape, k, 8 * i)
            first = 0 if i else shape.pad
            _left_tile(
                semiring,
                (first, soon + tile, out + tile, g + tile, q, rows, blocks, int(i == k)),
            )


@helper
def flip(semiring: Any, shape: Triangle, out: int, q: int) -> int:
    """Write the flipped form of Q if the layout has one, and return the address of the form to use.

    This reads, and ignores, up to eight rows on either side of Q.
    """
    if columns_in_row(semiring) == 1:
        return q
    row = row_bytes(semiring)
    for j in range(shape.strips):
        for k in range(j + 1):
            block = q + row * row_index(semiring, shape, j, 8 * k + 1)
            place = out + row * flipped_index(shape, k, 8 * j)
            _flip_tile(semiring, (place, block, 0 if k else shape.pad, 8 if k < j else 7))
    return out
