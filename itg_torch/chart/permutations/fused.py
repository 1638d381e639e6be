"""The chart of `chart.permutations.reference` in Triton, with one launch for each width.

After the flat scores and the total, a sequence's nodes are five tables by (s, width - 1, place).
Where places are not among the features, every span stays in place 0.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from itg_torch.chart.core.fused.arithmetic import (
    NONE,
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
from itg_torch.chart.core.fused.programs import moved, place_of_program, split_index, write_marginal
from itg_torch.chart.core.fused.space import Space, number_bytes
from itg_torch.chart.core.memory import Footprint
from itg_torch.chart.core.method import Job, Method, Result
from itg_torch.chart.core.scores import flatten_parts

STRAIGHT, INVERTED = tl.constexpr(0), tl.constexpr(1)
# The tables: X; by rule, what may be a node's right child; and by rule, a node's outside weight.
ANY, RIGHT, ABOVE = tl.constexpr(0), tl.constexpr(1), tl.constexpr(3)
_INSIDE_TABLES, _ALL_TABLES = 3, 5


class Chart(NamedTuple):
    """One sequence's chart, as a body sees it."""

    numbers: tl.tuple
    arrays: tl.tuple
    pair: tl.tensor
    outputs: tl.tensor
    step: tl.tensor
    length: tl.tensor
    n: tl.tensor
    window: tl.tensor
    moves: tl.tensor  # 1 if the places are features, and else 0
    by_split: tl.tensor  # 1 if the nodes' scores have an axis for k, and else 0
    features: tl.tensor
    tile_rows: tl.constexpr
    tile_columns: tl.constexpr


_ANY_VALUE = "outputs step lengths n window moves by_split features nodes"


@triton.jit(do_not_specialize=_ANY_VALUE.split())
def kernel(  # type: ignore[no-untyped-def]
    numbers, arrays, outputs: tl.int64, step: tl.int32, lengths,
    n: tl.int32, window: tl.int32, moves: tl.int32, by_split: tl.int32,
    features: tl.int64, nodes: tl.int64,
    body: tl.constexpr, block: tl.constexpr, tile_rows: tl.constexpr, tile_columns: tl.constexpr,
):  # fmt: skip
    pair, index = place_of_program(outputs, block)
    options: tl.constexpr = tile_rows * tile_columns  # nearly all sums here have one row
    body(Chart(  # an assignment would turn its constants into tensors
        moved(numbers, pair * nodes), arrays, pair, outputs, step,
        tl.load(lengths + 2 * pair).to(tl.int32), n, window, moves, by_split,
        features.to(tl.int64), 1, options,
    ), index)  # fmt: skip


@triton.jit
def _count_places(chart: Chart) -> tl.tensor:
    return 1 + chart.moves * (chart.n - 1)


@triton.jit
def _node(
    chart: Chart, table: tl.tensor, s: tl.tensor, t: tl.tensor, place: tl.tensor
) -> tl.tensor:
    """Return an item's node, or NONE if no tree has that span in that place."""
    exists = (s >= 0) & (s < t) & (t <= chart.length) & ((s == 0) | (t - s <= chart.window))
    exists = exists & (place >= 0) & (place + t - s <= chart.length)
    exists = exists & (tl.abs(place - s * chart.moves) <= tl.maximum(chart.window - t + s, 0))
    span = (chart.n * table + s).to(tl.int64) * chart.n + t - s - 1
    return tl.where(exists, chart.features + 1 + span * _count_places(chart) + place, NONE)


@triton.jit
def _item(
    chart: Chart, table: tl.tensor, s: tl.tensor, t: tl.tensor, place: tl.tensor, wanted: tl.tensor
) -> Number:
    return load(chart, _node(chart, table, s, t, place), wanted)


@triton.jit
def _node_weight(
    chart: Chart, rule: tl.tensor, s: tl.tensor, k: tl.tensor, t: tl.tensor, wanted: tl.tensor
) -> Number:
    row = ((chart.n + 1) * rule + s).to(tl.int64) * (1 + chart.by_split * chart.n)
    first = chart.moves * chart.n.to(tl.int64) * chart.n
    return load(chart, first + (row + chart.by_split * k) * (chart.n + 1) + t, wanted)


