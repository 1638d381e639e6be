"""The pruned forest of one pair in Wu's form, for grammars whose cells carry labels.

Here a cell may be empty on one side, a leaf has at most one word a side, and every bracketing is a
derivation. A side's empty span has no position, so the cells that use it are shared.

Each cell's labelled weights are kept near 1, with a binary exponent for the cell, so that no
length of sentence leaves the range of float64.
"""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.chart.pruned.tic_tac_toe import outer_sums, write_gains
from itg_torch.chart.shift_reduce import LEAF
from itg_torch.jit.decorators import helper, inline, kernel
from itg_torch.jit.hash_table import ABSENT, FULL

NOTHING = -(1 << 24)  # the exponent of a cell of no weight
_POWERS = np.append(0.0, 2.0 ** np.arange(-1000, 1001))


class Spans(NamedTuple):
    """One side's spans that cross no bracket, narrowest first. Span 0 is the empty one."""

    bounds: np.ndarray  # (spans, 2)
    splits_end: np.ndarray  # (spans + 1,)
    splits: np.ndarray  # (splits, 2) the two parts, either of which may be empty


class Derivations(NamedTuple):
    """Cells with children before parents. The last is the whole pair."""

    cell: np.ndarray  # (cells, 4) s, t, u, v
    edges_end: np.ndarray  # (cells + 1,) edges are grouped by parent
    edge: np.ndarray  # (edges, 3) the children in source order, and 1 if inverted


