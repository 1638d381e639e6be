"""Translation memories and localisation files: TMX, and XLIFF 1.2 and 2.

They are streamed through Expat, which checks them and finds the bytes of each source and target.
No entity is declared or resolved, and nothing is fetched.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import NamedTuple
from xml.parsers import expat

from itg_torch.formats.columns import Columns, UnclearError
from itg_torch.formats.inline_xml import FORBIDDEN, text_of
from itg_torch.formats.records import MAX_DEPTH
from itg_torch.formats.segments import Segment
from itg_torch.formats.tables import MAX_RECORD
from itg_torch.formats.tags import is_break, tags_in
from itg_torch.formats.unit_languages import LanguageChoice
from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike

_OPENING = re.compile(
    r"\s*(?!.{0,200} \|\|\| )<(?:\?xml\s|!DOCTYPE\s|(?:\w+:)?(?:tmx|xliff)[\s>]|!--(?!.*\t))"
)
_UNITS = ("tu", "trans-unit", "segment")
_SIDES = ("source", "seg-source", "target")
_TAG = re.compile(rb"""(?:[^"'>]++|"[^"]*+"|'[^']*+')*+>""")
_SUSPECT = re.compile(
    rb"[\x01-\x08\x0b\x0c\x0e-\x1f]|\xef\xbf[\xbe\xbf]|&#(?:x([0-9a-fA-F]{1,8})|([0-9]{1,8}));"
)
_UNFINISHED_REFERENCE = re.compile(r"&#?\w{0,9}\Z")
_NOWHERE = range(0)


def is_xml(start: str) -> bool:
    return bool(_OPENING.match(start))


def _allowed(match: re.Match[bytes]) -> bytes:
    """Replace a character that XML forbids by white space of as many bytes."""
    if not match[0].startswith(b"&"):
        return b" " * len(match[0])
    number = int(match[1], 16) if match[1] else int(match[2])
    is_forbidden = number < 0x110000 and FORBIDDEN.match(chr(number))
    return b"&#%s;" % b"9".zfill(len(match[0]) - 3) if is_forbidden else match[0]


@dataclass
class _Content:
    """The place of an element's content in the document's bytes."""

    depth: int
    tag: int  # where its first tag starts
    name: str | None  # a segment's `mid`, or the `id` of original data
    place: range = _NOWHERE
    end: int = 0  # of its last tag
    segments: list["_Content"] = field(default_factory=list)


class _Unit(NamedTuple):
    line: int
    start: int
    depth: int
    declared: str | None  # the source's language, in TMX
    sides: dict[str, _Content]  # by language in TMX, and by element in XLIFF
    languages: tuple[str, ...]  # in XLIFF
    breaks: set[str]


class _Reader:
    """Collects `units` from the text that it is fed, and holds the bytes until they are taken."""

    def __init__(self, path: PathLike) -> None:
        self.units: list[_Unit] = []
        self.settled = 0  # no later unit starts before this byte
        self._path = path
        self._held = bytearray()
        self._first = 0  # the place of the first byte that is held
        self._root = ""
        self._languages = ["", ""]  # that the file declares for the source and the target
        self._language = ""  # of the open `tuv`
        self._breaks: set[str] = set()
        self._names: list[str] = []  # of the open elements
        self._unit: _Unit | None = None
        self._contents: list[_Content] = []  # the open ones: a side, and maybe a segment of it
        self._size = 0  # fed since the unit began, or outside one since the last event
        parser = self._parser = expat.ParserCreate("utf-8")
        parser.specified_attributes = True
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._text_between_units
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self._entity
        if hasattr(parser, "SetReparseDeferralEnabled"):  # or a pipe's unit might wait
            parser.SetReparseDeferralEnabled(False)

    def feed(self, text: str | None) -> None:
        """Parse more of the document. None is its end."""
        data = (text or "").encode(errors="replace")
        self._held += data
        try:
            self._parser.Parse(_SUSPECT.sub(_allowed, data), text is None)
        except expat.ExpatError as error:
            cause = f"{expat.ErrorString(error.code)}, at character {error.offset + 1}"
            message = f"this is not well-formed XML ({cause}). Correct it, or export it again."
            raise at_line(self._path, error.lineno, message) from None
        if self._size > MAX_RECORD:
            raise self._error(f"a unit or a tag has over {MAX_RECORD:,} characters. Split it.")
        self._size += len(text or "")
        if text is None:
            self.settled = self._first + len(self._held)

    def spelling(self, start: int, stop: int) -> str:
        return self._held[start - self._first : stop - self._first].decode() if start < stop else ""

    def forget(self) -> None:
        """Let go of the units that have been collected, and of the bytes that are settled."""
        self.units.clear()
        del self._held[: self.settled - self._first]
        self._first = self.settled

    def _error(self, message: str) -> InputError:
        return at_line(self._path, self._parser.CurrentLineNumber, message)

    def _entity(self, name: str, *_: object) -> None:
        raise self._error(f"the entity {quote(name)} is not resolved. Write its text in its place.")

    def _here(self) -> int:
        """Return the place of the current event. On Windows, Expat counts in 32 bits."""
        return self._first + (self._parser.CurrentByteIndex - self._first) % (1 << 32)

    def _end_of_tag(self, start: int) -> int:
        tag = _TAG.match(self._held, start - self._first)
        assert tag is not None
        return self._first + tag.end()

    def _text_between_units(self, _: str) -> None:
        if not self._contents:
            self._size, self.settled = 0, self._here()

    def _open(self, name: str | None) -> _Content:
        self._contents.append(_Content(len(self._names), self._here(), name))
        return self._contents[-1]

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        self._names.append(name)
        if len(self._names) > MAX_DEPTH:
            raise self._error(f"elements are nested over {MAX_DEPTH} deep. Flatten them.")
        if self._contents:
            if name == "mrk" and attributes.get("mtype") == "seg" and len(self._contents) == 1:
                self._contents[0].segments.append(self._open(attributes.get("mid")))
        elif self._unit is None:
            self._between_units(name, attributes)
        elif name == "tuv":
            self._language = attributes.get("xml:lang") or attributes.get("lang", "")
        elif name == "seg":
            self._unit.sides.setdefault(self._language, self._open(None))
        elif name in _SIDES and len(self._names) == self._unit.depth + 1:
            self._unit.sides.setdefault(name, self._open(None))

    def _between_units(self, name: str, attributes: dict[str, str]) -> None:
        self._size, self.settled = 0, self._here()
        self._root = self._root or name
        if self._root not in ("tmx", "xliff"):
            raise self._error(f"this XML is {quote(name)}. Give TMX or XLIFF.")
        if name in ("header", "xliff", "file"):
            keys = ("srclang", "srcLang", "source-language"), ("trgLang", "target-language")
            for side, names in enumerate(keys):
                given = (attributes[key] for key in names if key in attributes)
                self._languages[side] = next(given, self._languages[side])
        elif name == "unit":
            self._breaks = set()
        elif self._names[-3:] == ["unit", "originalData", "data"]:
            self._open(attributes.get("id"))
        elif name in _UNITS:
            given_names = attributes.get("srclang", ""), self._languages[0]
            declared = next((x for x in given_names if x.strip("*").lower() not in ("", "all")), "")
            self._unit = _Unit(
                self._parser.CurrentLineNumber,
                self.settled,
                len(self._names),
                declared if self._root == "tmx" else None,
                {},
                () if self._root == "tmx" else tuple(self._languages),
                self._breaks,
            )
            self._parser.CharacterDataHandler = None

    def _end(self, _: str) -> None:
        depth = len(self._names)
        self._names.pop()
        if self._contents and self._contents[-1].depth == depth:
            content = self._contents.pop()
            start = content.end = self._end_of_tag(content.tag)
            content.place = range(start, start)
            if self._held[start - self._first - 2] != ord("/"):
                content.place = range(start, self._here())
                content.end = self._end_of_tag(content.place.stop)
            if self._unit is None and content.name is not None:
                data = self.spelling(start, content.place.stop)
                if is_break(text_of(data)):
                    self._breaks.add(content.name)
        elif self._unit is not None and self._unit.depth == depth:
            self.units.append(self._unit)
            self._unit, self._size, self.settled = None, 0, self._here()
            self._parser.CharacterDataHandler = self._text_between_units


def _counterparts(sources: list[_Content], targets: list[_Content]) -> list[range] | None:
    """Find each source segment's target, by `mid` or else by order. None means they do not fit."""
    by_name = {target.name: target.place for target in targets}
    names = {source.name for source in sources}
    if None not in names and len(names) == len(sources) and len(by_name) == len(targets):
        fits = by_name.keys() <= names
        if fits or None not in by_name:
            return [by_name.get(source.name, _NOWHERE) for source in sources] if fits else None
    return [target.place for target in targets] if len(targets) == len(sources) else None


def _gaps(side: _Content) -> list[tuple[int, int]]:
    """List the places round a side's segments."""
    edges = chain.from_iterable((segment.tag, segment.end) for segment in side.segments)
    return list(pairwise([side.place.start, *edges, side.place.stop]))[::2]


def _tags_round_segments(reader: _Reader, unit: _Unit) -> list[tuple[range, str]]:
    """List the edits that give a target the tags which stand outside its source's segments."""
    source, target = unit.sides.get("seg-source"), unit.sides.get("target")
    if source is None or target is None or not source.segments:
        return []
    if [x.name for x in source.segments] != [x.name for x in target.segments]:
        return []
    wanted, present = ([reader.spelling(*gap) for gap in _gaps(x)] for x in (source, target))
    is_translated = any(segment.place for segment in target.segments)
    if not is_translated or any("<" in gap for gap in present) or "<![" in "".join(wanted):
        return []
    edits = []
    for place, own, other in zip(_gaps(target), present, wanted, strict=True):
        if tags := "".join(tag.spelling for tag in tags_in(other, True)):
            edits.append((range(*place), other if text_of(other) == own else tags + own))
    return edits


def _rows(reader: _Reader, unit: _Unit) -> list[list[range]]:
    """List the places of a unit's texts: a row for each segment, and a column for each language.

    A unit whose target is not segmented like its source is taken whole.
    """
    if unit.declared is not None:
        return [[side.place for side in unit.sides.values()]]
    empty = _Content(0, 0, None)
    source, target = (unit.sides.get(name, empty) for name in ("source", "target"))
    sources = unit.sides.get("seg-source", empty).segments
    targets = _counterparts(sources, target.segments) if target.segments else None
    if not target.segments and not reader.spelling(target.place.start, target.place.stop).strip():
        targets = [_NOWHERE] * len(sources)
    if not sources or targets is None:
        return [[source.place, target.place]]
    return [[segment.place, place] for segment, place in zip(sources, targets, strict=True)]


def _whole_references(pieces: Iterable[str]) -> Iterator[str]:
    """Cut text anew, so that no piece ends within a character reference."""
    rest = ""
    for piece in pieces:
        piece = rest + piece
        unfinished = _UNFINISHED_REFERENCE.search(piece, max(len(piece) - 12, 0))
        rest = unfinished[0] if unfinished else ""
        yield piece.removesuffix(rest)
    yield rest


def xml_segments(
    pieces: Iterable[str], path: PathLike, columns: Columns | None, in_place: bool = False
) -> Iterator[Segment]:
    """Yield a segment for each translation unit, or for each of the unit's own segments."""
    reader, choose = _Reader(path), LanguageChoice(columns)
    passed, done, size = [], 0, 0  # the text since the last target, where it ends, and its bytes
    for piece in chain(_whole_references(pieces), [None]):
        reader.feed(piece)
        for unit in reader.units:
            try:
                sides = choose(unit.languages or tuple(unit.sides), unit.declared)
            except UnclearError as error:
                raise at_line(path, unit.line, str(error)) from None
            rows = _rows(reader, unit)
            pairs = [[_NOWHERE if k is None else row[k] for k in sides] for row in rows]
            if not in_place:
                for pair in pairs:
                    source, target = (reader.spelling(x.start, x.stop) for x in pair)
                    yield Segment(unit.line, source, target, "", unit.breaks)
                continue
            edits: list[tuple[range, range | str]] = [(y, x) for x, y in pairs if x and y]
            edits += _tags_round_segments(reader, unit) if sides == [0, 1] else []
            for place, given in sorted(edits, key=lambda edit: edit[0].start):
                passed.append(reader.spelling(done, place.start))
                done = place.stop
                if isinstance(given, str):
                    passed.append(given)
                    continue
                source, target = (reader.spelling(x.start, x.stop) for x in (given, place))
                yield Segment(unit.line, source, target, "".join(passed), unit.breaks)
                passed, size = [], 0
        if in_place:
            passed.append(reader.spelling(done, reader.settled))
            done, size = reader.settled, size + reader.settled - done
            if piece is None or size > MAX_RECORD:
                yield Segment(0, "", "", "".join(passed))
                passed, size = [], 0
        reader.forget()
    try:
        choose.check_found()
    except UnclearError as error:
        raise InputError(f"{name_of(path)}: {error}") from None
