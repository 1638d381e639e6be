"""The marginals of one sequence's permutations, where places have no scores.

`chart.permutations.reference` states the recursion, and `chart.permutations.tensor` is the
reference implementation of these passes. A *row* holds a number for each place, and is followed by
a margin, so that it can be read in SIMD vectors from any place on. An item's kind is ANY, or the
number of the rule that it does not have.

Under a window, only spans that start the sequence are wider than it, and a span lands near where it
stood. The passes visit no other spans or places.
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

_HALVINGS = np.append(0.5 ** np.arange(1000), 0.0)


class Space(NamedTuple):
    """One thread's work space. Tables are by the span's start s and end t."""

    inside: np.ndarray  # (s, t, kind, 2) each weight's mantissa and binary exponent
    exponents: np.ndarray  # (k,) of the splits in hand
    rules: np.ndarray  # (s, t, rule) the probability of a rule, given the span
    splits: np.ndarray  # (s, t, rule, k) the probability of a split, given the rule
    gains: np.ndarray  # like `splits`: what a direction adds to a split's marginal, over that
    incoming: np.ndarray  # (s, t, kind) the marginal of an item, or its tangent
    landing: np.ndarray  # (s, t, kind, place) the marginal of an item in each place
    expected: np.ndarray  # like `landing`: the item's expected score along the direction


class Shape(NamedTuple):
    """Which items one sequence has."""

    n: int
    window: int
    moves: int  # 1, or 0 if places are of no interest, and every span stays in place 0


@inline
def _other(rule: int) -> int:
    """Return the kind of a span that was derived by the rule with this index."""
    return INVERTED - rule


@inline
def _address(table: np.ndarray, i: int, j: int, k: int, last: int) -> int:
    offset = i * table.strides[0] + j * table.strides[1] + k * table.strides[2]
    return int64(table.ctypes.data) + offset + 8 * last


@inline
def _is_used(shape: Shape, s: int, t: int) -> bool:
    return s == 0 or t - s <= shape.window


@inline
def _first_split(shape: Shape, s: int, t: int) -> int:
    return max(s + 1, t - shape.window)


@inline
def _places(shape: Shape, s: int, t: int) -> tuple[int, int]:
    """Return the first place at which a span may land, and how many such places there are."""
    reach = max(shape.window - t + s, 0)
    first, last = max(s - reach, 0), min(s + reach, shape.n - t + s)
    return first * shape.moves, (last - first) * shape.moves + 1


@inline
def _children(rows: np.ndarray, shape: Shape, s: int, k: int, t: int, rule: int) -> tuple[int, int]:
    """Return the addresses of a node's children, lined up with the node's own first place."""
    first = _places(shape, s, t)[0]
    left = _address(rows, s, k, ANY, first + shape.moves * rule * (t - k))
    return left, _address(rows, k, t, STRAIGHT + rule, first + shape.moves * (1 - rule) * (k - s))


@inline
def _weight(score: float) -> tuple[float, float]:
    """Convert a log-potential to a mantissa and a binary exponent, which have any range."""
    if not score > -math.inf:
        return 0.0, -math.inf
    exponent = np.rint(score * (1 / math.log(2)))
    return math.exp(min(max(score - exponent * math.log(2), -1.0), 1.0)), exponent


@inline
def _scale(exponent: float, top: float) -> float:
    """Return 2 ** (exponent - top), where `top` is the larger. It is 0 if both are -inf."""
    gap = top - exponent
    return _HALVINGS[int64(gap if gap < len(_HALVINGS) else len(_HALVINGS) - 1)]


@inline
def _sum_splits(nodes: np.ndarray, shape: Shape, space: Space, s: int, t: int, rule: int) -> None:
    """Weigh the nodes of one rule on a span, and write their sum and their splits' posteriors."""
    inside, splits, exponents = space.inside, space.splits, space.exponents
    first, right = _first_split(shape, s, t), STRAIGHT + rule
    mantissa, exponent = _weight(nodes[rule, s, 0, t])
    top = -math.inf
    for k in range(first, t):
        if nodes.shape[2] > 1:
            mantissa, exponent = _weight(nodes[rule, s, k, t])
        splits[s, t, rule, k] = inside[s, k, ANY, 0] * inside[k, t, right, 0] * mantissa
        exponents[k] = inside[s, k, ANY, 1] + inside[k, t, right, 1] + exponent
        top = max(top, exponents[k])
    total = 0.0
    for k in range(first, t):
        splits[s, t, rule, k] *= _scale(exponents[k], top)
        total += splits[s, t, rule, k]
    inverse = 1 / total if total > 0 else 0.0
    for k in range(first, t):
        splits[s, t, rule, k] *= inverse
    mantissa, shift = math.frexp(total)
    inside[s, t, _other(rule), 0], inside[s, t, _other(rule), 1] = mantissa, top + shift


