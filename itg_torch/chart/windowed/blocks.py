"""The blocks of a windowed chart, inside and outside, for eight target positions at a time.

`chart.windowed.circuit` states the recursion, and is the reference implementation. A source span
has a row (see `lanes`) for each width and kind, along the target, with margins of zeros. Spans are
kept in a ring by their start, so the memory is O(m W^3) unless the whole chart is wanted.
"""

from typing import Any, NamedTuple

from itg_torch.chart.core.shift_reduce import ANY, INVERTED, NOT_INVERTED, NOT_STRAIGHT, STRAIGHT
from itg_torch.chart.core.vector_semirings import (
    add,
    add_mul,
    load,
    mul,
    row_bytes,
    splat,
    store,
    zero,
)
from itg_torch.chart.windowed.convolution import Walk, convolve
from itg_torch.chart.windowed.lanes import fetch, narrowed, put, widened
from itg_torch.jit.decorators import helper, inline
from itg_torch.jit.simd import VECTOR_BYTES

ONE, FIRST_NULL = 0, 3  # among the scalars, around the two rules
_TAILS, _TAIL_MARGINALS, _LEAVES = range(3)


class Space(NamedTuple):
    """One pair's sizes and addresses, for one strip of its target, as `chain` describes.

    Words are counted from the first that the strip's blocks need. A row's address is of that word.
    """

    n: int
    m: int  # to the end of the target
    p: int
    q: int
    window: int
    stride: int  # bytes in one component of a row
    end: int  # bytes of it in which blocks start
    first: int  # the bytes of it that hold the chain's positions, from here
    stop: int  # to here
    ring: int  # how many starts of source spans are kept
    scalars: int  # (3 + n, components) 1, the rules, and the source's nulls
    target_null: int  # a row
    leaf: int  # (n, P, Q) rows
    leaf_outside: int
    source_marginals: int  # (2, n + 1) vectors: that a word is unaligned, or that all before it are
    target_marginals: (
        int  # (W + 1,) rows: that the word so far on is unaligned; last, all before it
    )
    inside: int  # (starts, W, 3, W) rows of X, B + C and A + C
    outside: int  # (starts, W, 2, W) rows for A and B, times their rule
    sums: int  # (3, W) rows of the span in hand, by kind or rule, and by width
    tails: int  # (3, W) vectors: weights and marginals of the span's unaligned rest, and its leaves
    before: int  # (n + 1,) rows of the chain, in the wide semiring
    linked: int
    before_outside: int
    states: int  # (5,) more such rows
    history: (
        int  # (positions, 3) more: the states in which a side was cut, for the latest positions
    )
    positions: int
    carried: int  # (n + 1,) wide vectors: the chain's sum over unaligned words, at the strip's edge


@inline
def row_size(semiring: Any, space: Space) -> int:
    return row_bytes(semiring) // VECTOR_BYTES * space.stride


