"""A window's chain of pieces, by the diagonals t + v = `chart.step`.

`chart.windowed.circuit` states the recursion. A piece that was cut at the window takes further
unaligned words one at a time, on the target's side first. The states at (t, v) weigh all that lies
before those positions:

    TARGET_TAIL + c   if it ends in a piece whose target was cut; c is 1 if its source was too
    SOURCE_TAIL       if it ends in a piece whose source was cut
    LINKED            if it ends in any piece
    BEFORE            if another piece is to follow
    ABOVE_BEFORE      is the outside weight of BEFORE
    ABOVE_PIECE + c   is that of a piece that ends here; c adds 2 for a cut source, 1 for a target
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
    select,
    store,
    sum_of,
)
from itg_torch.chart.core.fused.programs import split_index, write_marginal
from itg_torch.chart.fused.cells import (
    ABOVE_BEFORE,
    ABOVE_PIECE,
    BEFORE,
    LINKED,
    RIGHT,
    SOURCE_TAIL,
    STRAIGHT,
    TARGET_TAIL,
    Chart,
    find,
    prefix,
    read,
    rule_weight,
    source_run,
    state_node,
    target_run,
)
from itg_torch.chart.fused.passes import above_piece


@triton.jit
def _state(chart: Chart, state: tl.tensor, t: tl.tensor, v: tl.tensor, wanted: tl.tensor) -> Number:
    return load(chart, state_node(chart, state, t, v), wanted)


@triton.jit
def _write(
    chart: Chart, state: tl.tensor, t: tl.tensor, v: tl.tensor, number: Number, wanted: tl.tensor
) -> None:
    store(chart, state_node(chart, state, t, v), number, wanted)


@triton.jit
def _on_diagonal(chart: Chart, index: tl.tensor) -> tl.tuple:
    """Return an output's positions, whether the pair has them, and whether they are its end."""
    t = index.to(tl.int32)
    v = chart.step - t
    wanted = (t <= chart.source_length) & (v >= 0) & (v <= chart.target_length)
    return t, v, wanted, (t == chart.source_length) & (v == chart.target_length)


@triton.jit
def _arriving(
    chart: Chart, ends: tl.tuple, i: tl.tensor, j: tl.tensor, wanted: tl.tensor
) -> Number:
    """Weigh a piece that ends at t and v, and starts at or before two latest positions."""
    t, v, latest_s, latest_u = ends
    s, u = latest_s - i, latest_u - j
    node = find(chart, s, t, u, v, wanted)
    return join(
        _state(chart, BEFORE, s, u, node >= 0), read(chart, RIGHT + STRAIGHT, node, wanted), s
    )


@triton.jit
def _longer_in_target(
    chart: Chart, source_cut: tl.tensor, t: tl.tensor, v: tl.tensor, wanted: tl.tensor
) -> Number:
    tail = _state(chart, TARGET_TAIL + source_cut, t, v - 1, wanted)
    return mul(tail, target_run(chart, v - 1, v, wanted & (v > 0)))


@triton.jit
def _longer_in_source(chart: Chart, t: tl.tensor, v: tl.tensor, wanted: tl.tensor) -> Number:
    tail = _state(chart, SOURCE_TAIL, t - 1, v, wanted)
    return mul(tail, source_run(chart, t - 1, t, wanted & (t > 0)))


@triton.jit
def _close_target(
    chart: Chart, source_cut: tl.constexpr, t: tl.tensor, v: tl.tensor, wanted: tl.tensor
) -> Number:
    """Sum the pieces that end here whose source was cut, or was not, and write their tail."""
    window = chart.tallest
    if source_cut:
        s, heights = t - window, 1
    else:
        s, heights = t - 1, window - 1
    tail = sum_of(_arriving, chart, (t, v, s, v - window), heights, 1, wanted)
    tail = add(tail, _longer_in_target(chart, source_cut, t, v, wanted))
    _write(chart, TARGET_TAIL + source_cut, t, v, tail, wanted)
    return add(sum_of(_arriving, chart, (t, v, s, v - 1), heights, window - 1, wanted), tail)