@borrowing
def _inside(nodes: np.ndarray, shape: Shape, space: Space) -> float:
    """Fill in the inside weights and the posteriors of rules and splits. Returns log Z."""
    n, inside, rules = shape.n, space.inside, space.rules
    for t in range(1, n + 1):
        for kind in range(3):
            inside[t - 1, t, kind, 0], inside[t - 1, t, kind, 1] = 1.0, 0.0
        for s in range(t - 2, -1, -1):
            if not _is_used(shape, s, t):
                continue
            for rule in range(2):
                _sum_splits(nodes, shape, space, s, t, rule)
            top = max(inside[s, t, STRAIGHT, 1], inside[s, t, INVERTED, 1])
            for rule in range(2):
                kind = _other(rule)
                rules[s, t, rule] = inside[s, t, kind, 0] * _scale(inside[s, t, kind, 1], top)
            total = rules[s, t, 0] + rules[s, t, 1]
            inside[s, t, ANY, 0], inside[s, t, ANY, 1] = total, top
            for rule in range(2):
                rules[s, t, rule] = rules[s, t, rule] / total if total > 0 else 0.0
    return math.log(inside[0, n, ANY, 0]) + math.log(2) * inside[0, n, ANY, 1] if n else 0.0


@borrowing
def _to_nodes(shape: Shape, space: Space, has_gains: bool, out: np.ndarray) -> None:
    """Pass `incoming` down from the root, and add what goes through each node to `out`."""
    incoming = space.incoming
    by_split = int64(out.shape[2] > 1)
    for t in range(shape.n, 1, -1):
        for s in range(t - 1):
            if not _is_used(shape, s, t):
                continue
            for rule in range(2):
                above = incoming[s, t, _other(rule)] + incoming[s, t, ANY] * space.rules[s, t, rule]
                for k in range(_first_split(shape, s, t), t):
                    gain = space.gains[s, t, rule, k] if has_gains else 0.0
                    marginal = (above + gain) * space.splits[s, t, rule, k]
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
def _clear(real: Any, rows: np.ndarray, shape: Shape) -> None:
    for s in range(shape.n):
        for t in range(s + 1, shape.n + 1):
            if not _is_used(shape, s, t):
                break
            first, count = _places(shape, s, t)
            for kind in range(3):
                for place in range(first, first + count + LANES, LANES):
                    store(real, zero(real), _address(rows, s, t, kind, place))


@borrowing
def _to_places(real: Any, shape: Shape, space: Space) -> None:
    """Fill `landing`, from the root down."""
    landing = space.landing
    _clear(real, landing, shape)
    landing[0, shape.n, ANY, 0] = 1.0
    for t in range(shape.n, 1, -1):
        for s in range(t - 1):
            if not _is_used(shape, s, t):
                continue
            first, count = _places(shape, s, t)
            end = 8 * count
            for rule in range(2):
                row = _address(landing, s, t, _other(rule), first)
                free = _address(landing, s, t, ANY, first)
                _add_scaled(real, row, free, _address(space.rules, s, t, rule, 0), end)
                for k in range(_first_split(shape, s, t), t):
                    if space.splits[s, t, rule, k] > 0:
                        left, right = _children(landing, shape, s, k, t, rule)
                        split = _address(space.splits, s, t, rule, k)
                        _add_scaled(real, left, row, split, end)
                        _add_scaled(real, right, row, split, end)


