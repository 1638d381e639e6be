"""Walking through a lattice. Tests hold these to the enumeration of its paths."""

import numpy as np

from itg_torch.formats.lattices import Lattice
from itg_torch.jit.buffer import add_row, contents, new_buffer
from itg_torch.jit.decorators import inline, int64, kernel

_FAR = 200  # arcs: more than on any path that is searched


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
    limit: int,
) -> np.ndarray:
    """Find the paths that spell a row of `source`, as (paths, longest) arcs padded with -1.

    It stops past `limit` paths.
    """
    longest = source.shape[1]
    paths = new_buffer(np.empty((256, longest), np.int64))
    path = np.empty(longest, np.int64)
    waiting = [(arc, int64(0), int64(0), len(source)) for arc in range(len(word))]
    while waiting and paths.size <= limit:
        arc, depth, low, high = waiting.pop()
        low = _first_from(source, depth, low, high, word[arc])
        high = _first_from(source, depth, low, high, word[arc] + 1)
        path[depth] = arc
        depth = depth + 1
        if low == high:
            continue
        ending = low if depth == longest else _first_from(source, depth, low, high, pad)
        if depth == longest or (ending < high and source[ending, depth] == pad):
            row = add_row(paths)
            for at in range(longest):
                paths[row, at] = path[at] if at < depth else -1
        if depth < longest:
            for following in range(first_arcs[stop[arc]], first_arcs[stop[arc] + 1]):
                waiting.append((following, depth, low, high))
    return contents(paths)


def distances(lattice: Lattice) -> np.ndarray:
    """Tabulate the fewest arcs between each two nodes.

    The table is empty where their levels tell that.
    """
    if (lattice.level[lattice.stop] - lattice.level[lattice.start] == 1).all():
        return np.zeros((0, 0), np.uint8)
    table = _distances(lattice.start, lattice.stop, len(lattice.level))
    return np.minimum(table, table.T)


@kernel
def _distances(start: np.ndarray, stop: np.ndarray, nodes: int) -> np.ndarray:
    table = np.full((nodes, nodes), _FAR, np.uint8)
    for node in range(nodes):
        table[node, node] = 0
    for arc in range(len(start) - 1, -1, -1):
        origin, onwards = table[start[arc]], table[stop[arc]]
        for node in range(stop[arc], nodes):
            origin[node] = min(origin[node], onwards[node] + 1)
    return table


def best_path(lattice: Lattice) -> np.ndarray:
    """Return the arcs of the path of highest weight."""
    return _best_path(lattice.start, lattice.stop, lattice.scores.sum(1), len(lattice.level))


@kernel
def _best_path(start: np.ndarray, stop: np.ndarray, score: np.ndarray, nodes: int) -> np.ndarray:
    rest = np.full(nodes, -np.inf)
    choice = np.zeros(nodes, np.int64)
    rest[-1] = 0
    for arc in range(len(start) - 1, -1, -1):
        if score[arc] + rest[stop[arc]] >= rest[start[arc]]:
            rest[start[arc]] = score[arc] + rest[stop[arc]]
            choice[start[arc]] = arc
    path = np.empty(nodes, np.int64)
    node = 0
    count = 0
    while node < nodes - 1:
        path[count] = choice[node]
        node = stop[choice[node]]
        count = count + 1
    return path[:count]