@triton.jit
def inside(chart: Chart, index: tl.tensor) -> None:
    t, v, wanted, is_end = _on_diagonal(chart, index)
    tail = add(_close_target(chart, 1, t, v, wanted), _longer_in_source(chart, t, v, wanted))
    _write(chart, SOURCE_TAIL, t, v, tail, wanted)
    linked = add(_close_target(chart, 0, t, v, wanted), tail)
    _write(chart, LINKED, t, v, linked, wanted)
    unaligned = prefix(chart, t, v, wanted)
    before = add(unaligned, mul(linked, rule_weight(chart, STRAIGHT, wanted)))
    _write(chart, BEFORE, t, v, before, wanted)
    store(chart, chart.features + 0 * index, add(unaligned, linked), is_end)


@triton.jit
def _leaving(
    chart: Chart, start: tl.tuple, i: tl.tensor, j: tl.tensor, wanted: tl.tensor
) -> Number:
    s, u = start
    node = find(chart, s, s + i + 1, u, u + j + 1, wanted)
    above = above_piece(chart, (s, s + i + 1, u, u + j + 1), node >= 0)
    return mul(above, read(chart, RIGHT + STRAIGHT, node, wanted))


@triton.jit
def _above_target_tail(
    chart: Chart, cuts: tl.constexpr, t: tl.tensor, v: tl.tensor, closed: Number, wanted: tl.tensor
) -> None:
    """Write the outside weights of a piece whose target is whole, and of one where it is cut."""
    _write(chart, ABOVE_PIECE + cuts, t, v, closed, wanted)
    null = target_run(chart, v, v + 1, wanted & (v < chart.target_length))
    longer = mul(_state(chart, ABOVE_PIECE + cuts + 1, t, v + 1, wanted), null)
    _write(chart, ABOVE_PIECE + cuts + 1, t, v, add(closed, longer), wanted)


@triton.jit
def outside(chart: Chart, index: tl.tensor) -> None:
    t, v, wanted, is_end = _on_diagonal(chart, index)
    one = indicator(chart, wanted)
    following = sum_of(_leaving, chart, (t, v), chart.tallest, chart.widest, wanted)
    _write(chart, ABOVE_BEFORE, t, v, select(is_end, one, following), wanted)
    of_linked = select(is_end, one, mul(following, rule_weight(chart, STRAIGHT, wanted)))
    null = source_run(chart, t, t + 1, wanted & (t < chart.source_length))
    of_tail = add(of_linked, mul(_state(chart, ABOVE_PIECE + 2, t + 1, v, wanted), null))
    _above_target_tail(chart, 0, t, v, of_linked, wanted)
    _above_target_tail(chart, 2, t, v, of_tail, wanted)


@triton.jit
def marginals(chart: Chart, index: tl.tensor) -> None:
    """Write (3, t, v): of the tails' last source word and last target word, and of a join."""
    row, v = split_index(index, chart.m + 1)
    which, t = split_index(row, chart.n + 1)
    wanted = (which < 3) & (t <= chart.source_length) & (v <= chart.target_length)
    source = mul(
        _longer_in_source(chart, t, v, wanted), _state(chart, ABOVE_PIECE + 2, t, v, wanted)
    )
    target = indicator(chart, which < 0)
    for source_cut in tl.static_range(2):
        above = _state(chart, ABOVE_PIECE + 2 * source_cut + 1, t, v, wanted)
        target = add(target, mul(_longer_in_target(chart, source_cut, t, v, wanted), above))
    goes_on = wanted & (t < chart.source_length)
    joined = mul(_state(chart, LINKED, t, v, goes_on), _state(chart, ABOVE_PIECE, t, v, goes_on))
    write_marginal(chart, index, select(which == 0, source, select(which == 1, target, joined)))
