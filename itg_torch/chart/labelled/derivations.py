"""The pruned forest of one pair in Wu's form (Wu 1997, section 4), for cells that carry labels.

Here a cell may be empty on one side, a leaf has at most one word a side, and every bracketing is a
derivation. Unless spans are scored, a side's empty span has no position, and its cells are shared.

Brackets filter the cells as c(i, j, k, l) does in Sánchez and Benedí (2006, section 3), where
"overlap" means crossing. Their condition on splits rejects those at a cell's corner; here a split
needs only that neither child is empty on both sides.

Each cell's labelled weights are kept near 1, with a binary exponent for the cell, so that no
length of sentence leaves the range of float64.
"""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.chart.core.pruning.tic_tac_toe_kernel import outer_sums, write_gains
from itg_torch.chart.core.shift_reduce import CHOICE, LABEL, LEAF, RULE, STRAIGHT
from itg_torch.jit.buffer import add_row, contents, new_buffer, reserve, view
from itg_torch.jit.decorators import inline, int64, kernel
from itg_torch.jit.hash_table import ABSENT
from itg_torch.jit.signals import interruptible, stop_at

NOTHING = -(1 << 24)  # the exponent of a cell of no weight
START, STOP = range(2)  # the columns of a span
S, T, U, V = range(4)  # of a cell
LEFT, RIGHT, ORIENTATION = range(3)  # of an edge: the children in source order, and 1 if inverted
_POWERS = np.append(0.0, 2.0 ** np.arange(-1000, 1001))


class Spans(NamedTuple):
    """One side's spans that are not forbidden, narrowest first."""

    bounds: np.ndarray  # (spans, 2)
    splits_end: np.ndarray  # (spans + 1,)
    splits: np.ndarray  # (splits, 2) the two parts, either of which may be empty


class Derivations(NamedTuple):
    """A forest, whose cells are ordered with children before parents.

    The last is the whole pair.
    """

    cell: np.ndarray  # (cells, 4)
    edges_end: np.ndarray  # (cells + 1,) edges are grouped by parent
    edge: np.ndarray  # (edges, 3)


class Rules(NamedTuple):
    """One pair's weights, as in `chart.labelled.scores`, or the derivatives of log Z by them."""

    leaf: np.ndarray
    binary: np.ndarray  # with heads, the parent's axis is the last
    root: np.ndarray
    node: np.ndarray  # (cells,) a factor for any derivation; in place of its derivative, a marginal


