"""The marginals of one sequence's permutations, where places have no scores.

`chart.permutations.reference` states the recursion, and `chart.permutations.tensor` is the
reference implementation of these passes. A *row* holds a number for each place, and is followed by
a margin, so that it can be read in SIMD vectors from any place on. An item's kind is ANY, or the
number of the rule that it does not have.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from itg_torch.chart.core.shift_reduce import ANY, INVERTED, STRAIGHT
from itg_torch.chart.core.vector_semirings import (
    LANES,
    add,
    add_lanes,
    add_mul,
    load,
    splat,
    store,
    store_first,
    zero,
)
from itg_torch.jit.decorators import borrowing, inline, int64
from itg_torch.jit.signals import interruptible, stop_at
from itg_torch.jit.simd import VECTOR_BYTES


class Space(NamedTuple):
    """One thread's work space. Tables are by the span's start s and end t."""

    inside: np.ndarray  # (s, t, kind) log-scores
    rules: np.ndarray  # (s, t, rule) the probability of a rule, given the span
    splits: np.ndarray  # (s, t, rule, k) the probability of a split, given the rule
    gains: np.ndarray  # like `splits`: what a direction adds to a split's marginal, over that
    incoming: np.ndarray  # (s, t, kind) the marginal of an item, or its tangent
    landing: np.ndarray  # (s, t, kind, place) the marginal of an item in each place
    expected: np.ndarray  # like `landing`: the item's expected score along the direction


@inline
def _other(rule: int) -> int:
    """Return the kind of a span that was derived by the rule with this index."""
    return INVERTED - rule


@inline
def _address(table: np.ndarray, i: int, j: int, k: int, last: int) -> int:
    offset = i * table.strides[0] + j * table.strides[1] + k * table.strides[2]
    return int64(table.ctypes.data) + offset + 8 * last


@inline
def _children(rows: np.ndarray, s: int, k: int, t: int, rule: int) -> tuple[int, int]:
    """Return the addresses of a node's children, lined up with the node's own places."""
    left = _address(rows, s, k, ANY, rule * (t - k))
    return left, _address(rows, k, t, STRAIGHT + rule, (1 - rule) * (k - s))


@borrowing
def _inside(nodes: np.ndarray, n: int, space: Space) -> float:
    """Fill in the inside scores and the posteriors of rules and splits. Returns log Z."""
    inside, splits = space.inside, space.splits
    by_split = int64(nodes.shape[2] > 1)
    for t in range(1, n + 1):
        for kind in range(3):
            inside[t - 1, t, kind] = 0.0
        for s in range(t - 2, -1, -1):
            for rule in range(2):
                top = -math.inf
                for k in range(s + 1, t):
                    children = inside[s, k, ANY] + inside[k, t, STRAIGHT + rule]
                    splits[s, t, rule, k] = children + nodes[rule, s, k * by_split, t]
                    top = max(top, splits[s, t, rule, k])
                total = 0.0
                for k in range(s + 1, t):
                    weight = math.exp(splits[s, t, rule, k] - top) if top > -math.inf else 0.0
                    splits[s, t, rule, k] = weight
                    total += weight
                for k in range(s + 1, t):
                    splits[s, t, rule, k] *= 1 / max(total, 1.0)
                inside[s, t, _other(rule)] = top + math.log(total)
            inside[s, t, ANY] = whole = np.logaddexp(inside[s, t, STRAIGHT], inside[s, t, INVERTED])
            for rule in range(2):
                part = inside[s, t, _other(rule)]
                space.rules[s, t, rule] = math.exp(part - whole) if part > -math.inf else 0.0
    return inside[0, n, ANY] if n else 0.0


@borrowing
def _to_nodes(n: int, space: Space, has_gains: bool, out: np.ndarray) -> None:
    """Pass `incoming` down from the root, and add what goes through each node to `out`."""
    incoming = space.incoming
    by_split = int64(out.shape[2] > 1)
    for t in range(n, 1, -1):
        for s in range(t - 1):
            for rule in range(2):
                incoming[s, t, _other(rule)] += incoming[s, t, ANY] * space.rules[s, t, rule]
                for k in range(s + 1, t):
                    gain = space.gains[s, t, rule, k] if has_gains else 0.0
                    marginal = (incoming[s, t, _other(rule)] + gain) * space.splits[s, t, rule, k]
                    out[rule, s, k * by_split, t] += marginal
                    incoming[s, k, ANY] += marginal
                    incoming[k, t, STRAIGHT + rule] += marginal


@inline
def _add_scaled(real: Any, out: int, row: int, factor: int, end: int) -> None:
    """Add a row, times the number at the address `factor`, to another row."""
    scale = splat(real, factor, 8)
    for at in range(0, end, VECTOR_BYTES):
        store(real, add_mul(real, load(real, out + at), load(real, row + at), scale), out + at)


@inline
def _clear(real: Any, rows: np.ndarray, n: int) -> None:
    for s in range(n):
        for t in range(s + 1, n + 1):
            for kind in range(3):
                for place in range(0, n - t + s + 1 + LANES, LANES):
                    store(real, zero(real), _address(rows, s, t, kind, place))


@borrowing
def _to_places(real: Any, n: int, space: Space) -> None:
    """Fill `landing`, from the root down."""
    landing = space.landing
    _clear(real, landing, n)
    landing[0, n, ANY, 0] = 1.0
    for t in range(n, 1, -1):
        for s in range(t - 1):
            end = 8 * (n - t + s + 1)
            for rule in range(2):
                row = _address(landing, s, t, _other(rule), 0)
                free = _address(landing, s, t, ANY, 0)
                _add_scaled(real, row, free, _address(space.rules, s, t, rule, 0), end)
                for k in range(s + 1, t):
                    if space.splits[s, t, rule, k] > 0:
                        for child in _children(landing, s, k, t, rule):
                            _add_scaled(
                                real, child, row, _address(space.splits, s, t, rule, k), end
                            )


@inline
def _write_dot(real: Any, out: int, row: int, first: int, second: int, end: int) -> None:
    """Write the dot product of a row with the sum of two others."""
    total = zero(real)
    for at in range(0, end, VECTOR_BYTES):
        both = add(real, load(real, first + at), load(real, second + at))
        total = add_mul(real, total, load(real, row + at), both)
    store_first(real, add_lanes(real, total), out, 8)


@borrowing
def _from_places(real: Any, direction: np.ndarray, n: int, space: Space) -> None:
    """Find how a direction over places changes each choice of split and rule, from the words up.

    A choice gains by how much its expected score exceeds the mean of its rivals' (Li and Eisner
    2009). That is weighted by where the span lands.
    """
    expected, landing, gains = space.expected, space.landing, space.gains
    _clear(real, expected, n)
    for t in range(1, n + 1):
        for kind in range(3):
            for place in range(n):
                expected[t - 1, t, kind, place] = direction[t - 1, place]
        for s in range(t - 2, -1, -1):
            end = 8 * (n - t + s + 1)
            for rule in range(2):
                row = _address(expected, s, t, _other(rule), 0)
                above = _address(landing, s, t, _other(rule), 0)
                mean = 0.0
                for k in range(s + 1, t):
                    gains[s, t, rule, k] = 0.0
                    if space.splits[s, t, rule, k] > 0:
                        left, right = _children(expected, s, k, t, rule)
                        _write_dot(real, _address(gains, s, t, rule, k), above, left, right, end)
                        for child in (left, right):
                            _add_scaled(
                                real, row, child, _address(space.splits, s, t, rule, k), end
                            )
                        mean += space.splits[s, t, rule, k] * gains[s, t, rule, k]
                for k in range(s + 1, t):
                    gains[s, t, rule, k] -= mean
                free = _address(expected, s, t, ANY, 0)
                _add_scaled(real, free, row, _address(space.rules, s, t, rule, 0), end)
            for rule in range(2):
                gain = 0.0
                for place in range(n - t + s + 1):
                    excess = expected[s, t, _other(rule), place] - expected[s, t, ANY, place]
                    gain += landing[s, t, ANY, place] * excess
                space.incoming[s, t, _other(rule)] = gain * space.rules[s, t, rule]


@interruptible
def sum_permutations(
    real: Any,
    nodes: np.ndarray,
    direction: np.ndarray,
    totals: np.ndarray,
    of_places: np.ndarray,
    of_nodes: np.ndarray,
    space: Space,
    jobs: np.ndarray,
) -> None:
    """For rows of (sequence, n, n), write log Z and add to the tables that are not empty.

    With a `direction` over places, `of_nodes` gets the derivative of the marginals along it. That
    of the places' own marginals is not computed: their scores are constants.
    """
    for job in range(len(jobs)):
        pair, n, _ = jobs[job]
        totals[pair] = _inside(nodes[pair], n, space)
        if stop_at(job, 4):
            return
        if not (len(of_nodes) and n and totals[pair] > -math.inf):
            continue
        space.incoming[:] = 0.0
        if len(of_places):
            _to_places(real, n, space)
        if len(direction):
            _from_places(real, direction[pair], n, space)
        else:
            space.incoming[0, n, ANY] = 1.0
            for word in range(n if len(of_places) else 0):
                for kind in range(3):
                    for place in range(n):
                        of_places[pair, word, place] += space.landing[word, word + 1, kind, place]
        _to_nodes(n, space, len(direction) > 0, of_nodes[pair])
