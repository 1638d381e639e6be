"""Where the three charts keep their nodes, and the entry point of their kernel.

They differ in which cells they have. The whole chart has all, a window's those of up to W words a
side, and a beam's those whose keys it keeps. A pair's nodes are, in order:

    the flat scores, and the total
    the runs of unaligned source words, and of target words, by start and end
    the `STATES` of a window's chain, for each source and target position
    the tables of cells, by source span and then by *slot*

A slot is the number of a target span, or the place of its key in a beam.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from itg_torch.chart.core.canonical import keys
from itg_torch.chart.core.fused.arithmetic import (
    NONE,
    Number,
    indicator,
    load,
    mul,
    normalised,
    select,
    store,
)
from itg_torch.chart.core.fused.programs import moved, place_of_program, split_index

WHOLE, WINDOW, BEAM = (tl.constexpr(kind) for kind in range(3))
STRAIGHT, INVERTED = tl.constexpr(0), tl.constexpr(1)
# The tables of cells. In the terms of `chart.dense.reference`, the first are X, and by rule the
# right children B + C and A + C. Only an outside pass needs the rest: by rule, the sums over a
# node's children, and the outside weights of those sums; and the outside weight of a leaf.
ANY, RIGHT, CHILDREN, ABOVE_CHILDREN, ABOVE_LEAF = (tl.constexpr(at) for at in (0, 1, 3, 5, 7))
INSIDE_TABLES, ALL_TABLES = 3, 8
# The states that `chart.fused.chain` explains.
BEFORE, LINKED, SOURCE_TAIL, TARGET_TAIL = (tl.constexpr(at) for at in range(4))
ABOVE_BEFORE, ABOVE_PIECE = tl.constexpr(5), tl.constexpr(6)
STATES = 10
_BITS, _NO_CELL = tl.constexpr(keys.BITS), tl.constexpr(keys.NO_CELL)
_MASK = tl.constexpr((1 << keys.BITS) - 1)


class Chart(NamedTuple):
    """One pair's chart, as a body sees it."""

    numbers: tl.tuple
    arrays: tl.tuple
    pair: tl.tensor
    outputs: tl.tensor
    step: tl.tensor
    kept: tl.tensor  # the pair's (s, t, slots) keys
    source_length: tl.tensor
    target_length: tl.tensor
    n: tl.tensor
    m: tl.tensor
    p: tl.tensor
    q: tl.tensor
    tallest: tl.tensor  # the most source words in a cell
    widest: tl.tensor  # the most target words
    slots: tl.tensor
    features: tl.tensor
    first_cell: tl.tensor  # the node at which the tables of cells start
    cells: tl.tensor  # the size of one such table
    tables: tl.tensor  # how many it has
    kind: tl.constexpr
    tile_rows: tl.constexpr
    tile_columns: tl.constexpr


_ANY_VALUE = (
    "outputs step lengths kept n m p q tallest widest slots features first_cell cells nodes tables"
)


@triton.jit(do_not_specialize=_ANY_VALUE.split())
def kernel(  # type: ignore[no-untyped-def]
    numbers, arrays, outputs: tl.int64, step: tl.int32, lengths, kept,
    n: tl.int32, m: tl.int32, p: tl.int32, q: tl.int32,
    tallest: tl.int32, widest: tl.int32, slots: tl.int32,
    features: tl.int64, first_cell: tl.int64, cells: tl.int64, nodes: tl.int64,
    tables: tl.int32, kind: tl.constexpr, body: tl.constexpr,
    block: tl.constexpr, tile_rows: tl.constexpr, tile_columns: tl.constexpr,
):  # fmt: skip
    pair, index = place_of_program(outputs, block)
    body(Chart(  # an assignment would turn its constants into tensors
        moved(numbers, pair * nodes), arrays, pair, outputs, step,
        kept + pair * (n + 1) * (n + 1) * slots,
        tl.load(lengths + 2 * pair).to(tl.int32), tl.load(lengths + 2 * pair + 1).to(tl.int32),
        n, m, p, q, tallest, widest, slots, features.to(tl.int64), first_cell, cells.to(tl.int64),
        tables, kind, tile_rows, tile_columns,
    ), index)  # fmt: skip


@triton.jit
def _in_grid(first: tl.tensor, row: tl.tensor, column: tl.tensor, columns: tl.tensor) -> tl.tensor:
    return first + row.to(tl.int64) * columns + column


@triton.jit
def _first_null(chart: Chart) -> tl.tensor:
    return chart.n.to(tl.int64) * chart.m * chart.p * chart.q


