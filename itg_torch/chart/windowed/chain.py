"""The forward and backward passes along a windowed chart's chain, in a wide semiring.

`chart.windowed.circuit` states the recursion, and is the reference implementation. Each pass makes
the blocks that it needs as it goes, so the backward pass makes them a second time.
"""

from typing import Any, NamedTuple

import numpy as np

from itg_torch.chart.core.shift_reduce import INVERTED, NOT_STRAIGHT, STRAIGHT
from itg_torch.chart.core.vector_semirings import (
    add,
    add_lanes,
    add_mul,
    mul,
    row_bytes,
    splat,
    store_first,
    zero,
)
from itg_torch.chart.windowed import blocks
from itg_torch.chart.windowed.blocks import FIRST_NULL, ONE, TILE, Space, row_size, scalar
from itg_torch.chart.windowed.lanes import fetch, narrowed, put, widened
from itg_torch.jit.decorators import helper, inline, int64
from itg_torch.jit.signals import interruptible, stop_at
from itg_torch.jit.simd import VECTOR_BYTES, flush_denormals, restore_denormals

TOTAL, SCALE = 0, 3  # the rows of a pair's results, around those of the two rules
STATES = 5
_UNCUT, _TARGET_CUT, _SOURCE_CUT, _BOTH_CUT, _PREFIX = range(STATES)


class Arrays(NamedTuple):
    """The kernel's arrays, contiguous and shaped as `blocks.Space` says.

    Up to `results` they have a batch axis.
    """

    scalars: np.ndarray
    target_null: np.ndarray
    leaf: np.ndarray
    leaf_outside: np.ndarray  # zeros; or empty, for the forward pass alone
    source_marginals: np.ndarray  # likewise
    target_marginals: np.ndarray
    results: np.ndarray  # (batch, 4, components) in the wide semiring
    inside: np.ndarray  # from here on, work space for one pair
    outside: np.ndarray
    sums: np.ndarray
    tails: np.ndarray
    chain: np.ndarray  # (3 (n + 1) + STATES,) rows
    history: np.ndarray


@inline
def _null(semiring: Any, wide: Any, space: Space, v: int) -> Any:
    return widened(semiring, wide, splat(semiring, space.target_null + 8 * v, space.stride))


