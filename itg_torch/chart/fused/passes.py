"""The inside and the outside pass over the cells of one height, which is `chart.step`.

`chart.dense.reference` states the recursion (Wu 1997). The outside pass gathers each cell's weight
from its parents (Lari and Young 1990), so that no two programs add to one place.
"""

import triton
import triton.language as tl

from itg_torch.chart.core.fused.arithmetic import (
    Number,
    add,
    indicator,
    join,
    load,
    mul,
    store,
    sum_of,
)
from itg_torch.chart.core.fused.programs import split_index
from itg_torch.chart.fused.cells import (
    ABOVE_BEFORE,
    ABOVE_CHILDREN,
    ABOVE_LEAF,
    ABOVE_PIECE,
    ANY,
    BEAM,
    BEFORE,
    CHILDREN,
    INVERTED,
    RIGHT,
    STRAIGHT,
    WINDOW,
    Chart,
    beside,
    cell_weight,
    count_beside,
    find,
    leaf_weight,
    prefix,
    read,
    rule_weight,
    state_node,
    target_span,
    write,
)


@triton.jit
def _cell_of(chart: Chart, index: tl.tensor) -> tl.tuple:
    """Return an output's cell as (s, t, u, v), and its node.

    Spans vary faster than widths, so that a program's cells have equally many options.
    """
    rest, u = split_index(index, chart.m)
    width, s = split_index(rest, chart.n - chart.step + 1)
    number = width * chart.m + u
    if chart.kind == BEAM:
        s, number = split_index(index, chart.slots)
    u, v, node = target_span(chart, s, s + chart.step, number, index < chart.outputs)
    return (s, s + chart.step, u, v), node


@triton.jit
def _straight_children(
    chart: Chart, cell: tl.tuple, i: tl.tensor, j: tl.tensor, wanted: tl.tensor
) -> Number:
    s, t, u, v = cell
    k = s + i + 1
    w, left = beside(chart, s, k, u, True, j, wanted)
    right = find(chart, k, t, w, v, left >= 0)
    return join(read(chart, ANY, left, right >= 0), read(chart, RIGHT + STRAIGHT, right, wanted), k)


@triton.jit
def _inverted_children(
    chart: Chart, cell: tl.tuple, i: tl.tensor, j: tl.tensor, wanted: tl.tensor
) -> Number:
    s, t, u, v = cell
    k = s + i + 1
    w, left = beside(chart, s, k, v, False, j, wanted)
    right = find(chart, k, t, u, w, left >= 0)
    return join(read(chart, ANY, left, right >= 0), read(chart, RIGHT + INVERTED, right, wanted), k)


@triton.jit
def inside(chart: Chart, index: tl.tensor) -> None:
    cell, node = _cell_of(chart, index)
    s, t, u, v = cell
    wanted, splits = node >= 0, count_beside(chart, v - u - 1)
    straight = sum_of(_straight_children, chart, cell, t - s - 1, splits, wanted)
    inverted = sum_of(_inverted_children, chart, cell, t - s - 1, splits, wanted)
    write(chart, CHILDREN + STRAIGHT, node, straight)
    write(chart, CHILDREN + INVERTED, node, inverted)
    a = mul(straight, rule_weight(chart, STRAIGHT, wanted))
    b = mul(inverted, rule_weight(chart, INVERTED, wanted))
    c = sum_of(leaf_weight, chart, cell, chart.p, chart.q, wanted)
    weight = cell_weight(chart, s, t, u, v, wanted)
    write(chart, RIGHT + STRAIGHT, node, mul(add(c, b), weight))
    write(chart, RIGHT + INVERTED, node, mul(add(c, a), weight))
    write(chart, ANY, node, mul(add(add(c, a), b), weight))


@triton.jit
def after(chart: Chart, s: tl.tensor, u: tl.tensor, wanted: tl.tensor) -> Number:
    """Weigh the alignments of the words from s and u on that start with a link, or have no word."""
    if chart.kind == WINDOW:
        return load(chart, state_node(chart, ABOVE_BEFORE, s, u), wanted)
    else:
        t, v = chart.source_length, chart.target_length
        root = read(chart, ANY, find(chart, s, t, u, v, wanted), wanted)
        return add(root, indicator(chart, wanted & (s == t) & (u == v)))


@triton.jit
def rooted_at(
    chart: Chart, item: tl.tuple, s: tl.tensor, u: tl.tensor, wanted: tl.tensor
) -> Number:
    """Weigh the alignments whose first link starts at s and u. The empty one starts at the end."""
    return mul(after(chart, s, u, wanted), prefix(chart, s, u, wanted))


