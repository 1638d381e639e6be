"""Where the whole chart of one pair lies in memory, and moving numbers in and out of it.

Each source span has triangular matrices over target spans (see `triangles`), stored by the span's
end and then its start. In float32, two spans with one end and neighbouring starts are the two
halves of one *slot*, so one product serves both as left children, or as parents. A right child is
copied to both halves. Under a `ByPair` tag, the "pair" is eight of them, padded to one size.
"""

from typing import Any, NamedTuple

from itg_torch.chart.core.vector_semirings import (
    columns_in_row,
    load,
    packed,
    row_bytes,
    select_half,
    splat,
    store,
    store_first,
    with_half,
    zero,
)
from itg_torch.chart.dense.triangles import Triangle, flipped_count, row_count, row_index, triangle
from itg_torch.jit.decorators import helper, inline
from itg_torch.jit.simd import VECTOR_BYTES


class Table(NamedTuple):
    """The address and strides of an array whose last axis is the components.

    Address 0 means absent.
    """

    address: int
    strides: tuple[int, int, int, int, int, int]  # in bytes, the pair's first


class Tables(NamedTuple):
    """What a batch reads and writes: the fields of `ChartWeights`, and then those of `Sums`."""

    leaf: Table
    source_runs: Table
    target_runs: Table
    rules: Table
    cells: Table
    total: Table
    leaf_marginals: Table
    source_run_marginals: Table
    target_run_marginals: Table
    rule_marginals: Table
    cell_marginals: Table
    chart: Table
    span_sums: Table


class Space(NamedTuple):
    """One pair's sizes, and the addresses of its matrices in the work space."""

    pair: int
    n: int
    m: int
    p: int  # the most source words in a leaf
    q: int
    shape: Triangle
    size: int  # bytes in a matrix
    flipped_size: int
    root: int  # [u, m - 1]: the weight of leaving the words before u unaligned
    weight: int  # the cell weights of the current span
    tails: int  # for each length of leaf, [u, l]: the weight of leaving the rest up to l unaligned
    tail_marginals: int  # laid out like the tails
    as_straight: int  # the outside of the current span as a straight node's right child
    as_inverted: int
    flipped: int
    straight: int  # for each slot of one end: A in the inside pass, its outside in the outside pass
    inverted: int  # likewise B
    by_leaf: int  # for each source word and size of leaf, its marginals by target span
    bc: int  # for each span: (B + C) times the straight rule
    ac: int  # for each span: (A + C) times the inverted rule
    x: int  # for each slot: A + B + C
    x_outside: int
    x_flipped: int


def work_bytes(
    n: Any, m: Any, p: int, q: int, components: int, outside: bool, by_pair: bool = False
) -> Any:
    """Bound the work space of a pair, or of each pair if n and m are arrays."""
    strips = (m + 7) // 8
    rows = m * (m + 1) // 2 if by_pair else 4 * strips * (strips + 1)
    matrices = 5 + 2 * q + n * (2 + p * q) + (5 - by_pair if outside else 3) * (n * (n + 1) // 2)
    return (matrices * rows + 16) * (components * VECTOR_BYTES)


@inline
def span(start: int, end: int) -> int:
    """Number a source span. Spans are ordered by their end, and then by their start."""
    return end * (end - 1) // 2 + start


@inline
def slots(semiring: Any, starts: int) -> int:
    """Return how many slots hold so many spans with one end."""
    return (starts + packed(semiring) - 1) // packed(semiring)


@inline
def first_slot(semiring: Any, end: int) -> int:
    return span(0, end) if packed(semiring) == 1 else end * end // 4


@inline
def slot(semiring: Any, start: int, end: int) -> int:
    return first_slot(semiring, end) + start // packed(semiring)


@helper
def lay_out(semiring: Any, work: int, pair: int, n: int, m: int, sizes: tuple[int, int]) -> Space:
    p, q = min(sizes[0], n), min(sizes[1], m)
    row = row_bytes(semiring)
    shape = triangle(semiring, m)
    size = row * row_count(semiring, shape)
    flips = columns_in_row(semiring) > 1
    flipped_size = row * flipped_count(shape) if flips else size
    root = work + 8 * row
    as_straight = root + (2 + 2 * q) * size
    straight = as_straight + 2 * size + flipped_size
    by_leaf = straight + 2 * n * size
    bc = by_leaf + n * p * q * size
    by_span = span(0, n + 1) * size
    by_slot = first_slot(semiring, n + 1) * size
    x = bc + 2 * by_span
    return Space(
        pair, n, m, p, q, shape, size, flipped_size,
        root, root + size, root + 2 * size, root + (2 + q) * size,
        as_straight, as_straight + size, as_straight + 2 * size,
        straight, straight + n * size, by_leaf,
        bc, bc + by_span, x, x + by_slot, x + 2 * by_slot * flips,
    )  # fmt: skip


@inline
def entry(semiring: Any, shape: Triangle, first: int, last: int) -> int:
    """Return the offset, within a matrix, of the target span with this first and last word."""
    strip, lane = divmod(last + shape.pad, columns_in_row(semiring))
    return row_bytes(semiring) * row_index(semiring, shape, strip, first + shape.pad) + 8 * lane


@inline
def place(table: Table, pair: int, i: int, j: int) -> int:
    return table.address + pair * table.strides[0] + i * table.strides[1] + j * table.strides[2]


@inline
def leaf_place(table: Table, pair: int, s: int, u: int, p: int, q: int) -> int:
    """Return the address of the leaf at s and u that has p + 1 and q + 1 words."""
    return place(table, pair, s, u) + p * table.strides[3] + q * table.strides[4]


@inline
def read(semiring: Any, table: Table, pair: int, i: int, j: int) -> Any:
    return splat(semiring, place(table, pair, i, j), 8)


@inline
def load_half(semiring: Any, address: int, start: int) -> Any:
    return select_half(semiring, load(semiring, address), start)


@inline
def store_half(semiring: Any, number: Any, address: int, start: int, alone: bool) -> None:
    """Store a span's row in its half of a slot. If `alone`, the other half is set to zero."""
    others = zero(semiring) if alone else load(semiring, address)
    store(semiring, with_half(semiring, others, start, number), address)


@helper
def clear(semiring: Any, address: int, size: int) -> None:
    for offset in range(0, size, row_bytes(semiring)):
        store(semiring, zero(semiring), address + offset)


@helper
def pack(
    semiring: Any, space: Space, matrix: int, source: int, by_first: int, by_last: int, least: int
) -> None:
    """Copy into a cleared matrix the entries of a strided array for which last - first >=
    `least`.
    """
    for first in range(space.m):
        for last in range(first + least, space.m):
            number = splat(semiring, source + first * by_first + last * by_last, 8)
            address = matrix + entry(semiring, space.shape, first, last)
            store_first(semiring, number, address, VECTOR_BYTES)


@helper
def unpack(semiring: Any, space: Space, matrix: int, start: int, out: int, table: Table) -> None:
    """Copy one span's half of a matrix to the two target axes of a table of cells."""
    for first in range(space.m):
        for last in range(first, space.m):
            address = matrix + entry(semiring, space.shape, first, last)
            number = select_half(semiring, splat(semiring, address, VECTOR_BYTES), start)
            offset = first * table.strides[3] + (last + 1) * table.strides[4]
            store_first(semiring, number, out + offset, 8)