@inline
def scalar(semiring: Any, space: Space, index: int) -> Any:
    return splat(semiring, space.scalars + index * (row_bytes(semiring) // 8), 8)


@inline
def inside_rows(semiring: Any, space: Space, s: int, height: int) -> int:
    """Return the address of a span's row for X and a width of 0, which does not exist itself.

    Each width adds one row, and each kind W rows.
    """
    span = s % space.ring * space.window + height - 1
    return space.inside + (span * 3 * space.window - 1) * row_size(semiring, space)


@inline
def _outside_rows(semiring: Any, space: Space, s: int, height: int) -> int:
    """Return the same address among the outside weights, whose first kind is A."""
    span = s % space.ring * space.window + height - 1
    return space.outside + (span * 2 * space.window - 1) * row_size(semiring, space)


@inline
def _leaf_row(semiring: Any, space: Space, s: int, p: int, width: int) -> int:
    return ((s * space.p + p) * space.q + width - 1) * row_size(semiring, space)


@inline
def _write_tails(semiring: Any, space: Space, s: int, height: int) -> None:
    """Weigh the unaligned source words that follow a leaf of each height, within this span."""
    tail = scalar(semiring, space, ONE)
    for p in range(height - 1, -1, -1):
        store(semiring, tail, space.tails + p * row_bytes(semiring))
        store(semiring, zero(semiring), _scratch(semiring, space, _TAIL_MARGINALS, p))
        tail = mul(semiring, tail, scalar(semiring, space, FIRST_NULL + s + p))


@inline
def _widest(space: Space, rule: int, height: int) -> int:
    """Return the most target words of a node.

    A straight one is of use only under an inverted one.
    """
    if rule == INVERTED:
        return space.window
    return space.window - 1 if height < space.window else 0


@inline
def _sum_row(semiring: Any, space: Space, kind: int, width: int) -> int:
    return space.sums + (kind * space.window + width - 1) * row_size(semiring, space)


@inline
def _take_sum(semiring: Any, space: Space, kind: int, width: int, at: int) -> Any:
    """Read one vector of the current span's sums, and reset it to 0 for the next span."""
    place = _sum_row(semiring, space, kind, width) + at
    total = fetch(semiring, place, space.stride)
    put(semiring, zero(semiring), place, space.stride)
    return total


@inline
def _scratch(semiring: Any, space: Space, table: int, index: int) -> int:
    return space.tails + (table * space.window + index) * row_bytes(semiring)


@inline
def _leaves(semiring: Any, space: Space, s: int, height: int, width: int, at: int, c: Any) -> Any:
    """Compute C for cells of one width, from `c`, which is C for one word fewer."""
    c = mul(semiring, c, fetch(semiring, space.target_null + at + 8 * (width - 1), space.stride))
    for p in range(min(space.p, height) if width <= space.q else 0):
        leaf = fetch(
            semiring, space.leaf + _leaf_row(semiring, space, s, p, width) + at, space.stride
        )
        c = add_mul(semiring, c, leaf, load(semiring, _scratch(semiring, space, _TAILS, p)))
    return c


@inline
def add_to_row(semiring: Any, space: Space, address: int, number: Any) -> None:
    total = add(semiring, fetch(semiring, address, space.stride), number)
    put(semiring, total, address, space.stride)


@inline
def add_to_vector(semiring: Any, address: int, number: Any) -> None:
    store(semiring, add(semiring, load(semiring, address), number), address)


@helper
def fill(semiring: Any, space: Space, s: int, height: int) -> None:
    """Compute the inside weights of one source span, whose smaller spans are done."""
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
            walks = out, Walk(first, 0, row), Walk(second + 8, row, 8 - row)
            convolve(semiring, stride, space.end, count, walks)
    straight, inverted = scalar(semiring, space, STRAIGHT), scalar(semiring, space, INVERTED)
    _write_tails(semiring, space, s, height)
    own = inside_rows(semiring, space, s, height)
    for at in range(0, space.end, VECTOR_BYTES):
        c = zero(semiring)
        for width in range(1, space.window + 1):
            c = _leaves(semiring, space, s, height, width, at, c)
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
    """Add to the outside of a child that has i + 1 target words fewer than the greatest `width`.

    If it comes first, its parent has j fewer than that. Otherwise its sibling has j + 1.
    """
    row = row_size(semiring, space)
    widest = width - 1
    out = Walk(_sum_row(semiring, space, kind, widest), -row, 0)
    parent += row * width
    sibling += row
    if comes_first:
        walks = out, Walk(parent, 0, -row), Walk(sibling + 8 * widest, row - 8, -row)
    else:
        walks = out, Walk(sibling - 8, 0, row - 8), Walk(parent - 8, -row, row - 8)
    convolve(semiring, space.stride, space.end, widest, walks)


@helper
def _from_parents(semiring: Any, space: Space, s: int, height: int) -> None:
    """Sum the outside weights of a span's X, B + C and A + C over all its parents."""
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
    """Return the chain's state after a piece: 2 if its source was cut, plus 1 if its target was."""
    return 2 * (height == space.window) + (width == space.window)


@helper
def pass_down(semiring: Any, wide: Any, space: Space, s: int, height: int) -> Any:
    """Compute the outside weights of a source span whose parents are done, and of the chain before
    it.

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
        for width in range(1, space.window + 1):
            c = _leaves(semiring, space, s, height, width, at, c)
            store(semiring, c, _scratch(semiring, space, _LEAVES, width - 1))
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
            c = mul(semiring, c, null)
            if width < space.window:
                leaves = load(semiring, _scratch(semiring, space, _LEAVES, width - 1))
                unaligned = space.target_marginals + width * row + at
                add_to_row(semiring, space, unaligned, mul(semiring, c, leaves))
            c = add(semiring, add(semiring, a, bc), c)
            for p in range(min(space.p, height) if width <= space.q else 0):
                leaf = _leaf_row(semiring, space, s, p, width) + at
                above = mul(semiring, c, load(semiring, _scratch(semiring, space, _TAILS, p)))
                add_to_row(semiring, space, space.leaf_outside + leaf, above)
                marginal = mul(semiring, above, fetch(semiring, space.leaf + leaf, stride))
                add_to_vector(semiring, _scratch(semiring, space, _TAIL_MARGINALS, p), marginal)
        put(wide, before_outside, space.before_outside + s * chain_row + at, stride)
    ended = zero(semiring)  # the marginal of the leaves that end before a source word
    for p in range(height - 1):
        ended = add(semiring, ended, load(semiring, _scratch(semiring, space, _TAIL_MARGINALS, p)))
        add_to_vector(semiring, space.source_marginals + (s + p + 1) * row_bytes(semiring), ended)
    return straight_nodes, inverted_nodes