@kernel
def compatible_spans(limits: np.ndarray) -> np.ndarray:
    """(spans, 2), from `formats.brackets.limits`."""
    n = len(limits)
    bounds, count = np.zeros((n * (n + 1) // 2 + 1, 2), np.int64), 1
    for width in range(1, n + 1):
        for s in range(n - width + 1):
            if s + width <= limits[s, 0] and limits[s + width - 1, 1] <= s:
                bounds[count, 0], bounds[count, 1] = s, s + width
                count += 1
    return bounds[:count]


@helper
def _with_splits(bounds: np.ndarray, n: int) -> Spans:
    number, room = np.full((n + 1, n + 1), ABSENT), 0
    for span in range(len(bounds)):
        number[bounds[span, 0], bounds[span, 1]] = span
        room += bounds[span, 1] - bounds[span, 0] + 1
    for k in range(n + 1):
        number[k, k] = 0
    ends, splits, count = np.zeros(len(bounds) + 1, np.int64), np.empty((room, 2), np.int64), 0
    for span in range(len(bounds)):
        s, t = bounds[span, 0], bounds[span, 1]
        for k in range(s, t + 1):
            if number[s, k] != ABSENT and number[k, t] != ABSENT:
                splits[count, 0], splits[count, 1] = number[s, k], number[k, t]
                count += 1
        ends[span + 1] = count
    return Spans(bounds, ends, splits)


@kernel
def kept_cells(source: np.ndarray, target: np.ndarray, odds: np.ndarray, beam: float) -> np.ndarray:
    """Which cells of these spans tic-tac-toe pruning keeps.

    Cells that are empty on a side are kept, and so is the whole pair, so there is always a parse.
    """
    keep, sums, gain = (
        np.ones((len(source), len(target)), np.bool_),
        outer_sums(odds),
        np.empty(odds.shape[1] + 1),
    )
    for a in range(1, len(source) if beam > 0 else 0):
        write_gains(sums, source[a, 0], source[a, 1], gain)
        best = -math.inf
        for b in range(1, len(target)):
            best = max(best, gain[target[b, 1]] - gain[target[b, 0]])
        least = best + math.log(beam)
        for b in range(1, len(target)):
            keep[a, b] = gain[target[b, 1]] - gain[target[b, 0]] >= least
    keep[-1, -1] = True
    return keep


@kernel
def build(source: np.ndarray, target: np.ndarray, keep: np.ndarray, out: Derivations) -> int:
    """Fill the forest, visiting only the kept cells' splits. Returns its cells, or FULL."""
    rows, columns = _with_splits(source, source[-1, 1]), _with_splits(target, target[-1, 1])
    number, cells, edges = np.full(keep.shape, ABSENT, np.int32), 0, 0
    out.edges_end[0] = 0
    for a in range(len(source)):
        for b in range(len(target)):
            if not keep[a, b] or a == b == 0:
                continue
            for split in range(rows.splits_end[a], rows.splits_end[a + 1]):
                first, second = number[rows.splits[split, 0]], number[rows.splits[split, 1]]
                if edges + 2 * (columns.splits_end[b + 1] - columns.splits_end[b]) > len(out.edge):
                    return FULL
                for other in range(columns.splits_end[b], columns.splits_end[b + 1]):
                    for inverted in range(2):
                        left = first[columns.splits[other, inverted]]
                        right = second[columns.splits[other, 1 - inverted]]
                        out.edge[edges, 0], out.edge[edges, 1] = left, right
                        out.edge[edges, 2] = inverted
                        edges += (left | right) >= 0
            if edges > out.edges_end[cells] or (
                source[a, 1] - source[a, 0] < 2 > target[b, 1] - target[b, 0]
            ):
                out.cell[cells, 0], out.cell[cells, 1] = source[a, 0], source[a, 1]
                out.cell[cells, 2], out.cell[cells, 3] = target[b, 0], target[b, 1]
                number[a, b], out.edges_end[cells + 1] = cells, edges
                cells += 1
    return cells


@inline
def leaf_of(forest: Derivations, own: int) -> tuple[int, int]:
    """A leaf's place in an (n + 1, m + 1) table, where n and m mean no word; or ABSENT."""
    s, t, u, v = forest.cell[own, 0], forest.cell[own, 1], forest.cell[own, 2], forest.cell[own, 3]
    if t - s > 1 or v - u > 1:
        return ABSENT, ABSENT
    return s if t > s else forest.cell[-1, 1], u if v > u else forest.cell[-1, 3]


@inline
def power(exponent: int) -> float:
    return _POWERS[min(max(exponent + 1001, 0), 2001)]


@inline
def edge_scale(forest: Derivations, exponent: np.ndarray, own: int, edge: int) -> float:
    return power(exponent[forest.edge[edge, 0]] + exponent[forest.edge[edge, 1]] - exponent[own])


@inline
def open_cell(forest: Derivations, exponent: np.ndarray, own: int) -> None:
    """Give a cell the highest exponent of its derivations, until it is summed."""
    highest = 0 if leaf_of(forest, own)[0] != ABSENT else NOTHING
    for edge in range(forest.edges_end[own], forest.edges_end[own + 1]):
        highest = max(highest, exponent[forest.edge[edge, 0]] + exponent[forest.edge[edge, 1]])
    exponent[own] = highest


@inline
def close_cell(weights: np.ndarray, exponent: np.ndarray, own: int, first: int, stop: int) -> None:
    highest = 0.0
    for label in range(first, stop):
        highest = max(highest, weights[own, label])
    shift = math.frexp(highest)[1]
    exponent[own] = exponent[own] + shift if highest > 1e-290 else NOTHING
    for label in range(first, stop):
        weights[own, label] *= power(-shift) if highest > 1e-290 else 0.0


@inline
def plus(a: float, b: float, best: bool) -> float:
    return max(a, b) if best else a + b


@inline
def write_node(
    nodes: np.ndarray, at: int, forest: Derivations, own: int, edge: int, mark: int
) -> None:
    """A row of (rule, s, t, u, v, mark). A leaf has the edge ABSENT."""
    nodes[at, 0], nodes[at, 5] = LEAF if edge == ABSENT else 1 + forest.edge[edge, 2], mark
    for column in range(4):
        nodes[at, 1 + column] = forest.cell[own, column]