@triton.jit
def source_run_node(chart: Chart, s: tl.tensor, t: tl.tensor) -> tl.tensor:
    return _in_grid(chart.features + 1, s, t, chart.n + 1)


@triton.jit
def target_run_node(chart: Chart, u: tl.tensor, v: tl.tensor) -> tl.tensor:
    return _in_grid(source_run_node(chart, chart.n + 1, 0), u, v, chart.m + 1)


@triton.jit
def source_run(chart: Chart, s: tl.tensor, t: tl.tensor, wanted: tl.tensor) -> Number:
    """Return the weight of leaving source words s .. t - 1 unaligned, or 0 if t < s."""
    return load(chart, source_run_node(chart, s, t), wanted & (s <= t))


@triton.jit
def target_run(chart: Chart, u: tl.tensor, v: tl.tensor, wanted: tl.tensor) -> Number:
    return load(chart, target_run_node(chart, u, v), wanted & (u <= v))


@triton.jit
def prefix(chart: Chart, s: tl.tensor, u: tl.tensor, wanted: tl.tensor) -> Number:
    """Return the weight of leaving all words before s and u unaligned."""
    return mul(source_run(chart, 0 * s, s, wanted), target_run(chart, 0 * u, u, wanted))


@triton.jit
def fill_runs(chart: Chart, index: tl.tensor) -> None:
    """Multiply the nulls of each run. The outputs are the source's runs, and then the target's."""
    source_runs = (chart.n + 1).to(tl.int64) * (chart.n + 1)
    in_target = index >= source_runs
    positions = tl.where(in_target, chart.m, chart.n) + 1
    word, stop = split_index(tl.where(in_target, index - source_runs, index), positions)
    wanted = (index < chart.outputs) & (word <= stop)
    first_null = _first_null(chart) + tl.where(in_target, chart.n, 0)
    run = indicator(chart, wanted)
    while tl.max((wanted & (word < stop)).to(tl.int32)) > 0:
        null = load(chart, first_null + word, wanted & (word < stop))
        run = select(word < stop, normalised(mul(run, null)), run)
        word += 1
    store(chart, chart.features + 1 + index, run, wanted)


@triton.jit
def rule_weight(chart: Chart, rule: tl.tensor, wanted: tl.tensor) -> Number:
    return load(chart, _first_null(chart) + chart.n + chart.m + rule, wanted)


@triton.jit
def cell_weight(
    chart: Chart, s: tl.tensor, t: tl.tensor, u: tl.tensor, v: tl.tensor, wanted: tl.tensor
) -> Number:
    """Return the weight of a cell, which is 1 unless the flat scores have cells."""
    first = _first_null(chart) + chart.n + chart.m + 2
    node = _in_grid(
        first, _in_grid(0, _in_grid(0, s, t, chart.n + 1), u, chart.m + 1), v, chart.m + 1
    )
    has_cells = chart.features > first
    return select(has_cells, load(chart, node, has_cells & wanted), indicator(chart, wanted))


@triton.jit
def leaf_weight(
    chart: Chart, cell: tl.tuple, p: tl.tensor, q: tl.tensor, wanted: tl.tensor
) -> Number:
    """Weigh a cell as a leaf of p + 1 by q + 1 words, with the rest of its words unaligned."""
    s, t, u, v = cell
    node = (_in_grid(0, s, u, chart.m) * chart.p + p) * chart.q + q
    rest = mul(source_run(chart, s + p + 1, t, wanted), target_run(chart, u + q + 1, v, wanted))
    return mul(load(chart, node, wanted), rest)


@triton.jit
def state_node(chart: Chart, state: tl.tensor, t: tl.tensor, v: tl.tensor) -> tl.tensor:
    """Return the node of a state of the chain, or NONE outside the pair."""
    first = target_run_node(chart, chart.m + 1, 0)
    exists = (t >= 0) & (t <= chart.source_length) & (v >= 0) & (v <= chart.target_length)
    return tl.where(exists, _in_grid(first, (chart.n + 1) * state + t, v, chart.m + 1), NONE)


@triton.jit
def _span_number(start: tl.tensor, size: tl.tensor, words: tl.tensor) -> tl.tensor:
    """Number the spans of a sentence by their size, and then by their start."""
    return (size - 1) * (words + 1) - (size * (size - 1) >> 1) + start


