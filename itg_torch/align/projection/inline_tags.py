"""Carrying a source's inline elements into its translation, whose own text never changes."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from itg_torch.align.projection.atom_links import Aligned
from itg_torch.align.projection.atoms import Atoms
from itg_torch.align.projection.candidates import Evidence, Span
from itg_torch.align.projection.choice import choose, options_for, parents_of
from itg_torch.formats.markup import Element, Marked

_ASIDES = "(（„‚"
_LINKED = 0.5
_ROUNDING = 1e-9


def _may_hold(outer: Element, inner: Element) -> bool:
    """Tell whether `inner` may be nested in `outer`, although it is not so in the source."""
    are_links = outer.opening.name == inner.opening.name and inner.opening.name in ("a", "xref")
    return not inner.is_block and not are_links


class _Placement:
    """Gives each element a span of the target's atoms, or None. No two spans cross."""

    def __init__(
        self, pair: Aligned, source: Marked, target: Marked, elements: list[Element]
    ) -> None:
        self.elements, self.parents = elements, parents_of([x.extent for x in elements])
        atoms = Atoms.of_text(source.plain.text, pair.source)
        self.atoms = Atoms.of_marked(target, pair.target)
        self.sources = [atoms.touching(element.start, element.end) for element in elements]
        self.evidence = Evidence(pair, atoms, self.atoms)
        self._own = _trimmed(target)
        self._options = [options_for(self.evidence, x, 0, self._spares_own) for x in self.sources]
        self.spans = choose(self._options, self.parents)
        self.ranks = list(range(len(elements)))  # of two with one span, the lower is outside
        for number, parent in enumerate(self.parents):
            if parent >= 0 and self.sources[number] == self.sources[parent]:
                self._try(number, self.spans[parent])
            elif self.spans[number] is not None:
                self._reach_over_sisters(number)
                self._take_in_brackets(number)
        for number in range(len(elements)):
            if self.spans[number] is None:
                self._share_words(number)

    def _spares_own(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Mask the spans that cross none of the elements which the target already has."""
        a, b = self.atoms.starts[starts, None], self.atoms.ends[stops - 1, None]
        s, t = self._own.T
        return ~(((s < a) & (a < t) & (t < b)) | ((a < s) & (s < b) & (b < t))).any(1)

    def _ancestors(self, number: int) -> Iterator[int]:
        while (number := self.parents[number]) >= 0:
            yield number

    def _try(self, number: int, span: Span | None, may_leave: bool = False) -> bool:
        """Move an element to a span, if that crosses nothing and nests only as markup may.

        It must stay within its ancestors, or if it `may_leave`, within those that are blocks.
        """
        if span is None or not self._spares_own(*np.array([span]).T)[0]:
            return False
        (u, v), element, ancestors = span, self.elements[number], set(self._ancestors(number))
        for other, (kin, place) in enumerate(zip(self.elements, self.spans, strict=True)):
            s, t = place or (0, 0)
            is_within, is_apart = s <= u and v <= t, t <= u or v <= s
            if other in ancestors:
                fits = is_within or (
                    may_leave and is_apart and not (kin.is_block or element.is_block)
                )
            elif other == number or is_apart:
                fits = True
            elif element.extent[0] < kin.extent[0] and kin.extent[1] <= element.extent[1]:
                fits = u <= s and t <= v
            elif is_within:
                fits = _may_hold(kin, element)
            else:
                fits = u <= s and t <= v and _may_hold(element, kin)
            if not fits:
                return False
        self.spans[number] = span
        return True

    def _reach_over_sisters(self, number: int) -> None:
        """Extend an element over a neighbour whose words have come between its own."""
        is_own = self.evidence.links.sums(*self.sources[number]).leaf > _LINKED
        for other, parent in enumerate(self.parents):
            sister, span = self.spans[other], self.spans[number]
            if parent != self.parents[number] or sister is None or span is None:
                continue
            (s, t), (u, v) = sister, span
            if s == v and is_own[t : t + 1].any():
                v = t + int(np.append(is_own[t:], False).argmin())
            elif t == u and is_own[max(s - 1, 0) : s].any():
                u = s - int(np.append(is_own[:s][::-1], False).argmin())
            if (u, v) != span:
                self._try(number, (u, v))

    def _take_in_brackets(self, number: int) -> None:
        """Take in the brackets with which the translator has set an element's words off."""
        source, target = self.evidence.source, self.evidence.target
        span, given = self.spans[number], self.sources[number]
        assert span is not None
        if target.is_enclosed(*span) and not (
            source.is_enclosed(*given) or source.encloses(*given)
        ):
            mark = self.atoms.words[span[0] - 1][0]
            if unicodedata.category(mark) == "Ps" and mark not in _ASIDES:
                self._try(number, (span[0] - 1, span[1] + 1))

    def _share_words(self, number: int) -> None:
        """Place an element that got no span, because another element took its linked words.

        It is nested in that element, as when two tagged words become one compound.
        """
        self.ranks[number] += len(self.elements)
        linked = np.flatnonzero(self.evidence.links.sums(*self.sources[number]).link).tolist()
        spans = [*self._options[number].spans.tolist(), *([j, j + 1] for j in linked)]
        for may_leave in False, True:
            for u, v in spans:
                if any(u <= j < v for j in linked) and self._try(number, (u, v), may_leave):
                    return


def _trimmed(marked: Marked) -> np.ndarray:
    """List the (start, end) of the elements that have text, without white space at its ends."""
    found = []
    for element in marked.elements:
        text = marked.plain.text[element.start : element.end]
        if text.strip():
            start = element.end - len(text.lstrip())
            found.append((start, start + len(text.strip())))
    return np.array(found, int).reshape(-1, 2)


class _Writing:
    """Finds where each tag goes in the target's spelling. An element with no span is left empty."""

    def __init__(self, placement: _Placement, source: Marked, target: Marked) -> None:
        self._placement, self._source, self._target = placement, source, target
        placed = {k: span for k, span in enumerate(placement.spans) if span is not None}
        order = sorted(placed, key=lambda k: (placed[k][0], -placed[k][1], placement.ranks[k]))
        self._spans = placed | {-1: (0, len(placement.atoms.words))}
        self._children: dict[int, list[int]] = defaultdict(list)
        for number, parent in zip(order, parents_of([placed[k] for k in order]), strict=True):
            self._children[order[parent] if parent >= 0 else -1].append(number)
        gaps: dict[int, np.ndarray] = {}
        for number, parent in enumerate(placement.parents):
            if number not in placed:
                if parent not in gaps:
                    gaps[parent] = self._gaps_in(parent)
                self._spans[number] = (self._gap(number, gaps[parent]),) * 2
                self._children[parent].append(number)

    def _gaps_in(self, parent: int) -> np.ndarray:
        """List the positions in an element that are in none of its children, nor in a word."""
        (u, v), wording = self._spans[parent], self._placement.evidence.target
        is_free = ~(wording.within_word | wording.within_compound)
        for start, stop in map(self._spans.__getitem__, self._children[parent]):
            is_free[start + 1 : stop] = False
        is_free[[u, v]] = True
        return u + np.flatnonzero(is_free[u : v + 1])

    def _hugs_next_word(self, number: int) -> bool:
        start = self._placement.elements[number].start
        return bool(self._source.plain.text[start : start + 1].strip())

    def _gap(self, number: int, gaps: np.ndarray) -> int:
        """Choose where an empty element goes, among the allowed `gaps`.

        The best gap has the translations of the source words before the element on its left, and
        those of the words after it on its right.
        """
        placement, evidence = self._placement, self._placement.evidence
        place, parent = placement.sources[number][0], placement.parents[number]
        start, stop = placement.sources[parent] if parent >= 0 else (0, evidence.shape[0])
        if not start < place < stop:
            return int(gaps[0 if place <= start else -1])
        earlier = 2 * np.sum(evidence.links.sums(0, place), 0) - np.sum(evidence.links.totals, 0)
        lead = np.append(0, np.cumsum(earlier))[gaps]
        return int(gaps[lead >= lead.max() - _ROUNDING][-1 if self._hugs_next_word(number) else 0])

    def _extent(self, number: int) -> Span:
        """Find the places of an element's two tags in the spelling."""
        atoms, plain, (u, v) = self._placement.atoms, self._target.plain, self._spans[number]
        if u == v:
            is_first = u == 0 and self._placement.elements[number].start == 0
            if is_first or not len(atoms.words):
                place = 0
            elif u == 0 or (u < len(atoms.words) and self._hugs_next_word(number)):
                place = plain.starts[atoms.starts[u]]
            else:
                place = plain.ends[atoms.ends[u - 1] - 1]
            return place, place
        a, b = atoms.characters((u, v))
        start, end = plain.starts[a], plain.ends[b - 1]
        for x, y in (element.extent for element in self._target.elements):
            if x < start < y <= end:
                start = x
            if start <= x < end < y:
                end = y
        return start, end

    def _steps(self, parent: int, end: int) -> Iterator[tuple[int, int, int]]:
        """Yield an element's children from the last, each with the places of its tags."""
        for child in sorted(self._children[parent], key=self._spans.__getitem__)[::-1]:
            start, stop = self._extent(child)
            yield child, min(start, end), min(stop, end)
            if start < stop:
                end = start

    def insertions(self) -> Iterator[tuple[int, str]]:
        """Yield each tag with its place, in order."""
        steps: list[tuple[int, int | None, int]] = [*self._steps(-1, len(self._target.spelling))]
        done = 0
        while steps:
            number, start, end = steps.pop()
            element = self._placement.elements[number]
            tag = element.closing if start is None else element.opening
            done = max(done, end if start is None else start)
            if tag is not None:
                yield done, tag.spelling
            if start is not None:
                steps += [(number, None, end), *self._steps(number, end)]


def project_tags(
    pair: Aligned, source: Marked, target: Marked, elements: Sequence[Element]
) -> tuple[str, list[bool]]:
    """Insert the given `elements` of the source into the target, unless it has them already.

    Elements that overlap in the source are parted.

    Returns:
        The new target, and whether each inserted element that has words found a counterpart.
    """
    lacking = target.lacking(elements)
    if not lacking:
        return target.spelling, []
    placement = _Placement(pair, source, target, lacking)
    spans = zip(placement.sources, placement.spans, strict=True)
    found = [span is not None for (start, stop), span in spans if start < stop]
    return target.with_tags(_Writing(placement, source, target).insertions()), found
