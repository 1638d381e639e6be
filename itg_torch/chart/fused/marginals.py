"""The marginals of the scores, each gathered from the finished inside and outside passes."""

import triton
import triton.language as tl

from itg_torch.chart.core.fused.arithmetic import Number, add, indicator, mul, sum_of
from itg_torch.chart.core.fused.programs import split_index, write_marginal
from itg_torch.chart.fused.cells import (
    ABOVE_CHILDREN,
    ABOVE_LEAF,
    CHILDREN,
    INVERTED,
    STRAIGHT,
    Chart,
    beside,
    count_beside,
    count_targets,
    find,
    leaf_weight,
    read,
    target_span,
)
from itg_torch.chart.fused.passes import rooted_at


@triton.jit
def _as_leaf(chart: Chart, cell: tl.tuple, node: tl.tensor, p: tl.tensor, q: tl.tensor) -> Number:
    """Weigh the alignments in which a cell is a leaf of p + 1 by q + 1 words."""
    return mul(read(chart, ABOVE_LEAF, node, node >= 0), leaf_weight(chart, cell, p, q, node >= 0))


@triton.jit
def _as_node(chart: Chart, rule: tl.tensor, node: tl.tensor) -> Number:
    """Weigh the alignments in which a cell is a node with a rule."""
    above = read(chart, ABOVE_CHILDREN + rule, node, node >= 0)
    return mul(above, read(chart, CHILDREN + rule, node, node >= 0))


@triton.jit
def _by_leaf(chart: Chart, leaf: tl.tuple, i: tl.tensor, j: tl.tensor, wanted: tl.tensor) -> Number:
    s, u, p, q = leaf
    v, node = beside(chart, s, s + i + 1, u, True, j, wanted)
    return _as_leaf(chart, (s, s + i + 1, u, v), node, p, q)


@triton.jit
def of_leaves(chart: Chart, index: tl.tensor) -> None:
    """Write (s, u, p, q)."""
    s, u = split_index(index // (chart.p * chart.q), chart.m)
    p, q = split_index(index % (chart.p * chart.q), chart.q)
    heights = tl.minimum(chart.tallest, chart.source_length - s)
    widths = count_beside(chart, tl.minimum(chart.widest, chart.target_length - u))
    wanted = index < chart.outputs
    write_marginal(chart, index, sum_of(_by_leaf, chart, (s, u, p, q), heights, widths, wanted))


@triton.jit
def _by_source_run(
    chart: Chart, run: tl.tuple, size: tl.tensor, number: tl.tensor, wanted: tl.tensor
) -> Number:
    start, t = run
    p, q = split_index(size, chart.q)
    u, v, node = target_span(chart, start - p - 1, t, number, wanted)
    return _as_leaf(chart, (start - p - 1, t, u, v), node, p, q)


@triton.jit
def of_source_runs(chart: Chart, index: tl.tensor) -> None:
    """Write (start, end) for the runs of unaligned source words that end a leaf."""
    start, t = split_index(index, chart.n + 1)
    wanted = (start > 0) & (start < t) & (t - start < chart.tallest) & (t <= chart.source_length)
    sizes = chart.p * chart.q
    weight = sum_of(_by_source_run, chart, (start, t), sizes, count_targets(chart), wanted)
    write_marginal(chart, index, weight)


@triton.jit
def _by_target_run(
    chart: Chart, run: tl.tuple, i: tl.tensor, s: tl.tensor, wanted: tl.tensor
) -> Number:
    start, v, p, q = run
    cell = s, s + i + 1, start - q - 1, v
    return _as_leaf(chart, cell, find(chart, s, s + i + 1, start - q - 1, v, wanted), p, q)


@triton.jit
def of_target_runs(chart: Chart, index: tl.tensor) -> None:
    """Write (start, end) for the runs of unaligned target words that end a leaf."""
    start, v = split_index(index, chart.m + 1)
    wanted = (start > 0) & (start < v) & (v - start < chart.widest) & (v <= chart.target_length)
    weight, size = indicator(chart, index < 0), 0
    while size < chart.p * chart.q:
        run = start, v, size // chart.q, size % chart.q
        of_size = sum_of(_by_target_run, chart, run, chart.tallest, chart.source_length, wanted)
        weight = add(weight, of_size)
        size += 1
    write_marginal(chart, index, weight)


@triton.jit
def of_prefixes(chart: Chart, index: tl.tensor) -> None:
    """Write (s, u) for the unaligned words before the first link."""
    s, u = split_index(index, chart.m + 1)
    wanted = (s <= chart.source_length) & (u <= chart.target_length)
    write_marginal(chart, index, rooted_at(chart, index, s, u, wanted))


@triton.jit
def _by_rule(
    chart: Chart, nodes: tl.tuple, i: tl.tensor, j: tl.tensor, wanted: tl.tensor
) -> Number:
    rule, s, t = nodes
    number = j * chart.tile_rows + i
    wanted = wanted & (number < count_targets(chart))
    return _as_node(chart, rule, target_span(chart, s, t, number, wanted)[2])


@triton.jit
def of_rules(chart: Chart, index: tl.tensor) -> None:
    """Write (rule, height - 1, s) for the nodes on each source span."""
    row, s = split_index(index, chart.n)
    rule, height = split_index(row, chart.tallest)
    span, columns = (rule, s, s + height + 1), tl.cdiv(count_targets(chart), chart.tile_rows)
    weight = sum_of(_by_rule, chart, span, chart.tile_rows, columns, index < chart.outputs)
    write_marginal(chart, index, weight)


@triton.jit
def of_cells(chart: Chart, index: tl.tensor) -> None:
    """Write (s, t, u, v)."""
    targets = (chart.m + 1) * (chart.m + 1)
    s, t = split_index(index // targets, chart.n + 1)
    u, v = split_index(index % targets, chart.m + 1)
    node = find(chart, s, t, u, v, index < chart.outputs)
    leaf = sum_of(leaf_weight, chart, (s, t, u, v), chart.p, chart.q, node >= 0)
    as_node = add(_as_node(chart, STRAIGHT, node), _as_node(chart, INVERTED, node))
    write_marginal(chart, index, add(as_node, mul(read(chart, ABOVE_LEAF, node, node >= 0), leaf)))
