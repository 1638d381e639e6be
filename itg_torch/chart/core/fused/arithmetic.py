"""The semirings of all Triton kernels (Goodman 1999).

A number is a tuple of tensors, and its length says which semiring it is in:

    2   (mantissa, exponent) is the weight mantissa 2^exponent. The exponent is an int64, so a
        product is exact in it, and no range is lost even in float32.
    3   The same, followed by the mantissa's derivative along a direction (Eisner 2002).
    4   (score, first, second, split) is a Viterbi score with its back-pointers: the nodes of its
        one or two children, and the source position between them.

A `chart` is a named tuple with one pair's `numbers`: a pointer for each component, to an array
that is indexed by *node*. The node NONE reads as the semiring's 0.
"""

from typing import TypeAlias

import triton
import triton.language as tl

Number: TypeAlias = tl.tuple
AnyChart: TypeAlias = tl.tuple
DUAL, VITERBI = tl.constexpr(3), tl.constexpr(4)
NONE = tl.constexpr(-1)
NEVER = tl.constexpr(float("-inf"))
_LOG_2 = tl.constexpr(0.6931471805599453)
_EXPONENT_OF_0 = tl.constexpr(-(1 << 60))  # a product of seven such stays within int64
_LARGEST_SCORE = tl.constexpr(1e13)  # either way; a finite score beyond it counts as this
_LAST_NODE = tl.constexpr(1 << 62)


@triton.jit
def _power_of_two(exponent: tl.tensor, like: tl.tensor) -> tl.tensor:
    """Build 2 ** exponent from its bits, in the type of `like`. It is 0 below the type's range."""
    if like.dtype == tl.float64:
        biased = tl.minimum(tl.maximum(exponent, -1023), 1023) + 1023
        return (biased << 52).to(tl.float64, bitcast=True)
    else:
        biased = tl.minimum(tl.maximum(exponent, -127), 127).to(tl.int32) + 127
        return (biased << 23).to(tl.float32, bitcast=True)


@triton.jit
def _exponent_of(value: tl.tensor) -> tl.tensor:
    if value.dtype == tl.float64:
        return (value.to(tl.int64, bitcast=True) >> 52) - 1023
    else:
        return (value.to(tl.int32, bitcast=True) >> 23).to(tl.int64) - 127


@triton.jit
def _with_exponent(a: Number, exponent: tl.tensor) -> Number:
    """Represent the same weight with another exponent."""
    factor = _power_of_two(a[1] - exponent, a[0])
    if len(a) == DUAL:
        return a[0] * factor, exponent, a[2] * factor
    else:
        return a[0] * factor, exponent


@triton.jit
def normalised(a: Number) -> Number:
    """Bring a weight's mantissa to between 1 and 2."""
    if len(a) == VITERBI:
        return a
    else:
        return _with_exponent(a, tl.where(a[0] > 0, a[1] + _exponent_of(a[0]), _EXPONENT_OF_0))


@triton.jit
def encode(chart: AnyChart, score: tl.tensor, direction: tl.tensor) -> Number:
    """Convert a log-potential, and its derivative if the chart has those, to a number."""
    if len(chart.numbers) == VITERBI:
        none = tl.full(score.shape, NONE, tl.int64)
        return score, none, none, none.to(tl.int32)
    else:
        exact = tl.minimum(tl.maximum(score.to(tl.float64), -_LARGEST_SCORE), _LARGEST_SCORE)
        exponent = (exact * (1 / _LOG_2)).to(tl.int64)
        rest = (exact - exponent.to(tl.float64) * _LOG_2).to(score.dtype)
        mantissa = tl.where(score > NEVER, tl.exp(rest), 0.0)
        exponent = tl.where(score > NEVER, exponent, _EXPONENT_OF_0)
        if len(chart.numbers) == DUAL:
            return mantissa, exponent, mantissa * direction
        else:
            return mantissa, exponent


@triton.jit
def indicator(chart: AnyChart, condition: tl.tensor) -> Number:
    """Return the semiring's 1 where a condition holds, and its 0 elsewhere."""
    dtype: tl.constexpr = chart.numbers[0].dtype.element_ty
    if len(chart.numbers) == VITERBI:
        return encode(chart, tl.where(condition, 0.0, NEVER).to(dtype), 0.0)
    else:
        exponent = tl.where(condition, 0, tl.full(condition.shape, _EXPONENT_OF_0, tl.int64))
        if len(chart.numbers) == DUAL:
            return condition.to(dtype), exponent, tl.full(condition.shape, 0, dtype)
        else:
            return condition.to(dtype), exponent


@triton.jit
def select(condition: tl.tensor, a: Number, b: Number) -> Number:
    both = tl.where(condition, a[0], b[0]), tl.where(condition, a[1], b[1])
    if len(a) == VITERBI:
        return both[0], both[1], tl.where(condition, a[2], b[2]), tl.where(condition, a[3], b[3])
    elif len(a) == DUAL:
        return both[0], both[1], tl.where(condition, a[2], b[2])
    else:
        return both


