"""The pruned forest of one pair in Wu's form (Wu 1997, section 4), for cells that carry labels.

Here a cell may be empty on one side, a leaf has at most one word a side, and every bracketing is a
derivation. A side's empty span has no position, so the cells that use it are shared.

Brackets filter the cells as c(i, j, k, l) does in Sánchez and Benedí (2006, section 3), where
"overlap" means crossing. Their condition on splits rejects those at a cell's corner; here a split
needs only that neither child is empty on both sides.

Each cell's labelled weights are kept near 1, with a binary exponent for the cell, so that no
length of sentence leaves the range of float64.
"""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.chart.pruned.tic_tac_toe import outer_sums, write_gains
from itg_torch.chart.shift_reduce import LABEL, LEAF, RULE, STRAIGHT
from itg_torch.formats.brackets import EARLIEST_START, FURTHEST_END
from itg_torch.jit.buffer import add_row, contents, new_buffer, reserve, view
from itg_torch.jit.decorators import helper, inline, kernel
from itg_torch.jit.hash_table import ABSENT
from itg_torch.runtime.signals import interruptible, stop_at

NOTHING = -(1 << 24)  # the exponent of a cell of no weight
START, STOP = range(2)  # the columns of a span
S, T, U, V = range(4)  # of a cell
LEFT, RIGHT, ORIENTATION = range(3)  # of an edge: the children in source order, and 1 if inverted
_POWERS = np.append(0.0, 2.0 ** np.arange(-1000, 1001))


class Spans(NamedTuple):
    """One side's spans that cross no bracket, narrowest first. Span 0 is the empty one."""

    bounds: np.ndarray  # (spans, 2)
    splits_end: np.ndarray  # (spans + 1,)
    splits: np.ndarray  # (splits, 2) the two parts, either of which may be empty


class Derivations(NamedTuple):
    """Cells with children before parents. The last is the whole pair."""

    cell: np.ndarray  # (cells, 4)
    edges_end: np.ndarray  # (cells + 1,) edges are grouped by parent
    edge: np.ndarray  # (edges, 3)


