"""Carrying spans, labels and inline tags from a source to its translation."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from operator import index
from typing import Any, Protocol

import numpy as np
from scipy.sparse import coo_array

from itg_torch.align.projection.spans import Projector, Span, link_matrix, parents_of
from itg_torch.chart.core.tree import Tree
from itg_torch.corpus.tokens import offsets_in
from itg_torch.formats.annotations import Element, labelled_spans, labels_of, without_tags
from itg_torch.runtime.errors import InputError, counted, quote


class Aligned(Protocol):
    """What projection reads of an `Alignment`."""

    @property
    def source(self) -> list[str]: ...
    @property
    def target(self) -> list[str]: ...
    @property
    def links(self) -> list[tuple[int, int]]: ...
    @property
    def _cells(self) -> tuple[np.ndarray, np.ndarray] | None: ...
    @property
    def tree(self) -> Tree: ...


def projector_of(pair: Aligned, guesses: bool = False) -> Projector:
    """Prepare to project through a pair.

    Links from elsewhere have no posteriors, and are certain.
    """
    leaves = pair.tree.links if pair.links else []
    shape = len(pair.source), len(pair.target)
    if pair._cells is not None and pair._cells[1].any():
        posteriors = coo_array((pair._cells[1], np.divmod(pair._cells[0], shape[1])), shape)
    else:
        posteriors = link_matrix(pair.links, shape)
    return Projector(posteriors, pair.links, leaves, guesses=guesses)


def _checked(span: Any, length: int) -> Span:
    try:
        start, stop = index(span[0]), index(span[1])
        if not isinstance(span, Sequence | np.ndarray) or not 0 <= start < stop <= length:
            raise ValueError
    except (TypeError, ValueError, LookupError):
        raise InputError(
            f"{quote(str(span))} is no span of the source's {counted(length, 'token')}. Give its"
            " first token, counted from 0, and the one after its last."
        ) from None
    return start, stop


def project_spans(pair: Aligned, given: Sequence[Any]) -> list[Any]:
    """Project spans. Those that hold each other still do, and all others lie apart."""
    spans = [_checked(span, len(pair.source)) for span in given]
    if not spans:
        return []
    distinct = sorted(set(spans), key=lambda span: (span[0], -span[1]))
    found = dict(
        zip(distinct, projector_of(pair).nested(distinct, parents_of(distinct)), strict=True)
    )
    targets = map(found.__getitem__, spans)
    return [target and (*target, *span[2:]) for target, span in zip(targets, given, strict=True)]


def project_labels(pair: Aligned, labels: Sequence[str]) -> list[str]:
    if len(labels) != len(pair.source):
        raise InputError(
            f"there are {counted(len(labels), 'label')} for {counted(len(pair.source), 'token')}."
            " Give one for each token of the source, as it is after any tokenising."
        )
    found = project_spans(pair, labelled_spans(labels))
    return labels_of(filter(None, found), len(pair.target), labels)


def _token_spans(plain: str, elements: list[Element], tokens: list[str]) -> list[Span]:
    """Find the tokens that each element touches.

    One with no text gets an empty span before a token.
    """
    letters = "".join(plain.split())
    if letters != "".join("".join(tokens).split()):
        raise InputError("without its tags, this is not the source. Add only tags to the source.")
    ends = np.cumsum([len("".join(token.split())) for token in tokens]).tolist()
    starts = [0, *ends[:-1]][: len(ends)]
    before = np.cumsum([0, *(not character.isspace() for character in plain)]).tolist()
    spans = []
    for element in elements:
        start, end = before[element.start], before[element.end]
        first = bisect_right(ends, start)
        spans.append((first, bisect_left(starts, end) if start < end else first))
    return spans


def _places(pair: Aligned, spans: list[Span], parents: list[int], hugs: list[bool]) -> list[Span]:
    """Find each element's target span.

    One with no counterpart gets an empty span between its siblings.
    """
    projector = projector_of(pair, guesses=True)
    found = projector.nested(spans, parents)
    n, m = projector.shape
    places: list[Span] = []
    for child, parent in enumerate(parents):
        place = found[child]
        if place is None:
            (s, t), (u, v) = (spans[parent], places[parent]) if parent >= 0 else ((0, n), (0, m))
            allowed = np.zeros(m + 1, bool)
            allowed[u : v + 1] = True
            for sister, other in zip(found, parents, strict=True):
                if sister and other == parent:
                    allowed[sister[0] + 1 : sister[1]] = False
            start = spans[child][0]
            gap = (
                u if start <= s else v if start >= t else projector.gap(start, allowed, hugs[child])
            )
            place = gap, gap
        places.append(place)
    return places


def project_tags(pair: Aligned, tagged: str, target: str) -> str:
    """Return the target's text with every tag put in.

    Elements that overlap in the source are parted.
    """
    plain, elements = without_tags(tagged)
    spans = _token_spans(plain, elements, pair.source)
    if not elements:
        return target
    parents = parents_of([(element.first, element.last) for element in elements])
    hugs = [not plain[e.start : e.start + 1].isspace() and e.start < len(plain) for e in elements]
    places = _places(pair, spans, parents, hugs)
    offsets = offsets_in(target, pair.target)
    starts = [start for start, _ in offsets] + [len(target)]
    ends = [0] + [end for _, end in offsets]
    children: dict[int, list[int]] = {}
    for child in sorted(range(len(elements)), key=places.__getitem__):
        children.setdefault(parents[child], []).append(child)

    parts = []
    done = 0
    # Each step is an element to open, or with its tag to close. A limit keeps it within its parent.
    steps: list[tuple[int, int, bool]] = [(k, len(target), False) for k in children[-1][::-1]]
    while steps:
        number, limit, closes = steps.pop()
        u, v = places[number]
        start = starts[u] if u < v or hugs[number] else ends[u]
        place = max(done, limit if closes else min(start, limit))
        parts += [
            target[done:place],
            elements[number].closing if closes else elements[number].opening,
        ]
        done = place
        if not closes:
            end = ends[v] if u < v else place
            steps.append((number, end, True))
            steps += [(k, end, False) for k in children.get(number, [])[::-1]]
    return "".join([*parts, target[done:]])
