"""A sentence with inline markup, as its plain text and its elements.

A file *spells* a sentence with tags, and maybe with escapes. Each plain character remembers where
it is spelt, so that more tags can be put in while all else stays as it was.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple
from xml.sax.saxutils import unescape

from itg_torch.formats.tags import BLOCKS, Role, Tag, closers, code_pairs, tags_in

_VOID = frozenset("area br col embed hr img input link meta source track wbr".split())  # of HTML


class Characters(NamedTuple):
    """Some text, and where each of its characters is spelt."""

    text: str
    starts: Sequence[int]
    ends: Sequence[int]

    @classmethod
    def literal(cls, text: str, start: int) -> "Characters":
        """Take text that is spelt as it reads."""
        return cls(text, range(start, start + len(text)), range(start + 1, start + len(text) + 1))

    @classmethod
    def escaped(cls, text: str, start: int, end: int) -> "Characters":
        """Take text that is spelt by one escape, which no tag may cut."""
        return cls(text, [start] * len(text), [end] * len(text))

    @classmethod
    def joined(cls, parts: Sequence["Characters"]) -> "Characters":
        if len(parts) == 1:
            return parts[0]
        starts: list[int] = []
        ends: list[int] = []
        for part in parts:
            starts += part.starts
            ends += part.ends
        return cls("".join(part.text for part in parts), starts, ends)

    def cut(self, start: int, stop: int | None = None) -> "Characters":
        return Characters(self.text[start:stop], self.starts[start:stop], self.ends[start:stop])


class Element(NamedTuple):
    """Two tags and the text between them, or one tag that stands alone."""

    opening: Tag
    closing: Tag | None
    start: int  # in the plain text
    end: int

    @property
    def extent(self) -> tuple[int, int]:
        """Where it is spelt, with its tags."""
        return self.opening.start, (self.closing or self.opening).end

    @property
    def is_block(self) -> bool:
        return self.opening.name in BLOCKS


class Marked(NamedTuple):
    """A sentence with its markup."""

    spelling: str
    plain: Characters
    elements: list[Element]  # in the order in which they open
    cdata: Sequence[range] = ()  # the places in XML's CDATA sections, where nothing is escaped

    def lacking(self, wanted: Iterable[Element]) -> list[Element]:
        """List those of another sentence's elements that this one does not have.

        Elements are matched by their ids or their whole tags, and what remains by name alone, since
        a translator may have changed an address.
        """

        def by_identity(tag: Tag) -> tuple[str, str]:
            attributes = tag.attributes
            return tag.name, attributes.get("x") or attributes.get("id") or tag.spelling

        def without(
            elements: list[Element], others: list[Element], key: Callable[[Tag], object]
        ) -> list[Element]:
            left = Counter(key(other.opening) for other in others)
            kept = []
            for element in elements:
                left[key(element.opening)] -= 1
                if left[key(element.opening)] < 0:
                    kept.append(element)
            return kept

        theirs = list(wanted)
        spare = without(self.elements, theirs, by_identity)
        return without(without(theirs, self.elements, by_identity), spare, lambda tag: tag.name)

    def with_tags(self, insertions: Iterable[tuple[int, str]]) -> str:
        """Spell the sentence with more tags, each given with its place, in order."""
        parts, done = [], 0
        for place, tag in insertions:
            if any(place in section for section in self.cdata):
                is_text = "<" not in tag and "]]" not in tag
                tag = unescape(tag) if is_text else f"]]>{tag}<![CDATA["
            parts += [self.spelling[done:place], tag]
            done = place
        return "".join([*parts, self.spelling[done:]])


Piece = Characters | Tag


def _pairs(tags: list[Tag]) -> dict[int, int]:
    return closers(tags) | code_pairs(tags)


def assembled(spelling: str, pieces: Iterable[Piece], cdata: Sequence[range] = ()) -> Marked:
    """Join a sentence's stretches of text, and pair its tags. A tag may stay unpaired."""
    parts: list[Characters] = []
    tags: list[Tag] = []
    places: list[int] = []  # of the tags, in the plain text
    size = 0
    for piece in pieces:
        if isinstance(piece, Tag):
            tags.append(piece)
            places.append(size)
            piece = Characters.escaped(" " * piece.parts_words, piece.end, piece.end)
        parts.append(piece)
        size += len(piece.text)
    closer = _pairs(tags)
    closing = set(closer.values())
    elements = [
        Element(tag, tags[closer[k]] if k in closer else None, places[k], places[closer.get(k, k)])
        for k, tag in enumerate(tags)
        if k not in closing
    ]
    return Marked(spelling, Characters.joined(parts), elements, cdata)


def marked_line(line: str) -> Marked:
    """Read a sentence in which all that looks like a tag is one."""
    whole = Characters.literal(line, 0)
    pieces: list[Piece] = []
    done = 0
    for tag in tags_in(line):
        pieces += [whole.cut(done, tag.start), tag]
        done = tag.end
    return assembled(line, [*pieces, whole.cut(done)])


def with_html(pieces: Sequence[Piece], escape: Callable[[str], str]) -> list[Piece]:
    """Find the HTML that a document holds as text. Its tags are spelt with the document's `escape`.

    A tag that lacks the partner which it needs stays text, as in "usage: cp <file>".
    """
    found = [
        (number, tag)
        for number, piece in enumerate(pieces)
        if isinstance(piece, Characters)
        for tag in tags_in(piece.text)
    ]
    closer = closers([tag for _, tag in found])
    paired = {*closer, *closer.values()}
    by_piece: dict[int, list[Tag]] = {}
    for k, (number, tag) in enumerate(found):
        if k in paired or tag.role is Role.ALONE or tag.name in _VOID | {"p", "li"}:
            by_piece.setdefault(number, []).append(tag)
    split: list[Piece] = []
    for number, piece in enumerate(pieces):
        if isinstance(piece, Characters):
            done = 0
            for tag in by_piece.get(number, ()):
                start, end = piece.starts[tag.start], piece.ends[tag.end - 1]
                split.append(piece.cut(done, tag.start))
                split.append(tag._replace(start=start, end=end, spelling=escape(tag.spelling)))
                done = tag.end
            piece = piece.cut(done)
        split.append(piece)
    return split
