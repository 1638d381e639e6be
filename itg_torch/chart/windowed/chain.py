"""The forward and backward passes along a windowed chart's chain, in a wide semiring.

`chart.windowed.circuit` states the recursion, and is the reference implementation. Each pass makes
the blocks that it needs as it goes, so the backward pass makes them a second time.

The blocks of a long target would not stay in the cache. So each pass takes the target a *strip* of
positions at a time, through the whole source. A strip has the pieces that end in it.
"""

from typing import Any, NamedTuple

import numpy as np

from itg_torch.chart.core.shift_reduce import INVERTED, NOT_STRAIGHT, STRAIGHT
from itg_torch.chart.core.vector_semirings import (
    add,
    add_lanes,
    add_mul,
    load,
    mul,
    row_bytes,
    splat,
    store,
    store_first,
    zero,
)
from itg_torch.chart.windowed import blocks
from itg_torch.chart.windowed.blocks import FIRST_NULL, ONE, Space, row_size, scalar
from itg_torch.chart.windowed.lanes import fetch, narrowed, put, widened
from itg_torch.jit.decorators import helper, inline, int64
from itg_torch.jit.signals import interruptible, stop_at
from itg_torch.jit.simd import VECTOR_BYTES, flush_denormals, restore_denormals

TOTAL, SCALE = 0, 3  # the rows of a pair's results, around those of the two rules
STATES = 5
_UNCUT, _TARGET_CUT, _SOURCE_CUT, _BOTH_CUT, _PREFIX = range(STATES)
_PAST_NULL = _PREFIX  # in the backward pass: the outside of leaving the next target word unaligned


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
    carried: np.ndarray


@inline
def _null(semiring: Any, wide: Any, space: Space, v: int) -> Any:
    return widened(semiring, wide, splat(semiring, space.target_null + 8 * v, space.stride))


@inline
def _positions(space: Space) -> tuple[int, int]:
    """Return the first of a strip's positions, and the one after its last."""
    return space.first // 8, min(space.stop // 8, space.m + 1)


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
def _start(semiring: Any, wide: Any, space: Space) -> None:
    """Weigh each prefix of the whole target as unaligned."""
    prefixes = space.states + _PREFIX * row_size(wide, space)
    prefix = widened(semiring, wide, scalar(semiring, space, ONE))
    for v in range(space.m + 1):
        store_first(wide, prefix, prefixes + 8 * v, space.stride)
        store_first(wide, prefix, space.before + 8 * v, space.stride)
        prefix = _normalised(wide, mul(wide, prefix, _null(semiring, wide, space, v)))


@helper
def _forward(semiring: Any, wide: Any, space: Space, results: int) -> bool:
    """Fill a strip of the chain. The last one writes the total. Returns False if interrupted."""
    stride = space.stride
    row = row_size(wide, space)
    straight = widened(semiring, wide, scalar(semiring, space, STRAIGHT))
    unaligned = widened(semiring, wide, scalar(semiring, space, ONE))
    first, stop = _positions(space)
    for t in range(1, space.n + 1):
        if stop_at(t, 64):
            return False
        for height in range(1, min(space.window, t) + 1):
            blocks.fill(semiring, space, t - height, height)
        null = widened(semiring, wide, scalar(semiring, space, FIRST_NULL + t - 1))
        unaligned = _normalised(wide, mul(wide, unaligned, null))
        closed = _history(wide, space, t, _TARGET_CUT)  # the two states with a cut source follow
        for at in range(space.first, space.stop, VECTOR_BYTES):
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
        running = load(wide, space.carried + t * row_bytes(wide))
        for v in range(first, stop):
            place = closed + 8 * v
            running = _normalised(wide, add(wide, running, splat(wide, place, stride)))
            store_first(wide, running, place, stride)
            running = mul(wide, running, _null(semiring, wide, space, v))
        store(wide, running, space.carried + t * row_bytes(wide))
        for at in range(space.first, space.stop, VECTOR_BYTES):
            state = space.states + at
            uncut = fetch(wide, state + _UNCUT * row, stride)
            linked = add(wide, uncut, fetch(wide, closed + at, stride))
            put(wide, linked, space.linked + t * row + at, stride)
            empty = mul(wide, unaligned, fetch(wide, state + _PREFIX * row, stride))
            before = _normalised(wide, add_mul(wide, empty, linked, straight))
            put(wide, before, space.before + t * row + at, stride)
    if stop <= space.m:
        return True
    linked = splat(wide, space.linked + space.n * row + 8 * space.m, stride)
    prefix = splat(wide, space.states + _PREFIX * row + 8 * space.m, stride)
    store_first(wide, _normalised(wide, add_mul(wide, linked, unaligned, prefix)), results, 8)
    return True


