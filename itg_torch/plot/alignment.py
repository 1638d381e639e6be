"""A pair's link matrix and its synchronous tree."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from itg_torch.chart.core.tree import Tree
from itg_torch.formats.links import Link, Links
from itg_torch.plot.canvas import Figure, inches, label, text_style
from itg_torch.runtime.errors import InputError

MAX_WORDS = 200  # a side
_CELL, _LEVEL, _GAP = 0.24, 0.17, 0.14  # inches
_COLOURS = {
    "straight": "#4b5563",
    "inverted": "#d9480f",
    "gold": "#2b8a3e",
    "link": "#111827",
    "phrase": "#f2b705",
}


class Picture(NamedTuple):
    """What there is to draw."""

    source: Sequence[str]
    target: Sequence[str]
    links: Sequence[Link]
    posteriors: np.ndarray
    tree: Tree
    gold: Links | None


def draw(picture: Picture, kind: str) -> Figure:
    """Draw the "matrix", the "tree", or "both"."""
    n, m = len(picture.source), len(picture.target)
    if kind not in ("matrix", "tree", "both"):
        raise InputError(f"kind is {kind!r}, but must be matrix, tree or both.")
    if not 0 < min(n, m) <= max(n, m) <= MAX_WORDS:
        raise InputError(
            f"the pair has {n:,} and {m:,} words, but a picture takes 1 to {MAX_WORDS} a side."
            " Choose another pair."
        )
    picture = picture._replace(
        source=list(map(label, picture.source)), target=list(map(label, picture.target))
    )
    style = text_style([*picture.source, *picture.target])
    figure = Figure((1, 1))
    left = 0.0  # parts are placed in inches, and the figure is fitted around them at the end
    boxes = []
    for name, part in (("matrix", _draw_matrix), ("tree", _draw_tree)):
        if kind in (name, "both"):
            left += max(map(inches, picture.source)) + 0.2 if name == "matrix" else 0.0
            axes = figure.add_axes((0, 0, 1, 1), label=name)
            width, height = part(axes, picture, style)
            boxes.append((axes, left, width, height))
            left += width + 0.6
    above = 0.9 * max(map(inches, picture.target)) + 0.2 if kind != "tree" else 0.1
    tallest = max(height for *_, height in boxes)
    across = left
    up = tallest + above + 0.6
    figure.set_size_inches(across, up)
    for axes, x, width, height in boxes:
        bottom = 0.6 + (tallest - height) / 2
        axes.set_position((x / across, bottom / up, width / across, height / up))
    return figure


def _draw_matrix(axes: Any, picture: Picture, style: dict[str, Any]) -> tuple[float, float]:
    n, m = picture.posteriors.shape
    axes.pcolormesh(
        picture.posteriors, cmap="Blues", vmin=0, vmax=1.7, edgecolors="w", linewidth=0.5
    )
    legend: dict[str, Any] = {}
    for rule, (s, t), (u, v) in picture.tree.nodes:
        if rule != "leaf":
            line = {"linewidth": 1.5, "zorder": 3} if rule == "inverted" else {"linewidth": 0.6}
            (legend[rule],) = axes.plot(
                [u, v, v, u, u], [s, s, t, t, s], color=_COLOURS[rule], **line
            )
    for (s, t), (u, v) in picture.tree.phrases:
        (legend["phrase"],) = axes.fill(
            [u, v, v, u], [s, s, t, t], color=_COLOURS["phrase"], alpha=0.35, zorder=2
        )
    marks: dict[str, Any] = {"link": (picture.links, {"s": 16, "color": _COLOURS["link"]})}
    if picture.gold is not None:
        circle = {"s": 130, "facecolors": "none", "edgecolors": _COLOURS["gold"]}
        possible = picture.gold.possible - picture.gold.sure
        marks["gold"] = (picture.gold.sure, circle | {"linewidths": 1.5})
        marks["possible"] = (possible, circle | {"linewidths": 0.8, "linestyles": ":"})
    for name, (links, options) in marks.items():
        if links:
            rows, columns = np.array(sorted(links)).T + 0.5
            legend[name] = axes.scatter(columns, rows, zorder=4, **options)
    for i, word in enumerate(picture.source):
        axes.text(-0.3, i + 0.5, word, ha="right", va="center", **style)
    for j, word in enumerate(picture.target):
        axes.text(j + 0.5, -0.3, word, rotation=55, rotation_mode="anchor", va="center", **style)
    axes.set(xlim=(-0.05, m + 0.05), ylim=(n + 0.05, -0.05))
    axes.axis("off")
    if legend:
        place = {"loc": "upper left", "bbox_to_anchor": (0, 0), "ncols": 3, "columnspacing": 1}
        axes.legend(legend.values(), legend.keys(), frameon=False, fontsize=8, **place)
    return _CELL * m, _CELL * n


def _draw_tree(axes: Any, picture: Picture, style: dict[str, Any]) -> tuple[float, float]:
    """Draw the tree over the source. A bar marks a node that the target reads backwards."""
    widths = [
        np.array([inches(word) + _GAP for word in side])
        for side in (picture.source, picture.target)
    ]
    total = max(side.sum() for side in widths)
    source, target = ((side.cumsum() - side / 2) * total / side.sum() for side in widths)
    for words, places, y in ((picture.source, source, 0.0), (picture.target, target, -0.9)):
        for word, x in zip(words, places, strict=True):
            axes.text(x, y, word, ha="center", va="center", **style)
    leaves = set(picture.tree.links)
    for i, j in picture.links:
        line = {"color": "#1c7ed6", "linewidth": 1, "linestyle": "-" if (i, j) in leaves else "--"}
        axes.plot([source[i], target[j]], [-0.12, -0.78], **line)
    stack: list[tuple[float, float]] = []
    for spans in picture.tree.phrases:
        for places, side, (start, stop), y in zip(
            (source, target), widths, spans, (0.0, -0.9), strict=True
        ):
            ends = [places[start] - side[start] / 2, places[stop - 1] + side[stop - 1] / 2]
            axes.fill_between(
                ends, y - 0.1, y + 0.1, color=_COLOURS["phrase"], alpha=0.35, linewidth=0
            )
    last_word = {s: t - 1 for (s, t), _ in picture.tree.leaves}
    for rule, (s, _), _ in picture.tree.nodes:
        if rule == "leaf":
            stack.append(((source[s] + source[last_word[s]]) / 2, 0.12))
            continue
        right, left = stack.pop(), stack.pop()
        x = (left[0] + right[0]) / 2
        y = max(left[1], right[1]) + _LEVEL
        line = {"color": _COLOURS[rule], "linewidth": 1}
        axes.plot([left[0], left[0], right[0], right[0]], [left[1], y, y, right[1]], **line)
        if rule == "inverted":
            axes.plot([left[0], right[0]], [y - 0.04] * 2, **line)
        stack.append((x, y))
    top = (stack[0][1] if stack else 0.1) + 0.1
    axes.set(xlim=(0, total), ylim=(-1.05, top))
    axes.axis("off")
    return total, top + 1.05
