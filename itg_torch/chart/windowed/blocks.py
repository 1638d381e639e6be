"""The blocks of a windowed chart, inside and outside, for eight target positions at a time.

`chart.windowed.circuit` states the recursion, and is the reference implementation. A source span
has a row (see `lanes`) for each width and kind, along the target, with margins of zeros. Spans are
kept in a ring by their start, so the memory is O(m W^3) unless the whole chart is wanted.
"""

from typing import Any, NamedTuple

from itg_torch.chart.shift_reduce import ANY, INVERTED, NOT_INVERTED, NOT_STRAIGHT, STRAIGHT
from itg_torch.chart.vector_semirings import add, add_mul, load, mul, row_bytes, splat, store, zero
from itg_torch.chart.windowed.lanes import fetch, narrowed, put, widened
from itg_torch.jit.decorators import helper, inline
from itg_torch.jit.simd import VECTOR_BYTES

ONE, FIRST_NULL = 0, 3  # among the scalars, around the two rules
TILE = 4 * VECTOR_BYTES  # of a row, summed in registers
_STRIP = 4 * TILE  # so much of all the rows of three spans fits in the first cache


class Space(NamedTuple):
    """One pair's sizes and addresses. That of a row is of its first word, past the margin."""

    n: int
    m: int
    p: int
    q: int
    window: int
    stride: int  # bytes in one plane of a row
    end: int  # bytes of it after the margin: whole tiles that hold the target's words
    ring: int  # how many starts of source spans are kept
    scalars: int  # (3 + n, planes) 1, the rules, and the source's nulls
    target_null: int  # a row
    leaf: int  # (n, P, Q) rows
    leaf_outside: int
    inside: int  # (starts, W, 3, W) rows of X, B + C and A + C
    outside: int  # (starts, W, 2, W) rows for A and B, times their rule
    sums: int  # (3, W) rows of the span in hand, by kind or rule, and by width
    tails: int  # (W,) vectors: the weight of leaving the rest of the span in hand unaligned
    before: int  # (n + 1,) rows of the chain, in the wide semiring
    linked: int
    before_outside: int
    states: int  # (5,) more such rows


class Walk(NamedTuple):
    """The addresses of rows, by two indices."""

    start: int
    by_i: int
    by_j: int


@inline
def row_size(semiring: Any, space: Space) -> int:
    return row_bytes(semiring) // VECTOR_BYTES * space.stride