@triton.jit
def _has_source_span(chart: Chart, s: tl.tensor, t: tl.tensor) -> tl.tensor:
    return (s >= 0) & (s < t) & (t - s <= chart.tallest) & (t <= chart.source_length)


@triton.jit
def in_slot(chart: Chart, s: tl.tensor, t: tl.tensor, slot: tl.tensor) -> tl.tensor:
    """Return a cell's node in the first table."""
    return _in_grid(chart.first_cell, _span_number(s, t - s, chart.n), slot, chart.slots)


@triton.jit
def keys_of(chart: Chart, s: tl.tensor, t: tl.tensor) -> tl.tensor:
    """Point to the keys that a beam keeps for a source span."""
    return chart.kept + _in_grid(0, s, t, chart.n + 1) * chart.slots


@triton.jit
def find(
    chart: Chart, s: tl.tensor, t: tl.tensor, u: tl.tensor, v: tl.tensor, wanted: tl.tensor
) -> tl.tensor:
    """Return a cell's node in the first table, or NONE if the chart lacks it."""
    exists = wanted & _has_source_span(chart, s, t)
    exists = exists & (u >= 0) & (u < v) & (v - u <= chart.widest) & (v <= chart.target_length)
    if chart.kind == BEAM:  # a binary search among the rising keys
        keys, exists = tl.broadcast(keys_of(chart, s, t), exists)
        key, slot, left = (
            (u.to(tl.int64) << _BITS) + v,
            tl.full(exists.shape, 0, tl.int32),
            chart.slots,
        )
        while left > 1:
            half = left >> 1
            slot += tl.where(tl.load(keys + slot + half, exists, _NO_CELL) <= key, half, 0)
            left -= half
        exists = exists & (tl.load(keys + slot, exists, _NO_CELL) == key)
    else:
        slot = _span_number(u, v - u, chart.m)
    return tl.where(exists, in_slot(chart, s, t, slot), NONE)


@triton.jit
def count_targets(chart: Chart) -> tl.tensor:
    """Return how many values `target_span` takes for its number."""
    if chart.kind == BEAM:
        return chart.slots
    else:
        return chart.widest * chart.m


@triton.jit
def target_span(
    chart: Chart, s: tl.tensor, t: tl.tensor, number: tl.tensor, wanted: tl.tensor
) -> tl.tuple:
    """Enumerate a source span's cells. Returns u, v and the node, which may be NONE."""
    if chart.kind == BEAM:
        exists = wanted & _has_source_span(chart, s, t)
        keys, exists = tl.broadcast(keys_of(chart, s, t) + number, exists)
        key = tl.load(keys, exists, _NO_CELL)
        u, v = (key >> _BITS & _MASK).to(tl.int32), (key & _MASK).to(tl.int32)
        return (
            u,
            v,
            tl.where((u < v) & (v <= chart.target_length), in_slot(chart, s, t, number), NONE),
        )
    else:
        u, v = number % chart.m, number % chart.m + number // chart.m + 1
        return u, v, find(chart, s, t, u, v, wanted)


@triton.jit
def count_beside(chart: Chart, room: tl.tensor) -> tl.tensor:
    """Return how many values `beside` takes for its number, if cells have so many words at most."""
    if chart.kind == BEAM:
        return chart.slots
    else:
        return room


@triton.jit
def beside(
    chart: Chart,
    s: tl.tensor,
    t: tl.tensor,
    position: tl.tensor,
    starts: tl.constexpr,
    number: tl.tensor,
    wanted: tl.tensor,
) -> tl.tuple:
    """Enumerate a source span's cells that start at a target position, or that end there.

    Returns:
        The position at the cell's other end, and its node, which may be NONE.
    """
    if chart.kind == BEAM:
        u, v, node = target_span(chart, s, t, number, wanted)
        if starts:
            return v, tl.where(u == position, node, NONE)
        else:
            return u, tl.where(v == position, node, NONE)
    elif starts:
        return position + number + 1, find(chart, s, t, position, position + number + 1, wanted)
    else:
        return position - number - 1, find(chart, s, t, position - number - 1, position, wanted)


@triton.jit
def read(chart: Chart, table: tl.tensor, node: tl.tensor, wanted: tl.tensor) -> Number:
    """Load from a table the cell with a node in the first."""
    return load(chart, node + chart.cells * table, wanted & (node >= 0))


@triton.jit
def write(chart: Chart, table: tl.tensor, node: tl.tensor, number: Number) -> None:
    """Store a cell's number, if the chart has that table."""
    store(chart, node + chart.cells * table, number, (node >= 0) & (chart.tables > table))