@triton.jit
def _word_weight(chart: Chart, word: tl.tensor, place: tl.tensor, wanted: tl.tensor) -> Number:
    scored = load(chart, word.to(tl.int64) * chart.n + place, wanted & (chart.moves > 0))
    return select(chart.moves > 0, scored, indicator(chart, wanted))


@triton.jit
def _children(
    chart: Chart,
    rule: tl.tensor,
    s: tl.tensor,
    k: tl.tensor,
    t: tl.tensor,
    place: tl.tensor,
    wanted: tl.tensor,
) -> Number:
    """Weigh a node's two children, together with the node itself."""
    left = _item(chart, ANY, s, k, place + chart.moves * rule * (t - k), wanted)
    right = _item(chart, rule + RIGHT, k, t, place + chart.moves * (1 - rule) * (k - s), wanted)
    return mul(join(left, right, k), _node_weight(chart, rule, s, k, t, wanted))


@triton.jit
def _by_split(
    chart: Chart, item: tl.tuple, i: tl.tensor, j: tl.tensor, wanted: tl.tensor
) -> Number:
    rule, s, t, place = item
    return _children(chart, rule, s, t - j - 1, t, place, wanted)


@triton.jit
def _item_of(chart: Chart, index: tl.tensor) -> tl.tuple:
    s, place = split_index(index, _count_places(chart))
    return s, s + chart.step, place, _node(chart, ANY, s, s + chart.step, place) >= 0


@triton.jit
def inside(chart: Chart, index: tl.tensor) -> None:
    s, t, place, wanted = _item_of(chart, index)
    splits = tl.minimum(chart.step - 1, chart.window)
    a = sum_of(_by_split, chart, (STRAIGHT, s, t, place), 1, splits, wanted)
    b = sum_of(_by_split, chart, (INVERTED, s, t, place), 1, splits, wanted)
    word = _word_weight(chart, s, place, wanted & (chart.step == 1))
    store(chart, _node(chart, RIGHT + STRAIGHT, s, t, place), add(b, word), wanted)
    store(chart, _node(chart, RIGHT + INVERTED, s, t, place), add(a, word), wanted)
    store(chart, _node(chart, ANY, s, t, place), add(add(a, b), word), wanted)


@triton.jit
def total(chart: Chart, index: tl.tensor) -> None:
    zero = (0 * index).to(tl.int32)
    root = _item(chart, ANY, zero, chart.length, zero, index == 0)
    empty = indicator(chart, zero == chart.length)
    store(chart, chart.features + index, add(root, empty), index == 0)


@triton.jit
def _as_left(chart: Chart, item: tl.tuple, i: tl.tensor, j: tl.tensor, wanted: tl.tensor) -> Number:
    rule, s, k, own = item
    t = k + j + 1
    place = own - chart.moves * rule * (t - k)
    above = _item(chart, ABOVE + rule, s, t, place, wanted)
    right = _item(chart, RIGHT + rule, k, t, place + chart.moves * (1 - rule) * (k - s), wanted)
    return mul(mul(above, right), _node_weight(chart, rule, s, k, t, wanted))


@triton.jit
def _as_right(
    chart: Chart, item: tl.tuple, i: tl.tensor, j: tl.tensor, wanted: tl.tensor
) -> Number:
    rule, k, t, own = item
    s = k - j - 1
    place = own - chart.moves * (1 - rule) * (k - s)
    above = _item(chart, ABOVE + rule, s, t, place, wanted)
    left = _item(chart, ANY, s, k, place + chart.moves * rule * (t - k), wanted)
    return mul(mul(above, left), _node_weight(chart, rule, s, k, t, wanted))


@triton.jit
def outside(chart: Chart, index: tl.tensor) -> None:
    """Gather outside weights from the parents. A single word has its own under both rules."""
    s, t, place, wanted = _item_of(chart, index)
    later = tl.minimum(chart.length - t, chart.window)
    of_x = indicator(chart, wanted & (chart.step == chart.length))
    of_x = add(of_x, sum_of(_as_left, chart, (STRAIGHT, s, t, place), 1, later, wanted))
    of_x = add(of_x, sum_of(_as_left, chart, (INVERTED, s, t, place), 1, later, wanted))
    of_b = sum_of(_as_right, chart, (STRAIGHT, s, t, place), 1, s, wanted)
    of_a = add(of_x, sum_of(_as_right, chart, (INVERTED, s, t, place), 1, s, wanted))
    of_a, of_b = select(chart.step == 1, add(of_a, of_b), of_a), add(of_x, of_b)
    store(chart, _node(chart, ABOVE + STRAIGHT, s, t, place), of_a, wanted)
    store(chart, _node(chart, ABOVE + INVERTED, s, t, place), of_b, wanted)