@inline
def scalar(semiring: Any, space: Space, index: int) -> Any:
    return splat(semiring, space.scalars + index * (row_bytes(semiring) // 8), 8)


@inline
def inside_rows(semiring: Any, space: Space, s: int, height: int) -> int:
    """The address for X and a width of 0, which does not exist. Each kind adds W rows."""
    span = s % space.ring * space.window + height - 1
    return space.inside + (span * 3 * space.window - 1) * row_size(semiring, space)


@inline
def _outside_rows(semiring: Any, space: Space, s: int, height: int) -> int:
    """Likewise, for A."""
    span = s % space.ring * space.window + height - 1
    return space.outside + (span * 2 * space.window - 1) * row_size(semiring, space)


@inline
def _leaf_row(semiring: Any, space: Space, s: int, p: int, width: int) -> int:
    return ((s * space.p + p) * space.q + width - 1) * row_size(semiring, space)


@inline
def _write_tails(semiring: Any, space: Space, s: int, height: int) -> None:
    tail = scalar(semiring, space, ONE)
    for p in range(height - 1, -1, -1):
        store(semiring, tail, space.tails + p * row_bytes(semiring))
        tail = mul(semiring, tail, scalar(semiring, space, FIRST_NULL + s + p))


@inline
def _widest(space: Space, rule: int, height: int) -> int:
    """The most target words of a node. A straight one is of use only under an inverted one."""
    if rule == INVERTED:
        return space.window
    return space.window - 1 if height < space.window else 0


@inline
def _sum_row(semiring: Any, space: Space, kind: int, width: int) -> int:
    return space.sums + (kind * space.window + width - 1) * row_size(semiring, space)


@helper
def _convolve(
    semiring: Any, space: Space, count: int, out: Walk, first: Walk, second: Walk
) -> None:
    """For 0 <= j <= i < count, add the product of two rows at (i, j) to the row of `out` at i."""
    stride = space.stride
    for strip in range(0, space.end, _STRIP):
        for i in range(count):
            for at in range(strip, min(strip + _STRIP, space.end), TILE):
                place = out.start + i * out.by_i + at
                a = fetch(semiring, place, stride)
                b = fetch(semiring, place + VECTOR_BYTES, stride)
                c = fetch(semiring, place + 2 * VECTOR_BYTES, stride)
                d = fetch(semiring, place + 3 * VECTOR_BYTES, stride)
                x = first.start + i * first.by_i + at
                y = second.start + i * second.by_i + at
                last = y + i * second.by_j
                while True:  # LLVM unrolls a counted loop, which is slower for so few turns
                    a = _add_product(semiring, a, x, y, 0, stride)
                    b = _add_product(semiring, b, x, y, 1, stride)
                    c = _add_product(semiring, c, x, y, 2, stride)
                    d = _add_product(semiring, d, x, y, 3, stride)
                    if y == last:
                        break
                    x += first.by_j
                    y += second.by_j
                put(semiring, a, place, stride)
                put(semiring, b, place + VECTOR_BYTES, stride)
                put(semiring, c, place + 2 * VECTOR_BYTES, stride)
                put(semiring, d, place + 3 * VECTOR_BYTES, stride)


@inline
def _add_product(semiring: Any, total: Any, x: int, y: int, vector: int, stride: int) -> Any:
    at = vector * VECTOR_BYTES
    return add_mul(
        semiring, total, fetch(semiring, x + at, stride), fetch(semiring, y + at, stride)
    )


@inline
def _take_sum(semiring: Any, space: Space, kind: int, width: int, at: int) -> Any:
    """And leave 0 for the next span."""
    place = _sum_row(semiring, space, kind, width) + at
    total = fetch(semiring, place, space.stride)
    put(semiring, zero(semiring), place, space.stride)
    return total


@helper
def fill(semiring: Any, space: Space, s: int, height: int) -> None:
    """The inside weights of one source span, whose parts are done."""
    stride = space.stride
    row = row_size(semiring, space)
    kind = space.window * row
    for k in range(1, height):
        left = inside_rows(semiring, space, s, k) + row
        right = inside_rows(semiring, space, s + k, height - k) + row
        # The parent has i + 2 target words, and the child that comes first in the target j + 1.
        for rule in range(STRAIGHT, INVERTED + 1):
            first = left if rule == STRAIGHT else right + NOT_INVERTED * kind
            second = right + NOT_STRAIGHT * kind if rule == STRAIGHT else left
            out = Walk(_sum_row(semiring, space, rule, 2), row, 0)
            count = _widest(space, rule, height) - 1
            _convolve(
                semiring, space, count, out, Walk(first, 0, row), Walk(second + 8, row, 8 - row)
            )
    straight, inverted = scalar(semiring, space, STRAIGHT), scalar(semiring, space, INVERTED)
    _write_tails(semiring, space, s, height)
    own = inside_rows(semiring, space, s, height)
    for at in range(0, space.end, VECTOR_BYTES):
        c = zero(semiring)
        for width in range(1, space.window + 1):
            c = mul(semiring, c, fetch(semiring, space.target_null + at + 8 * (width - 1), stride))
            for p in range(min(space.p, height) if width <= space.q else 0):
                leaf = space.leaf + _leaf_row(semiring, space, s, p, width) + at
                tail = load(semiring, space.tails + p * row_bytes(semiring))
                c = add_mul(semiring, c, fetch(semiring, leaf, stride), tail)
            a = mul(semiring, _take_sum(semiring, space, STRAIGHT, width, at), straight)
            bc = add_mul(semiring, c, _take_sum(semiring, space, INVERTED, width, at), inverted)
            place = own + row * width + at
            put(semiring, add(semiring, a, bc), place + ANY * kind, stride)
            put(semiring, bc, place + NOT_STRAIGHT * kind, stride)
            put(semiring, add(semiring, a, c), place + NOT_INVERTED * kind, stride)


@inline
def _from_parent(
    semiring: Any, space: Space, kind: int, parent: int, width: int, sibling: int, comes_first: bool
) -> None:
    """Add to the outside of a child whose sibling has j + 1 target words.

    The child has i + 1 fewer than the greatest `width` of the parent.
    """
    row = row_size(semiring, space)
    widest = width - 1
    out = Walk(_sum_row(semiring, space, kind, widest), -row, 0)
    parent += row * width
    sibling += row
    if comes_first:
        above = Walk(parent, -row, row)
        beside = Walk(sibling + 8 * widest, -8, row)
    else:
        above = Walk(parent - 8, -row, row - 8)
        beside = Walk(sibling - 8, 0, row - 8)
    _convolve(semiring, space, widest, out, above, beside)


@helper
def _from_parents(semiring: Any, space: Space, s: int, height: int) -> None:
    """The outside of X, B + C and A + C."""
    kind = space.window * row_size(semiring, space)
    for k in range(1, min(space.window, space.n - s) - height + 1):
        parent = _outside_rows(semiring, space, s, height + k)
        sibling = inside_rows(semiring, space, s + height, k)
        for rule in range(STRAIGHT, INVERTED + 1):
            above = parent + (rule - STRAIGHT) * kind
            width = _widest(space, rule, height + k)
            _from_parent(
                semiring, space, ANY, above, width, sibling + rule * kind, rule == STRAIGHT
            )
    for k in range(1, min(space.window - height, s) + 1):
        parent = _outside_rows(semiring, space, s - k, height + k)
        sibling = inside_rows(semiring, space, s - k, k)
        for rule in range(STRAIGHT, INVERTED + 1):
            above = parent + (rule - STRAIGHT) * kind
            width = _widest(space, rule, height + k)
            _from_parent(semiring, space, rule, above, width, sibling, rule == INVERTED)


@inline
def state_of(space: Space, height: int, width: int) -> int:
    """The chain's state after a piece: 2 if its source was cut, and 1 more if its target was."""
    return 2 * (height == space.window) + (width == space.window)


@helper
def pass_down(semiring: Any, wide: Any, space: Space, s: int, height: int) -> Any:
    """The outside weights of one source span, whose parents are done, and of what lies before it.

    The first four of `states` hold the outside of the chain at the span's end.

    Returns:
        In lanes, the marginals of the span as a straight and as an inverted node's right child.
    """
    stride = space.stride
    row, chain_row = row_size(semiring, space), row_size(wide, space)
    straight, inverted = scalar(semiring, space, STRAIGHT), scalar(semiring, space, INVERTED)
    _write_tails(semiring, space, s, height)
    kind = space.window * row
    _from_parents(semiring, space, s, height)
    own, own_outside = (
        inside_rows(semiring, space, s, height),
        _outside_rows(semiring, space, s, height),
    )
    straight_nodes = inverted_nodes = zero(semiring)
    for at in range(0, space.end, VECTOR_BYTES):
        before = fetch(wide, space.before + s * chain_row + at, stride)
        before_outside = fetch(wide, space.before_outside + s * chain_row + at, stride)
        c = zero(semiring)
        for width in range(space.window, 0, -1):
            x = _take_sum(semiring, space, ANY, width, at)
            bc = _take_sum(semiring, space, NOT_STRAIGHT, width, at)
            ac = _take_sum(semiring, space, NOT_INVERTED, width, at)
            inside = own + row * width + at
            piece = fetch(semiring, inside + NOT_STRAIGHT * kind, stride)
            straight_nodes = add_mul(semiring, straight_nodes, bc, piece)
            inverted_nodes = add_mul(
                semiring, inverted_nodes, ac, fetch(semiring, inside + NOT_INVERTED * kind, stride)
            )
            state = space.states + state_of(space, height, width) * chain_row
            after = fetch(wide, state + at + 8 * width, stride)
            before_outside = add_mul(wide, before_outside, widened(semiring, wide, piece), after)
            bc = add(semiring, bc, narrowed(semiring, wide, mul(wide, before, after), piece))
            a, b = add(semiring, x, ac), add(semiring, x, bc)
            out = own_outside + row * width + at
            put(semiring, mul(semiring, a, straight), out, stride)
            put(semiring, mul(semiring, b, inverted), out + kind, stride)
            null = fetch(semiring, space.target_null + at + 8 * width, stride)
            c = add_mul(semiring, add(semiring, a, bc), c, null)
            for p in range(min(space.p, height) if width <= space.q else 0):
                leaf = space.leaf_outside + _leaf_row(semiring, space, s, p, width) + at
                tail = load(semiring, space.tails + p * row_bytes(semiring))
                put(
                    semiring,
                    add_mul(semiring, fetch(semiring, leaf, stride), c, tail),
                    leaf,
                    stride,
                )
        put(wide, before_outside, space.before_outside + s * chain_row + at, stride)
    return straight_nodes, inverted_nodes