@triton.jit
def load(chart: AnyChart, node: tl.tensor, wanted: tl.tensor) -> Number:
    """Read a node's number where it is wanted, and give 0 elsewhere."""
    node, wanted = tl.broadcast(node, wanted & (node >= 0))
    if len(chart.numbers) == VITERBI:
        none = tl.full(node.shape, NONE, tl.int64)
        score = tl.load(chart.numbers[0] + node, wanted, NEVER)
        return score, node.to(tl.int64), none, none.to(tl.int32)
    else:
        mantissa = tl.load(chart.numbers[0] + node, wanted, 0.0)
        exponent = tl.load(chart.numbers[1] + node, wanted, _EXPONENT_OF_0)
        if len(chart.numbers) == DUAL:
            return mantissa, exponent, tl.load(chart.numbers[2] + node, wanted, 0.0)
        else:
            return mantissa, exponent


@triton.jit
def store(chart: AnyChart, node: tl.tensor, a: Number, wanted: tl.tensor) -> None:
    a = normalised(a)
    for component in tl.static_range(len(a)):
        tl.store(chart.numbers[component] + node, a[component], wanted & (node >= 0))


@triton.jit
def mul(a: Number, b: Number) -> Number:
    """Multiply. A Viterbi product keeps the back-pointers of `a` alone."""
    if len(a) == VITERBI:
        return a[0] + b[0], a[1], a[2], a[3]
    elif len(a) == DUAL:
        return a[0] * b[0], a[1] + b[1], a[0] * b[2] + a[2] * b[0]
    else:
        return a[0] * b[0], a[1] + b[1]


@triton.jit
def join(left: Number, right: Number, split: tl.tensor) -> Number:
    """Multiply two children that were just loaded, and meet at a source position."""
    if len(left) == VITERBI:
        return left[0] + right[0], left[1], right[1], split.to(tl.int32)
    else:
        return mul(left, right)


@triton.jit
def add(a: Number, b: Number) -> Number:
    if len(a) == VITERBI:
        return select(b[0] > a[0], b, a)
    else:
        exponent = tl.maximum(a[1], b[1])
        a, b = _with_exponent(a, exponent), _with_exponent(b, exponent)
        if len(a) == DUAL:
            return a[0] + b[0], exponent, a[2] + b[2]
        else:
            return a[0] + b[0], exponent


@triton.jit
def _sum_rows(a: Number) -> Number:
    """Sum (outputs, options) to (outputs, 1). Of equal scores, the lowest first child wins."""
    if len(a) == VITERBI:
        score = tl.max(a[0], 1, keep_dims=True)
        first = tl.min(tl.where(a[0] == score, a[1], _LAST_NODE), 1, keep_dims=True)
        is_best = (a[0] == score) & (a[1] == first)
        second = tl.max(tl.where(is_best, a[2], NONE), 1, keep_dims=True)
        split = tl.max(tl.where(is_best & (a[2] == second), a[3], NONE), 1, keep_dims=True)
        return score, first, second, split
    else:
        a = _with_exponent(a, tl.max(a[1], 1, keep_dims=True))
        if len(a) == DUAL:
            return tl.sum(a[0], 1, keep_dims=True), a[1], tl.sum(a[2], 1, keep_dims=True)
        else:
            return tl.sum(a[0], 1, keep_dims=True), a[1]


@triton.jit
def sum_of(
    term: tl.constexpr,
    chart: AnyChart,
    item: tl.tuple,
    rows: tl.tensor,
    columns: tl.tensor,
    wanted: tl.tensor,
) -> Number:
    """Sum `term(chart, item, i, j, wanted)` over all i < rows and j < columns, a tile at a time.

    `wanted` is (outputs, 1), and the bounds broadcast to it. A term must be 0 where not wanted.
    """
    option = tl.arange(0, chart.tile_rows * chart.tile_columns)[None, :]
    total = indicator(chart, wanted & (option < 0))
    rows, columns = tl.where(wanted, rows, 0), tl.where(wanted, columns, 0)
    most_rows, most_columns = tl.max(rows), tl.max(columns)
    first_row = 0
    while first_row < most_rows:
        i = first_row + option // chart.tile_columns
        first_column = 0
        while first_column < most_columns:
            j = first_column + option % chart.tile_columns
            total = add(total, term(chart, item, i, j, (i < rows) & (j < columns)))
            first_column += chart.tile_columns
        first_row += chart.tile_rows
    return _sum_rows(total)


@triton.jit
def ratio(a: Number, total: Number) -> tl.tensor:
    """Divide by the total, or return the quotient's derivative for dual numbers. x / 0 is 0."""
    inverse = tl.where(total[0] > 0, 1 / tl.maximum(total[0], 1.0), 0.0)
    a = _with_exponent(a, total[1])
    if len(a) == DUAL:
        return (a[2] - a[0] * (total[2] * inverse)) * inverse
    else:
        return a[0] * inverse
