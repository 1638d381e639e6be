"""Walking through a lattice. Tests hold these to the enumeration of its paths."""

import numpy as np

from itg_torch.formats.lattices import Lattice
from itg_torch.jit.decorators import inline, int64, kernel
from itg_torch.jit.hash_table import FULL


@inline
def _first_from(source: np.ndarray, column: int, low: int, high: int, word: int) -> int:
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if source[middle, column] < word else (low, middle)
    return low


@kernel
def matches(
    source: np.ndarray,
    pad: int,
    first_arcs: np.ndarray,
    stop: np.ndarray,
    word: np.ndarray,
    out: np.ndarray,
) -> int:
    """Write the arcs of the paths that spell a row of `source`. Returns how many or FULL."""
    longest, count = source.shape[1], 0
    path = np.empty(longest, np.int64)
    waiting = [(arc, int64(0), int64(0), len(source)) for arc in range(len(word))]
    while waiting:
        arc, depth, low, high = waiting.pop()
        low = _first_from(source, depth, low, high, word[arc])
        high = _first_from(source, depth, low, high, word[arc] + 1)
        path[depth], depth = arc, depth + 1
        if low == high:
            continue
        ending = low if depth == longest else _first_from(source, depth, low, high, pad)
        if depth == longest or (ending < high and source[ending, depth] == pad):
            if count == len(out):
                return FULL
            for at in range(depth):
                out[count, at] = path[at]
            count += 1
        if depth < longest:
            for following in range(first_arcs[stop[arc]], first_arcs[stop[arc] + 1]):
                waiting.append((following, depth, low, high))
    return count


def best_path(lattice: Lattice) -> np.ndarray:
    """The arcs of the path of highest weight."""
    return _best_path(lattice.start, lattice.stop, lattice.scores.sum(1), len(lattice.level))


@kernel
def _best_path(start: np.ndarray, stop: np.ndarray, score: np.ndarray, nodes: int) -> np.ndarray:
    rest, choice = np.full(nodes, -np.inf), np.zeros(nodes, np.int64)
    rest[-1] = 0
    for arc in range(len(start) - 1, -1, -1):
        if score[arc] + rest[stop[arc]] >= rest[start[arc]]:
            rest[start[arc]], choice[start[arc]] = score[arc] + rest[stop[arc]], arc
    path, node, count = np.empty(nodes, np.int64), 0, 0
    while node < nodes - 1:
        path[count], node, count = choice[node], stop[choice[node]], count + 1
    return path[:count]