@helper
def _backward(semiring: Any, wide: Any, space: Space, results: int, size: int) -> None:
    """Add a strip's outside weights and marginals, times the scale.

    `size` is the bytes of one result.
    """
    stride = space.stride
    row = row_size(wide, space)
    straight = widened(semiring, wide, scalar(semiring, space, STRAIGHT))
    straight_nodes = inverted_nodes = null = zero(wide)
    first, stop = _positions(space)
    is_last = stop > space.m  # and then the forward pass has left the last blocks in place
    for s in range(space.n - 1, space.n if is_last else max(space.n - space.window, 0) - 1, -1):
        for height in range(1, space.n - s + 1):
            blocks.fill(semiring, space, s, height)
    for t in range(space.n, 0, -1):
        if stop_at(t, 32):
            return
        for height in range(1, space.window + 1 if space.window <= t < space.n else 0):
            blocks.fill(semiring, space, t - space.window, height)
        for at in range(space.first, space.stop, VECTOR_BYTES):
            linked = mul(wide, fetch(wide, space.before_outside + t * row + at, stride), straight)
            put(wide, _normalised(wide, linked), space.states + _UNCUT * row + at, stride)
            inside = fetch(wide, space.linked + t * row + at, stride)
            straight_nodes = add_mul(wide, straight_nodes, linked, inside)
        if t == space.n and is_last:
            scale = splat(wide, results + SCALE * size, 8)
            store_first(wide, scale, space.states + _UNCUT * row + 8 * space.m, stride)
        running = load(wide, space.carried + t * row_bytes(wide))
        for v in range(stop - 1, first - 1, -1):
            later = mul(wide, running, _null(semiring, wide, space, v))
            store_first(wide, later, space.states + _PAST_NULL * row + 8 * v, stride)
            uncut = splat(wide, space.states + _UNCUT * row + 8 * v, stride)
            running = _normalised(wide, add(wide, later, uncut))
            store_first(wide, running, space.states + _TARGET_CUT * row + 8 * v, stride)
        store(wide, running, space.carried + t * row_bytes(wide))
        of_source_word = zero(semiring)
        for at in range(space.first, space.stop, VECTOR_BYTES):
            later = fetch(wide, space.states + _PAST_NULL * row + at, stride)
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
    for rule, nodes in ((STRAIGHT, straight_nodes), (INVERTED, inverted_nodes)):
        total = add(wide, splat(wide, results + rule * size, 8), add_lanes(wide, nodes))
        store_first(wide, total, results + rule * size, 8)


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
        for at in range(space.first, space.stop, VECTOR_BYTES):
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


@helper
def _strip(arrays: Arrays, margin: int, job: np.ndarray, number: int, strips: int) -> Space:
    """Lay out one of so many even strips of a job's (pair, n, m)."""
    pair, n, m = job[0], job[1], job[2]
    _, most_words, p, q, _, length = arrays.leaf.shape
    ring, window = arrays.inside.shape[:2]
    vectors = m // 8 + 1
    first, stop = 8 * (vectors * number // strips), 8 * (vectors * (number + 1) // strips)
    origin = max(first - margin, 0)
    end = min(stop, -(-m // 8) * 8) - origin
    own, shared = 8 * margin, 8 * (margin + origin)  # each strip reuses the rows of the blocks
    return Space(
        n, m - origin, p, q, window, 8 * length,
        8 * end, 8 * (first - origin), 8 * (stop - origin), ring,
        _address(arrays.scalars, pair),
        _address(arrays.target_null, pair) + shared,
        _address(arrays.leaf, pair) + shared,
        _address(arrays.leaf_outside, pair) + shared,
        _address(arrays.source_marginals, pair),
        _address(arrays.target_marginals, pair) + shared,
        _address(arrays.inside, 0) + own,
        _address(arrays.outside, 0) + own,
        _address(arrays.sums, 0) + own,
        _address(arrays.tails, 0),
        _address(arrays.chain, 0) + shared,
        _address(arrays.chain, most_words + 1) + shared,
        _address(arrays.chain, 2 * (most_words + 1)) + shared,
        _address(arrays.chain, 3 * (most_words + 1)) + shared,
        _address(arrays.history, 0) + shared, len(arrays.history),
        _address(arrays.carried, 0),
    )  # fmt: skip


@interruptible
def sum_alignments(
    semiring: Any, wide: Any, arrays: Arrays, margin: int, strip_words: int, jobs: np.ndarray
) -> None:
    """For rows of (pair, n, m), write the total, and the outside weights if their arrays are not
    empty.

    Outside weights and marginals are multiplied by a scale, which is 2 to the minus the total's
    exponent.
    """
    mode = flush_denormals()
    positions, stride = arrays.leaf.shape[1] + 1, 8 * arrays.leaf.shape[-1]
    for number in range(len(jobs)):
        job = jobs[number]
        pair, strips = job[0], max(-(-job[2] // strip_words), 1)
        whole, results = (
            _strip(arrays, margin, job, int64(0), int64(1)),
            _address(arrays.results, pair),
        )
        _clear(semiring, arrays.inside, stride)
        _clear(semiring, arrays.sums, stride)
        _clear(wide, arrays.chain, stride)
        _clear(wide, arrays.history[0], stride)
        _clear(wide, arrays.carried, int64(VECTOR_BYTES))
        _start(semiring, wide, whole)
        goes_on = not stop_at(number, 32)
        for strip in range(strips):
            space = _strip(arrays, margin, job, strip, strips)
            goes_on = goes_on and _forward(semiring, wide, space, results)
        if not goes_on:
            break
        exponent = arrays.results[pair, TOTAL, -1]
        if len(arrays.leaf_outside) and exponent > -np.inf:
            arrays.results[pair, SCALE, 0] = 1.0
            arrays.results[pair, SCALE, -1] = -exponent
            arrays.results[pair, STRAIGHT, -1] = arrays.results[pair, INVERTED, -1] = -np.inf
            _clear(semiring, arrays.outside, stride)
            _clear(wide, arrays.carried, int64(VECTOR_BYTES))
            size = arrays.results.strides[1]
            for strip in range(strips - 1, -1, -1):
                _clear(wide, arrays.chain[3 * positions :], stride)
                _backward(semiring, wide, _strip(arrays, margin, job, strip, strips), results, size)
            _prefix_marginals(semiring, wide, whole, results + SCALE * size, positions)
    restore_denormals(mode)