@triton.jit
def total(chart: Chart, index: tl.tensor) -> None:
    """Sum all alignments, in a chart with no chain."""
    starts = chart.source_length + 1, chart.target_length + 1
    weight = sum_of(rooted_at, chart, index, starts[0], starts[1], index == 0)
    store(chart, chart.features + index, weight, index == 0)


@triton.jit
def _with_parent(
    chart: Chart, rule: tl.tensor, parent: tl.tensor, sibling: tl.tensor, table: tl.tensor
) -> Number:
    above = read(chart, ABOVE_CHILDREN + rule, parent, parent >= 0)
    return mul(above, read(chart, table, sibling, parent >= 0))


@triton.jit
def _left_of_straight(
    chart: Chart, cell: tl.tuple, i: tl.tensor, j: tl.tensor, wanted: tl.tensor
) -> Number:
    s, t, u, v = cell
    w, sibling = beside(chart, t, t + i + 1, v, True, j, wanted)
    parent = find(chart, s, t + i + 1, u, w, sibling >= 0)
    return _with_parent(chart, STRAIGHT, parent, sibling, RIGHT + STRAIGHT)


@triton.jit
def _left_of_inverted(
    chart: Chart, cell: tl.tuple, i: tl.tensor, j: tl.tensor, wanted: tl.tensor
) -> Number:
    s, t, u, v = cell
    w, sibling = beside(chart, t, t + i + 1, u, False, j, wanted)
    parent = find(chart, s, t + i + 1, w, v, sibling >= 0)
    return _with_parent(chart, INVERTED, parent, sibling, RIGHT + INVERTED)


@triton.jit
def _right_of_straight(
    chart: Chart, cell: tl.tuple, i: tl.tensor, j: tl.tensor, wanted: tl.tensor
) -> Number:
    s, t, u, v = cell
    w, sibling = beside(chart, s - i - 1, s, u, False, j, wanted)
    return _with_parent(
        chart, STRAIGHT, find(chart, s - i - 1, t, w, v, sibling >= 0), sibling, ANY
    )


@triton.jit
def _right_of_inverted(
    chart: Chart, cell: tl.tuple, i: tl.tensor, j: tl.tensor, wanted: tl.tensor
) -> Number:
    s, t, u, v = cell
    w, sibling = beside(chart, s - i - 1, s, v, True, j, wanted)
    return _with_parent(
        chart, INVERTED, find(chart, s - i - 1, t, u, w, sibling >= 0), sibling, ANY
    )


@triton.jit
def above_piece(chart: Chart, cell: tl.tuple, wanted: tl.tensor) -> Number:
    """Return the outside weight of a window's cell as a piece of the chain, less what is before."""
    s, t, u, v = cell
    cuts = 2 * (t - s == chart.tallest).to(tl.int32) + (v - u == chart.widest).to(tl.int32)
    return load(chart, state_node(chart, cuts + ABOVE_PIECE, t, v), wanted)


@triton.jit
def outside(chart: Chart, index: tl.tensor) -> None:
    cell, node = _cell_of(chart, index)
    s, t, u, v = cell
    wanted = node >= 0
    taller, wider = chart.tallest - t + s, chart.widest - v + u
    later, earlier = tl.minimum(taller, chart.source_length - t), tl.minimum(taller, s)
    onwards = count_beside(chart, tl.minimum(wider, chart.target_length - v))
    backwards = count_beside(chart, tl.minimum(wider, u))
    of_x = sum_of(_left_of_straight, chart, cell, later, onwards, wanted)
    of_x = add(of_x, sum_of(_left_of_inverted, chart, cell, later, backwards, wanted))
    of_bc = sum_of(_right_of_straight, chart, cell, earlier, backwards, wanted)
    of_ac = sum_of(_right_of_inverted, chart, cell, earlier, onwards, wanted)
    if chart.kind == WINDOW:
        before = load(chart, state_node(chart, BEFORE, s, u), wanted)
        of_bc = add(of_bc, mul(before, above_piece(chart, cell, wanted)))
    else:
        is_root = wanted & (t == chart.source_length) & (v == chart.target_length)
        of_x = add(of_x, prefix(chart, s, u, is_root))
    weight = cell_weight(chart, s, t, u, v, wanted)
    of_a, of_b = mul(add(of_x, of_ac), weight), mul(add(of_x, of_bc), weight)
    write(chart, ABOVE_CHILDREN + STRAIGHT, node, mul(of_a, rule_weight(chart, STRAIGHT, wanted)))
    write(chart, ABOVE_CHILDREN + INVERTED, node, mul(of_b, rule_weight(chart, INVERTED, wanted)))
    write(chart, ABOVE_LEAF, node, add(of_a, mul(of_bc, weight)))