@inline
def _add_split(
    real: Any, out: int, children: tuple[int, int], split: int, above: int, end: int
) -> Any:
    """Add the sum of two children's rows to `out`, times the number at the address `split`.

    Returns:
        In every lane, the dot product of that sum with the row `above`.
    """
    total, scale = zero(real), splat(real, split, 8)
    for at in range(0, end, VECTOR_BYTES):
        both = add(real, load(real, children[0] + at), load(real, children[1] + at))
        store(real, add_mul(real, load(real, out + at), both, scale), out + at)
        total = add_mul(real, total, load(real, above + at), both)
    return add_lanes(real, total)


@borrowing
def _find_gains(real: Any, direction: np.ndarray, shape: Shape, space: Space) -> None:
    """Find how a direction changes each choice of split and rule, from the words up.

    The direction is (1, 1, word, place) if spans move, and else (rule, s, k, t) like the nodes.
    A choice gains by how much its expected score exceeds the mean of its rivals' (Li and Eisner
    2009). That is weighted by where the span lands.
    """
    expected, landing, gains = space.expected, space.landing, space.gains
    by_split = int64(direction.shape[2] > 1)
    _clear(real, expected, shape)
    for t in range(1, shape.n + 1):
        first, count = _places(shape, t - 1, t)
        for kind in range(3 * shape.moves):
            for place in range(first, first + count):
                expected[t - 1, t, kind, place] = direction[0, 0, t - 1, place]
        for s in range(t - 2, -1, -1):
            if not _is_used(shape, s, t):
                continue
            first, count = _places(shape, s, t)
            end = 8 * count
            for rule in range(2):
                row = _address(expected, s, t, _other(rule), first)
                above = _address(landing, s, t, _other(rule), first)
                mean = 0.0
                for k in range(_first_split(shape, s, t), t):
                    gains[s, t, rule, k] = 0.0
                    if space.splits[s, t, rule, k] > 0:
                        children = _children(expected, shape, s, k, t, rule)
                        split = _address(space.splits, s, t, rule, k)
                        dot = _add_split(real, row, children, split, above, end)
                        store_first(real, dot, _address(gains, s, t, rule, k), 8)
                        if not shape.moves:
                            own = direction[rule, s, k * by_split, t]
                            gains[s, t, rule, k] += own * landing[s, t, _other(rule), 0]
                            expected[s, t, _other(rule), 0] += own * space.splits[s, t, rule, k]
                        mean += space.splits[s, t, rule, k] * gains[s, t, rule, k]
                for k in range(_first_split(shape, s, t), t):
                    gains[s, t, rule, k] -= mean
                free = _address(expected, s, t, ANY, first)
                _add_scaled(real, free, row, _address(space.rules, s, t, rule, 0), end)
            for rule in range(2):
                gain = 0.0
                for place in range(first, first + count):
                    excess = expected[s, t, _other(rule), place] - expected[s, t, ANY, place]
                    gain += landing[s, t, ANY, place] * excess
                space.incoming[s, t, _other(rule)] = gain * space.rules[s, t, rule]


@interruptible
def sum_permutations(
    real: Any,
    nodes: np.ndarray,
    direction: np.ndarray,
    window: int,
    totals: np.ndarray,
    of_places: np.ndarray,
    of_nodes: np.ndarray,
    space: Space,
    jobs: np.ndarray,
) -> None:
    """For rows of (sequence, n, n), write log Z and add to the tables that are not empty.

    With a `direction`, `of_nodes` gets the derivative of the marginals along it. That of the
    places' own marginals is not computed: their scores are constants.
    """
    for job in range(len(jobs)):
        pair, n, _ = jobs[job]
        shape = Shape(n, window, int64(len(of_places) > 0))
        totals[pair] = _inside(nodes[pair], shape, space)
        if stop_at(job, 4):
            return
        if not (len(of_nodes) and n and totals[pair] > -math.inf):
            continue
        space.incoming[:] = 0.0
        if len(of_places) or len(direction):
            _to_places(real, shape, space)
        if len(direction):
            _find_gains(real, direction[pair], shape, space)
        else:
            space.incoming[0, n, ANY] = 1.0
            for word in range(n * shape.moves):
                first, count = _places(shape, word, word + 1)
                for kind in range(3):
                    for place in range(first, first + count):
                        of_places[pair, word, place] += space.landing[word, word + 1, kind, place]
        _to_nodes(shape, space, len(direction) > 0, of_nodes[pair])
