"""Finding the target span that translates a source span (annotation projection).

Yarowsky, Ngai and Wicentowski (2001) take the span from the first linked word to the last. Here a
span is scored, so one stray link does not stretch it, and the spans are chosen to nest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

Span = tuple[int, int]
_BLOCKED = -1e6
_ROUNDING = 1e-9


class ProjectionWeights(NamedTuple):
    """The terms of a span's score, chosen on the dev sets by `experiments/projection.py`."""

    link: float = 0.85  # of a chosen link; its posterior has the rest
    outside: float = 0.25  # the cost of a word's links out of the span, for 1 of those into it
    word: float = 0.1  # the cost of each word
    node: float = 0.1  # the gain at each end that the tree's constituent shares
    least: float = 0.07  # the weight of links into the span that its first and last word need


def link_matrix(links: Sequence[tuple[int, int]], shape: tuple[int, int]) -> coo_array:
    """Return a sparse matrix with a 1 for each link."""
    rows, columns = np.array(sorted(set(map(tuple, links))), np.int64).reshape(-1, 2).T
    return coo_array((np.ones(len(rows)), (rows, columns)), shape)


class Projector:
    """Finds target spans for the source spans of one pair, in memory linear in its links."""

    def __init__(
        self,
        posteriors: coo_array,
        links: Sequence[tuple[int, int]],
        leaves: Sequence[tuple[int, int]],
        weights: ProjectionWeights = ProjectionWeights(),  # noqa: B008 (it is immutable)
        guesses: bool = False,
    ) -> None:
        """Take (n, m) posteriors, the chosen links, and those of them that are the tree's `leaves`.

        If it `guesses`, any posterior will do for a span that has nothing better.
        """
        self.shape = posteriors.shape
        chosen = weights.link * link_matrix(links, self.shape)
        self._mass = csr_array((1 - weights.link) * posteriors.astype(np.float64) + chosen)
        self._whole = self._mass_from(0, self.shape[0])
        self._leaves = np.array(leaves, np.int64).reshape(-1, 2).T
        self._weights = weights
        self._guesses = guesses

    def _mass_from(self, start: int, stop: int) -> np.ndarray:
        """Sum, for each target word, the weights of its links to a run of source words."""
        mass = self._mass
        entries = slice(mass.indptr[start], mass.indptr[stop])
        return np.bincount(mass.indices[entries], mass.data[entries], self.shape[1])

    def _constituent(self, span: Span) -> Span | None:
        """Return the target span of the leaves in a source span, or None if another leaf lies
        within it.

        They then form a node, or a run of sisters, of the tree.
        """
        i, j = self._leaves
        inside = (span[0] <= i) & (i < span[1])
        if not inside.any():
            return None
        u, v = j[inside].min(), j[inside].max() + 1
        return None if ((u <= j) & (j < v) & ~inside).any() else (u, v)

    def best(self, span: Span, free: np.ndarray) -> tuple[float, Span | None]:
        """Return the score and the span of the best run of free target words.

        None means none is linked.
        """
        inside = self._mass_from(*span)
        is_linked = inside > self._weights.least
        if self._guesses and not is_linked[free].any():
            is_linked = inside > _ROUNDING
        if not is_linked[free].any():
            return 0.0, None
        gain = inside - self._weights.outside * (self._whole - inside) - self._weights.word
        totals = np.append(0, np.where(free, gain, _BLOCKED).cumsum())
        at_edge = np.where(is_linked, 0, _BLOCKED)
        opening, closing = at_edge - totals[:-1], at_edge + totals[1:]
        if constituent := self._constituent(span):
            opening[: constituent[0] + 1] += self._weights.node
            closing[constituent[1] - 1 :] += self._weights.node
        scores = closing + np.maximum.accumulate(opening)
        last = int(scores.argmax())
        return float(scores[last]), (int(opening[: last + 1].argmax()), last + 1)

    def gap(self, place: int, allowed: np.ndarray, latest: bool) -> int:
        """Choose the allowed target position that best separates what a source position
        separates.
        """
        lead = np.append(0, (2 * self._mass_from(0, place) - self._whole).cumsum())
        lead = np.where(allowed, lead, _BLOCKED)
        return int(np.flatnonzero(lead >= lead.max() - _ROUNDING)[-1 if latest else 0])

    def nested(self, spans: Sequence[Span], parents: Sequence[int]) -> list[Span | None]:
        """Project spans so that each lies within its parent's and apart from its siblings', surest
        first.

        A parent comes before its children, and -1 is the whole sentence.
        """
        n, m = self.shape
        found: dict[int, Span | None] = {-1: (0, m) if m else None}
        children: dict[int, list[int]] = {}
        for child, parent in enumerate(parents):
            children.setdefault(parent, []).append(child)
        for parent in sorted(children):
            free = np.zeros(m, bool)
            free[slice(*found[parent] or (0, 0))] = True
            whole = spans[parent] if parent >= 0 else (0, n)
            scores = {child: self.best(spans[child], free)[0] for child in children[parent]}
            for child in sorted(scores, key=lambda k: (spans[k] != whole, -scores[k])):
                is_all = spans[child] == whole and whole[0] < whole[1] and free.any()
                found[child] = found[parent] if is_all else self.best(spans[child], free)[1]
                free[slice(*found[child] or (0, 0))] = False
        return [found[child] for child in range(len(spans))]


def parents_of(spans: Sequence[Span]) -> list[int]:
    """Find the latest earlier span that holds each span, or -1.

    They are sorted by start, longer first.
    """
    parents = []
    open_: list[int] = []
    for number, (_, stop) in enumerate(spans):
        while open_ and spans[open_[-1]][1] < stop:
            open_.pop()
        parents.append(open_[-1] if open_ else -1)
        open_.append(number)
    return parents
