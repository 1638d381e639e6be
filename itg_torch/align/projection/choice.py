"""Choosing all of a sentence's target spans together, so that they nest as the source's do.

Each source span has a distribution over its candidates. The choice maximises the sum of their
log-probabilities, less a cost for each span that goes without. Where the favourites clash, that is
a small integer program: at each target word, a span's children cover it at most once, and only if
the span itself does.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from itg_torch.align.projection.candidates import Evidence, Span
from itg_torch.runtime.arrays import runs

Allowed = Callable[[np.ndarray, np.ndarray], np.ndarray]  # masks spans, given starts and stops
_KEPT = 12  # candidates of a span, besides as many single words
_GOING_WITHOUT = 8.0  # nats
_MAX_NODES = 200  # of branch and bound, after which the best choice so far stands


class Options(NamedTuple):
    """A source span's best target spans, the likeliest first."""

    spans: np.ndarray  # (options, 2)
    log_probabilities: np.ndarray


def options_for(
    evidence: Evidence, span: Span, least: float, allowed: Allowed | None = None
) -> Options:
    """Rank a source span's candidates, keeping those whose support is at least `least`."""
    n, m = evidence.shape
    if span[0] == span[1] or not m:
        return Options(np.empty((0, 2), int), np.empty(0))
    if span == (0, n):
        return Options(np.array([[0, m]]), np.zeros(1))
    starts, stops, scores, support = evidence.candidates(span)
    is_kept = support >= least
    if allowed is not None:
        is_kept &= allowed(starts, stops)
    order = np.flatnonzero(is_kept)[np.argsort(-scores[is_kept], kind="stable")]
    rest = order[_KEPT:]
    order = np.append(order[:_KEPT], rest[stops[rest] - starts[rest] == 1][:_KEPT])
    spans = np.column_stack([starts[order], stops[order]])
    return Options(spans, scores[order] - np.logaddexp.reduce(scores))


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


def _nest(spans: np.ndarray, owners: np.ndarray, parents: Sequence[int]) -> bool:
    """Tell whether some source spans' target spans each lie directly within their parents'."""
    order = np.lexsort((-spans[:, 1], spans[:, 0]))
    ordered, owner = spans[order].tolist(), [*owners[order].tolist(), -1]
    ends: dict[int, int] = {}  # of each parent's latest child
    for number, (parent, (start, stop)) in enumerate(
        zip(parents_of(ordered), ordered, strict=True)
    ):
        if owner[parent] != parents[owner[number]] or start < ends.get(parent, 0):
            return False
        ends[parent] = stop
    return True


def _constraints(
    spans: np.ndarray, owners: np.ndarray, parents: np.ndarray
) -> tuple[csr_array, np.ndarray]:
    """Build the integer program's constraints A x <= b, where x marks the chosen options.

    They allow each source span one option at most, within its parent's and apart from its sisters'.
    """
    edges = np.unique(spans)
    place, option = runs(*np.searchsorted(edges, spans.T))
    owner = owners[option]
    has_children = np.isin(owner, parents)
    # A row is a parent and a stretch between two edges, or else a source span alone.
    keys = [(parents[owner] + 1) * len(edges) + place, (owner + 1) * len(edges) + place]
    keys = [keys[0], keys[1][has_children], -1 - owners]
    columns = np.concatenate([option, option[has_children], np.arange(len(owners))])
    signs = np.repeat([1.0, -1.0, 1.0], list(map(len, keys)))
    distinct, rows = np.unique(np.concatenate(keys), return_inverse=True)
    return csr_array((signs, (rows, columns))), (distinct < len(edges)).astype(float)


def choose(options: Sequence[Options], parents: Sequence[int]) -> list[Span | None]:
    """Choose an option or none for each span, within its parent's and apart from its sisters'."""
    owners = np.repeat(np.arange(len(options)), [len(x.spans) for x in options])
    if not len(owners):
        return [None] * len(options)
    spans = np.concatenate([x.spans for x in options])
    is_chosen = np.diff(owners, prepend=-1) > 0
    if not _nest(spans[is_chosen], owners[is_chosen], parents):
        from scipy.optimize import LinearConstraint, milp

        matrix, bounds = _constraints(spans, owners, np.array(parents))
        gains = np.concatenate([x.log_probabilities for x in options]) + _GOING_WITHOUT
        gains[is_chosen] = gains[is_chosen].clip(0.1)  # a favourite is never worse than nothing
        best = milp(
            -gains,
            integrality=np.ones(len(gains)),
            bounds=(0, 1),
            constraints=LinearConstraint(matrix, ub=bounds),
            options={"node_limit": _MAX_NODES, "mip_rel_gap": 0},
        )
        is_chosen = np.zeros_like(is_chosen) if best.x is None else best.x > 0.5
    chosen = dict(zip(owners[is_chosen].tolist(), spans[is_chosen].tolist(), strict=True))
    return [(chosen[k][0], chosen[k][1]) if k in chosen else None for k in range(len(options))]
