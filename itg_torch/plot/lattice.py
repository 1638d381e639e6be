"""A lattice, with its levels from left to right and its best path in bold."""

import numpy as np

from itg_torch.formats.lattices import Lattice
from itg_torch.plot.canvas import Figure, inches, label, text_style
from itg_torch.runtime.errors import InputError
from itg_torch.search.lattices import best_path

MAX_ARCS = 600
_ROW, _LINE = 0.5, 0.125  # inches
_ALONG = (10, 7, 13, 5, 15)  # the places along an arc, in twentieths, that its word tries in turn


def _rows(lattice: Lattice, best: np.ndarray) -> np.ndarray:
    """Place the best path's nodes in row 0, and each other node near those that lead to it."""
    rows = np.zeros(len(lattice.level))
    on_path = np.isin(np.arange(len(lattice.level)), lattice.stop[best])
    for level in range(1, lattice.level[-1]):
        nodes = np.flatnonzero((lattice.level == level) & ~on_path)
        wishes = np.array([rows[lattice.start[lattice.stop == node]].mean() for node in nodes])
        row = 0.0
        for at in np.argsort(wishes, kind="stable"):
            row = rows[nodes[at]] = max(row + 1, round(wishes[at]))
    return rows


def draw(lattice: Lattice) -> Figure:
    if not 0 < len(lattice.word) <= MAX_ARCS:
        raise InputError(
            f"the lattice has {len(lattice.word):,} arcs, and a picture takes 1 to {MAX_ARCS}."
            " Choose another --line, or make it with a lower --density."
        )
    labels = [label(word) for word in lattice.labels]
    best = best_path(lattice)
    x = lattice.level * (max(map(inches, labels)) + 0.5)
    y = -_ROW * _rows(lattice, best)
    style = text_style(labels)
    figure = Figure(figsize=(x[-1] + 0.4, 0.8 - y.min()))
    axis = figure.add_axes((0, 0, 1, 1))
    seen = dict[tuple[int, int], int]()
    along = np.linspace(0, 1, 21)
    taken = set[tuple[float, int]]()
    for arc in np.argsort(abs(y[lattice.start] - y[lattice.stop]), kind="stable"):  # flat first
        ends = int(lattice.start[arc]), int(lattice.stop[arc])
        parallel = seen[ends] = seen.get(ends, -1) + 1
        (x0, x1), (y0, y1) = x[list(ends)], y[list(ends)]
        skips = lattice.level[ends[1]] - lattice.level[ends[0]] > 1 and y0 == y1
        bulge = 0.2 * (parallel + skips) * np.sin(np.pi * along)
        xs = x0 + (x1 - x0) * along
        ys = y0 + (y1 - y0) * (1 - np.cos(np.pi * along)) / 2 + bulge
        colour, width = ("#1f4e9c", 1.8) if arc in best else ("#999999", 0.7)
        axis.plot(xs, ys, color=colour, linewidth=width, clip_on=False)
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
        spots = [(round(xs[10], 3), round(ys[at] / _LINE)) for at in _ALONG]
        at, spot = min(zip(_ALONG, spots, strict=True), key=lambda choice: choice[1] in taken)
        taken.add(spot)
        axis.text(xs[at], ys[at], labels[arc], ha="center", va="center", bbox=box, **style)
    axis.scatter(x, y, s=24, facecolor="white", edgecolor="#333333", zorder=4)
    axis.set(xlim=(-0.2, x[-1] + 0.2), ylim=(y.min() - 0.2, 0.6))
    axis.set_axis_off()
    return figure