@inline
def _positions_end(space: Space) -> int:
    return (space.m // 8 + 1) * VECTOR_BYTES


@inline
def _normalised(wide: Any, number: Any) -> Any:
    return widened(wide, wide, number)


@inline
def _history(wide: Any, space: Space, t: int, state: int) -> int:
    return space.history + (t % space.positions * 3 + state - _TARGET_CUT) * row_size(wide, space)


@inline
def _marginal(semiring: Any, wide: Any, space: Space, inside: Any, outside: Any) -> Any:
    """Multiply two wide weights into a marginal, which is in the range of `semiring`."""
    return narrowed(semiring, wide, mul(wide, inside, outside), scalar(semiring, space, ONE))


@helper
def _clear(semiring: Any, array: np.ndarray, stride: int) -> None:
    first = int64(array.ctypes.data)
    for row in range(first, first + array.nbytes, array.shape[-2] * stride):
        for at in range(row, row + stride, VECTOR_BYTES):
            put(semiring, zero(semiring), at, stride)


@inline
def _pieces(semiring: Any, wide: Any, space: Space, t: int, height: int, at: int) -> Any:
    """Sum the pieces of one height that end at t: those whose target is not cut, and those whose
    is.
    """
    row = row_size(semiring, space)
    before = space.before + (t - height) * row_size(wide, space) + at
    pieces = (
        blocks.inside_rows(semiring, space, t - height, height)
        + NOT_STRAIGHT * space.window * row
        + at
    )
    uncut = last = zero(wide)
    for width in range(1, space.window + 1):
        uncut = add(wide, uncut, last)
        piece = widened(semiring, wide, fetch(semiring, pieces + (row - 8) * width, space.stride))
        last = mul(wide, fetch(wide, before - 8 * width, space.stride), piece)
    return uncut, last


@helper
def _forward(semiring: Any, wide: Any, space: Space, results: int) -> bool:
    """Fill the chain and its blocks, and write the total weight. Returns False if interrupted."""
    stride = space.stride
    row = row_size(wide, space)
    straight = widened(semiring, wide, scalar(semiring, space, STRAIGHT))
    unaligned = prefix = widened(semiring, wide, scalar(semiring, space, ONE))
    for v in range(space.m + 1):
        store_first(wide, prefix, space.states + _PREFIX * row + 8 * v, stride)
        store_first(wide, prefix, space.before + 8 * v, stride)
        prefix = _normalised(wide, mul(wide, prefix, _null(semiring, wide, space, v)))
    for t in range(1, space.n + 1):
        if stop_at(t, 64):
            return False
        for height in range(1, min(space.window, t) + 1):
            blocks.fill(semiring, space, t - height, height)
        null = widened(semiring, wide, scalar(semiring, space, FIRST_NULL + t - 1))
        unaligned = _normalised(wide, mul(wide, unaligned, null))
        closed = _history(wide, space, t, _TARGET_CUT)  # the two states with a cut source follow
        for at in range(0, _positions_end(space), VECTOR_BYTES):
            state = space.states + at
            earlier = _history(wide, space, t - 1, _SOURCE_CUT) + at
            source_cut = mul(wide, fetch(wide, earlier, stride), null)
            both_cut = mul(wide, fetch(wide, earlier + row, stride), null)
            uncut = target_cut = zero(wide)
            for height in range(1, min(space.window, t) + 1):
                whole, cut = _pieces(semiring, wide, space, t, height, at)
                if height < space.window:
                    uncut, target_cut = add(wide, uncut, whole), add(wide, target_cut, cut)
                else:
                    source_cut, both_cut = add(wide, source_cut, whole), add(wide, both_cut, cut)
            put(wide, _normalised(wide, source_cut), closed + row + at, stride)
            put(wide, _normalised(wide, both_cut), closed + 2 * row + at, stride)
            put(wide, add(wide, uncut, source_cut), state + _UNCUT * row, stride)
            put(wide, add(wide, target_cut, both_cut), closed + at, stride)
        running = zero(wide)
        for v in range(space.m + 1):
            place = closed + 8 * v
            running = _normalised(wide, add(wide, running, splat(wide, place, stride)))
            store_first(wide, running, place, stride)
            running = mul(wide, running, _null(semiring, wide, space, v))
        for at in range(0, _positions_end(space), VECTOR_BYTES):
            state = space.states + at
            uncut = fetch(wide, state + _UNCUT * row, stride)
            linked = add(wide, uncut, fetch(wide, closed + at, stride))
            put(wide, linked, space.linked + t * row + at, stride)
            empty = mul(wide, unaligned, fetch(wide, state + _PREFIX * row, stride))
            before = _normalised(wide, add_mul(wide, empty, linked, straight))
            put(wide, before, space.before + t * row + at, stride)
    linked = splat(wide, space.linked + space.n * row + 8 * space.m, stride)
    prefix = splat(wide, space.states + _PREFIX * row + 8 * space.m, stride)
    store_first(wide, _normalised(wide, add_mul(wide, linked, unaligned, prefix)), results, 8)
    return True


@helper
def _backward(semiring: Any, wide: Any, space: Space, results: int, size: int) -> None:
    """Compute outside weights and marginals, times the scale. `size` is the bytes of one result."""
    stride = space.stride
    row = row_size(wide, space)
    straight = widened(semiring, wide, scalar(semiring, space, STRAIGHT))
    straight_nodes = inverted_nodes = null = zero(wide)
    for t in range(space.n, 0, -1):
        if stop_at(t, 32):
            return
        for height in range(1, space.window + 1 if space.window <= t < space.n else 0):
            blocks.fill(semiring, space, t - space.window, height)
        for at in range(0, _positions_end(space), VECTOR_BYTES):
            linked = mul(wide, fetch(wide, space.before_outside + t * row + at, stride), straight)
            put(wide, _normalised(wide, linked), space.states + _UNCUT * row + at, stride)
            inside = fetch(wide, space.linked + t * row + at, stride)
            straight_nodes = add_mul(wide, straight_nodes, linked, inside)
        if t == space.n:
            scale = splat(wide, results + SCALE * size, 8)
            store_first(wide, scale, space.states + _UNCUT * row + 8 * space.m, stride)
        running = zero(wide)
        for v in range(space.m, -1, -1):
            uncut = splat(wide, space.states + _UNCUT * row + 8 * v, stride)
            running = _normalised(
                wide, add_mul(wide, uncut, running, _null(semiring, wide, space, v))
            )
            store_first(wide, running, space.states + _TARGET_CUT * row + 8 * v, stride)
        of_source_word = zero(semiring)
        for at in range(0, _positions_end(space), VECTOR_BYTES):
            nulls = widened(semiring, wide, fetch(semiring, space.target_null + at, stride))
            later = mul(wide, fetch(wide, space.states + _TARGET_CUT * row + at + 8, stride), nulls)
            inside = fetch(wide, _history(wide, space, t, _TARGET_CUT) + at, stride)
            marginal = _marginal(semiring, wide, space, inside, later)
            blocks.add_to_row(semiring, space, space.target_marginals + at, marginal)
            for state in (_UNCUT, _TARGET_CUT):  # two rows on is the same with the source cut
                place = space.states + state * row + at
                later = mul(wide, fetch(wide, place + 2 * row, stride), null)
                inside = fetch(wide, _history(wide, space, t, state + 2) + at, stride)
                marginal = _marginal(semiring, wide, space, inside, later)
                of_source_word = add(semiring, of_source_word, marginal)
                outside = add(wide, fetch(wide, place, stride), later)
                put(wide, _normalised(wide, outside), place + 2 * row, stride)
        unaligned = space.source_marginals + t * row_bytes(semiring)
        blocks.add_to_vector(semiring, unaligned, of_source_word)
        for height in range(min(space.window, t), 0, -1):
            as_straight, as_inverted = blocks.pass_down(semiring, wide, space, t - height, height)
            straight_nodes = add(wide, straight_nodes, widened(semiring, wide, as_straight))
            inverted_nodes = add(wide, inverted_nodes, widened(semiring, wide, as_inverted))
        null = widened(semiring, wide, scalar(semiring, space, FIRST_NULL + t - 1))
    store_first(wide, add_lanes(wide, straight_nodes), results + STRAIGHT * size, 8)
    store_first(wide, add_lanes(wide, inverted_nodes), results + INVERTED * size, 8)


@helper
def _prefix_marginals(
    semiring: Any, wide: Any, space: Space, scale: int, first_vector: int
) -> None:
    """Add the marginals of where the first piece starts. At the far corner, there is none."""
    stride, row = space.stride, row_size(wide, space)
    corner = space.before_outside + space.n * row + 8 * space.m
    store_first(wide, splat(wide, scale, 8), corner, stride)
    by_column = space.target_marginals + space.window * row_size(semiring, space)
    unaligned = widened(semiring, wide, scalar(semiring, space, ONE))
    for t in range(space.n + 1):
        by_row = space.source_marginals + (first_vector + t) * row_bytes(semiring)
        for at in range(0, _positions_end(space), VECTOR_BYTES):
            inside = mul(wide, unaligned, fetch(wide, space.before + at, stride))
            outside = fetch(wide, space.before_outside + t * row + at, stride)
            marginal = _marginal(semiring, wide, space, inside, outside)
            blocks.add_to_row(semiring, space, by_column + at, marginal)
            blocks.add_to_vector(semiring, by_row, marginal)
        if t < space.n:
            null = widened(semiring, wide, scalar(semiring, space, FIRST_NULL + t))
            unaligned = _normalised(wide, mul(wide, unaligned, null))


@inline
def _address(array: np.ndarray, index: int) -> int:
    return int64(array.ctypes.data) + index * array.strides[0]


@interruptible
def sum_alignments(semiring: Any, wide: Any, arrays: Arrays, margin: int, jobs: np.ndarray) -> None:
    """For rows of (pair, n, m), write the total, and the outside weights if their arrays are not
    empty.

    Outside weights and marginals are multiplied by a scale, which is 2 to the minus the total's
    exponent.
    """
    mode = flush_denormals()
    _, most_words, p, q, _, length = arrays.leaf.shape
    ring, window = arrays.inside.shape[:2]
    stride = 8 * length
    skip = 8 * margin
    inside = _address(arrays.inside, 0) + skip
    outside = _address(arrays.outside, 0) + skip
    sums = _address(arrays.sums, 0) + skip
    tails = _address(arrays.tails, 0)
    before = _address(arrays.chain, 0) + skip
    linked = _address(arrays.chain, most_words + 1) + skip
    before_outside = _address(arrays.chain, 2 * (most_words + 1)) + skip
    states = _address(arrays.chain, 3 * (most_words + 1)) + skip
    for job in range(len(jobs)):
        pair, n, m = jobs[job]
        scalars = _address(arrays.scalars, pair)
        target_null = _address(arrays.target_null, pair) + skip
        leaf = _address(arrays.leaf, pair) + skip
        leaf_outside = _address(arrays.leaf_outside, pair) + skip
        end = -(-8 * m // TILE) * TILE
        space = Space(
            n, m, p, q, window, stride, end, ring, scalars, target_null, leaf, leaf_outside,
            _address(arrays.source_marginals, pair), _address(arrays.target_marginals, pair) + skip,
            inside, outside, sums, tails, before, linked, before_outside, states,
            _address(arrays.history, 0) + skip, len(arrays.history),
        )  # fmt: skip
        _clear(semiring, arrays.inside, stride)
        _clear(semiring, arrays.sums, stride)
        _clear(wide, arrays.chain, stride)
        _clear(wide, arrays.history[0], stride)
        results = _address(arrays.results, pair)
        if not _forward(semiring, wide, space, results) or stop_at(job, 32):
            break
        exponent = arrays.results[pair, TOTAL, -1]
        if len(arrays.leaf_outside) and exponent > -np.inf:
            arrays.results[pair, SCALE, 0] = 1.0
            arrays.results[pair, SCALE, -1] = -exponent
            _clear(semiring, arrays.outside, stride)
            _clear(wide, arrays.chain[3 * (most_words + 1) :], stride)
            size = arrays.results.strides[1]
            _backward(semiring, wide, space, results, size)
            _prefix_marginals(semiring, wide, space, results + SCALE * size, most_words + 1)
    restore_denormals(mode)