@kernel
def listed_spans(allowed: np.ndarray, has_positions: bool) -> Spans:
    """List the spans that a mask by start and stop allows, with the ways to split each."""
    positions = len(allowed)
    number = np.full((positions, positions), ABSENT)
    bounds = np.empty((positions * (positions + 1) // 2, 2), np.int64)
    size = 0
    room = 0
    for width in range(positions):
        for s in range(positions - width):
            if width == 0 and s > 0 and not has_positions:
                number[s, s] = number[0, 0]
            elif allowed[s, s + width]:
                number[s, s + width] = size
                bounds[size, START], bounds[size, STOP] = s, s + width
                size += 1
                room += width + 1
    ends = np.zeros(size + 1, np.int64)
    splits = np.empty((room, 2), np.int64)
    count = 0
    for span in range(size):
        s, t = bounds[span, START], bounds[span, STOP]
        for k in range(s, t + 1):
            if number[s, k] != ABSENT and number[k, t] != ABSENT:
                splits[count, LEFT], splits[count, RIGHT] = number[s, k], number[k, t]
                count += 1
        ends[span + 1] = count
    return Spans(bounds[:size], ends, splits[:count])


@inline
def _empty_spans(bounds: np.ndarray) -> int:
    count = 0
    while count < len(bounds) and bounds[count, START] == bounds[count, STOP]:
        count += 1
    return count


@kernel
def within_beam(
    source: np.ndarray, target: np.ndarray, odds: np.ndarray, beam: float
) -> np.ndarray:
    """Return a mask of the cells of these spans that tic-tac-toe pruning keeps.

    Cells that are empty on a side are kept, and so is the whole pair, so there is always a parse.
    """
    keep = np.ones((len(source), len(target)), np.bool_)
    sums = outer_sums(odds)
    gain = np.empty(odds.shape[1] + 1)
    first = _empty_spans(target)
    for a in range(_empty_spans(source), len(source)):
        write_gains(sums, source[a, START], source[a, STOP], gain)
        best = -math.inf
        for b in range(first, len(target)):
            best = max(best, gain[target[b, STOP]] - gain[target[b, START]])
        least = best + math.log(beam)
        for b in range(first, len(target)):
            keep[a, b] = gain[target[b, STOP]] - gain[target[b, START]] >= least
    keep[-1, -1] = True
    return keep


@kernel
def among(source: np.ndarray, target: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return a mask of the cells of these spans that a beam keeps.

    Its axes are by `span_number`.
    """
    keep = np.ones((len(source), len(target)), np.bool_)
    first = _empty_spans(target)
    for a in range(_empty_spans(source), len(source)):
        s, t = source[a, START], source[a, STOP]
        for b in range(first, len(target)):
            u, v = target[b, START], target[b, STOP]
            keep[a, b] = kept[t * (t - 1) // 2 + s, v * (v - 1) // 2 + u]
    keep[-1, -1] = True
    return keep


@interruptible
def build(rows: Spans, columns: Spans, keep: np.ndarray, max_edges: int) -> Derivations:
    """Build the forest of the kept cells. If it outgrows `max_edges`, it is left without a root."""
    source, target = rows.bounds, columns.bounds
    number = np.full(keep.shape, ABSENT, np.int32)
    cells = new_buffer(np.empty((1024, 4), np.int64))
    edges = new_buffer(np.empty((16384, 3), np.int32))
    edges_end = new_buffer(np.empty(1024, np.int64))
    edges_end[add_row(edges_end)] = 0
    for a in range(len(source)):
        if stop_at(a, 256):
            break
        for b in range(len(target)):
            if not keep[a, b] or edges.size > max_edges:
                continue
            s, t, u, v = source[a, START], source[a, STOP], target[b, START], target[b, STOP]
            if s == t and u == v:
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
            if edges.size > edges_end[cells.size] or (t - s < 2 and v - u < 2):
                cell = number[a, b] = add_row(cells)
                cells[cell, S], cells[cell, T], cells[cell, U], cells[cell, V] = s, t, u, v
                edges_end[add_row(edges_end)] = edges.size
    return Derivations(contents(cells), contents(edges_end), contents(edges))


@inline
def leaf_of(forest: Derivations, leaf: np.ndarray, cell: int) -> tuple[int, int]:
    """Return a cell's row and column in the table of leaves, or ABSENT if it is too large for a
    leaf.
    """
    s = forest.cell[cell, S]
    t = forest.cell[cell, T]
    u = forest.cell[cell, U]
    v = forest.cell[cell, V]
    if t - s > 1 or v - u > 1:
        return ABSENT, ABSENT
    return s if t > s else leaf.shape[0] - 1, u if v > u else leaf.shape[1] - 1


@inline
def power(exponent: int) -> float:
    return _POWERS[min(max(exponent + 1001, 0), 2001)]


@inline
def edge_scale(forest: Derivations, exponent: np.ndarray, cell: int, edge: int) -> float:
    return power(
        exponent[forest.edge[edge, LEFT]] + exponent[forest.edge[edge, RIGHT]] - exponent[cell]
    )


@inline
def open_cell(forest: Derivations, exponent: np.ndarray, cell: int, is_leaf: bool) -> None:
    """Give a cell the highest exponent of its derivations, until it is summed."""
    highest = 0 if is_leaf else NOTHING
    for edge in range(forest.edges_end[cell], forest.edges_end[cell + 1]):
        highest = max(
            highest, exponent[forest.edge[edge, LEFT]] + exponent[forest.edge[edge, RIGHT]]
        )
    exponent[cell] = highest


@inline
def close_cell(
    weights: np.ndarray, exponent: np.ndarray, cell: int, first: int, stop: int, node: float
) -> None:
    """Multiply in the node's weight, and bring the highest of these labels near 1."""
    highest = 0.0
    for label in range(first, stop):
        highest = max(highest, node * weights[cell, label])
    shift = math.frexp(highest)[1]
    exponent[cell] = exponent[cell] + shift if highest > 1e-290 else NOTHING
    factor = node * power(-shift) if highest > 1e-290 else 0.0
    for label in range(first, stop):
        weights[cell, label] *= factor


@inline
def log_weight(weight: float, exponent: int) -> float:
    return math.log(weight) + exponent * math.log(2) if weight > 0 else -math.inf


@inline
def plus(a: float, b: float, best: bool) -> float:
    return max(a, b) if best else a + b


@inline
def write_node(
    node: np.ndarray, forest: Derivations, item: tuple[int, int, int, int], edge: int, choice: int
) -> None:
    """Write the node of an item, which is a cell, its label, and its s and u.

    A leaf's edge is ABSENT.
    """
    cell, label, s, u = item
    node[RULE] = LEAF if edge == ABSENT else STRAIGHT + forest.edge[edge, ORIENTATION]
    node[RULE + 1 + S], node[RULE + 1 + T] = s, s + forest.cell[cell, T] - forest.cell[cell, S]
    node[RULE + 1 + U], node[RULE + 1 + V] = u, u + forest.cell[cell, V] - forest.cell[cell, U]
    node[LABEL] = label
    node[CHOICE] = choice


@inline
def child_item(
    forest: Derivations, item: tuple[int, int, int, int], edge: int, side: int, label: int
) -> tuple[int, int, int, int]:
    """Return the item of an edge's child.

    On a side where it comes second, it starts after its sibling.
    """
    _, _, s, u = item
    sibling = forest.cell[forest.edge[edge, 1 - side]]
    s += side * (sibling[T] - sibling[S])
    u += (side ^ forest.edge[edge, ORIENTATION]) * (sibling[V] - sibling[U])
    return int64(forest.edge[edge, side]), int64(label), s, u