@kernel
def compatible_spans(limits: np.ndarray) -> np.ndarray:
    """(spans, 2), from `formats.brackets.limits`."""
    n = len(limits)
    bounds = np.zeros((n * (n + 1) // 2 + 1, 2), np.int64)
    count = 1
    for width in range(1, n + 1):
        for s in range(n - width + 1):
            if s + width <= limits[s, FURTHEST_END] and limits[s + width - 1, EARLIEST_START] <= s:
                bounds[count, START] = s
                bounds[count, STOP] = s + width
                count += 1
    return bounds[:count]


@helper
def _with_splits(bounds: np.ndarray, n: int) -> Spans:
    number = np.full((n + 1, n + 1), ABSENT)
    room = 0
    for span in range(len(bounds)):
        number[bounds[span, START], bounds[span, STOP]] = span
        room += bounds[span, STOP] - bounds[span, START] + 1
    for k in range(n + 1):
        number[k, k] = 0
    ends = np.zeros(len(bounds) + 1, np.int64)
    splits = np.empty((room, 2), np.int64)
    count = 0
    for span in range(len(bounds)):
        s, t = bounds[span, START], bounds[span, STOP]
        for k in range(s, t + 1):
            if number[s, k] != ABSENT and number[k, t] != ABSENT:
                splits[count, LEFT], splits[count, RIGHT] = number[s, k], number[k, t]
                count += 1
        ends[span + 1] = count
    return Spans(bounds, ends, splits)


@kernel
def kept_cells(source: np.ndarray, target: np.ndarray, odds: np.ndarray, beam: float) -> np.ndarray:
    """Which cells of these spans tic-tac-toe pruning keeps.

    Cells that are empty on a side are kept, and so is the whole pair, so there is always a parse.
    """
    keep = np.ones((len(source), len(target)), np.bool_)
    sums = outer_sums(odds)
    gain = np.empty(odds.shape[1] + 1)
    for a in range(1, len(source) if beam > 0 else 0):
        write_gains(sums, source[a, START], source[a, STOP], gain)
        best = -math.inf
        for b in range(1, len(target)):
            best = max(best, gain[target[b, STOP]] - gain[target[b, START]])
        least = best + math.log(beam)
        for b in range(1, len(target)):
            keep[a, b] = gain[target[b, STOP]] - gain[target[b, START]] >= least
    keep[-1, -1] = True
    return keep


@interruptible
def build(source: np.ndarray, target: np.ndarray, keep: np.ndarray, max_edges: int) -> Derivations:
    """The forest, from the kept cells' splits alone. Past the budget, it has no root."""
    rows, columns = _with_splits(source, source[-1, STOP]), _with_splits(target, target[-1, STOP])
    number = np.full(keep.shape, ABSENT, np.int32)
    cells = new_buffer(np.empty((1024, 4), np.int64))
    edges = new_buffer(np.empty((16384, 3), np.int32))
    edges_end = new_buffer(np.empty(1024, np.int64))
    edges_end[add_row(edges_end)] = 0
    for a in range(len(source)):
        if stop_at(a, 256):
            break
        for b in range(len(target)):
            if not keep[a, b] or a == b == 0 or edges.size > max_edges:
                continue
            for split in range(rows.splits_end[a], rows.splits_end[a + 1]):
                first, second = number[rows.splits[split, LEFT]], number[rows.splits[split, RIGHT]]
                reserve(edges, 2 * (columns.splits_end[b + 1] - columns.splits_end[b]))
                edge = view(edges)
                count = edges.size
                for other in range(columns.splits_end[b], columns.splits_end[b + 1]):
                    for inverted in range(2):
                        left = first[columns.splits[other, inverted]]
                        right = second[columns.splits[other, 1 - inverted]]
                        edge[count, LEFT], edge[count, RIGHT] = left, right
                        edge[count, ORIENTATION] = inverted
                        count += (left | right) >= 0
                edges.size = count
            s, t, u, v = source[a, START], source[a, STOP], target[b, START], target[b, STOP]
            if edges.size > edges_end[cells.size] or (t - s < 2 and v - u < 2):
                cell = number[a, b] = add_row(cells)
                cells[cell, S], cells[cell, T], cells[cell, U], cells[cell, V] = s, t, u, v
                edges_end[add_row(edges_end)] = edges.size
    return Derivations(contents(cells), contents(edges_end), contents(edges))


@inline
def leaf_of(forest: Derivations, cell: int) -> tuple[int, int]:
    """A leaf's place in an (n + 1, m + 1) table, where n and m mean no word; or ABSENT."""
    s = forest.cell[cell, S]
    t = forest.cell[cell, T]
    u = forest.cell[cell, U]
    v = forest.cell[cell, V]
    if t - s > 1 or v - u > 1:
        return ABSENT, ABSENT
    return s if t > s else forest.cell[-1, T], u if v > u else forest.cell[-1, V]


@inline
def power(exponent: int) -> float:
    return _POWERS[min(max(exponent + 1001, 0), 2001)]


@inline
def edge_scale(forest: Derivations, exponent: np.ndarray, cell: int, edge: int) -> float:
    return power(
        exponent[forest.edge[edge, LEFT]] + exponent[forest.edge[edge, RIGHT]] - exponent[cell]
    )


@inline
def open_cell(forest: Derivations, exponent: np.ndarray, cell: int) -> None:
    """Give a cell the highest exponent of its derivations, until it is summed."""
    highest = 0 if leaf_of(forest, cell)[0] != ABSENT else NOTHING
    for edge in range(forest.edges_end[cell], forest.edges_end[cell + 1]):
        highest = max(
            highest, exponent[forest.edge[edge, LEFT]] + exponent[forest.edge[edge, RIGHT]]
        )
    exponent[cell] = highest


@inline
def close_cell(weights: np.ndarray, exponent: np.ndarray, cell: int, first: int, stop: int) -> None:
    highest = 0.0
    for label in range(first, stop):
        highest = max(highest, weights[cell, label])
    shift = math.frexp(highest)[1]
    exponent[cell] = exponent[cell] + shift if highest > 1e-290 else NOTHING
    for label in range(first, stop):
        weights[cell, label] *= power(-shift) if highest > 1e-290 else 0.0


@inline
def plus(a: float, b: float, best: bool) -> float:
    return max(a, b) if best else a + b


@inline
def write_node(
    nodes: np.ndarray, at: int, forest: Derivations, cell: int, edge: int, label: int
) -> None:
    """A row of (rule, s, t, u, v, label). A leaf has the edge ABSENT."""
    nodes[at, RULE] = LEAF if edge == ABSENT else STRAIGHT + forest.edge[edge, ORIENTATION]
    nodes[at, LABEL] = label
    for column in range(4):
        nodes[at, RULE + 1 + column] = forest.cell[cell, column]