@triton.jit
def of_places(chart: Chart, index: tl.tensor) -> None:
    """Write the marginals by (word, place)."""
    word, place = split_index(index, chart.n)
    wanted = index < chart.outputs
    above = _item(chart, ABOVE + STRAIGHT, word, word + 1, place, wanted)
    write_marginal(chart, index, mul(above, _word_weight(chart, word, place, wanted)))


@triton.jit
def _in_place(
    chart: Chart, node: tl.tuple, i: tl.tensor, place: tl.tensor, wanted: tl.tensor
) -> Number:
    """Weigh the trees with a node in a place: with its one split, or else with any."""
    rule, s, k, t = node
    one = _children(chart, rule, s, k, t, place, wanted & (chart.by_split > 0))
    every = _item(chart, 1 - rule + RIGHT, s, t, place, wanted & (chart.by_split == 0))
    above = _item(chart, rule + ABOVE, s, t, place, wanted)
    return mul(above, select(chart.by_split > 0, one, every))


@triton.jit
def of_nodes(chart: Chart, index: tl.tensor) -> None:
    """Write the marginals by (rule, s, k, t)."""
    rest, k = split_index(index // (chart.n + 1), 1 + chart.by_split * chart.n)
    rule, s = split_index(rest, chart.n + 1)
    t = (index % (chart.n + 1)).to(tl.int32)
    k = tl.where(chart.by_split > 0, k, s + 1)
    wanted = (rule < 2) & (s < k) & (k < t) & (t <= chart.length)
    places = 1 + chart.moves * (chart.length - t + s)
    write_marginal(chart, index, sum_of(_in_place, chart, (rule, s, k, t), 1, places, wanted))


def _sizes(job: Job) -> dict[str, int]:
    """Size the chart. A traceback ends at the words' places, so it always has those."""
    problem, n = job.problem, job.problem.n
    moves = int(problem.has_places or job.maximises)
    features = moves * n * n + job.scores.nodes[0].numel()
    tables = _ALL_TABLES if job.outside else _INSIDE_TABLES
    return {
        "n": n,
        "window": min(problem.window, n),
        "moves": moves,
        "by_split": int(problem.by_split),
        "features": features,
        "nodes": features + 1 + tables * n ** (2 + moves),
    }


class Fused(Method):
    """Gives sums, their tangents, and the best permutation, in O(n^4) time if places matter."""

    def footprint(self, job: Job) -> Footprint:
        sizes, dtype = _sizes(job), job.scores.nodes.dtype
        plain = 4 * dtype.itemsize * sizes["features"]
        return Footprint(0, number_bytes(job, dtype) * sizes["nodes"] + plain)

    def run(self, job: Job) -> Result:
        sizes, scores, n = _sizes(job), job.scores, job.problem.n
        if sizes["moves"] and scores.places is None:
            scores = scores._replace(places=scores.nodes.new_zeros(len(scores.nodes), n, n))
        arguments = sizes | {"lengths": job.problem.lengths.contiguous()}
        direction = job.tangents and flatten_parts(job.tangents)
        chart = Space(kernel, arguments, job, flatten_parts(scores), direction)
        items = {width: (n - width + 1) * n ** sizes["moves"] for width in range(1, n + 1)}
        for width, count in items.items():
            chart.launch(inside, count, width)
        chart.launch(total, 1)
        if job.maximises:
            return Result([chart.best_leaves(n, n)])
        if not job.outside:
            return Result([chart.log_total()])
        for width, count in reversed(items.items()):
            chart.launch(outside, count, width)
        places = chart.marginals(of_places, n, n) if sizes["moves"] else None
        nodes = chart.marginals(of_nodes, *scores.nodes.shape[1:])
        return Result([chart.log_total(), flatten_parts((places, nodes))])
