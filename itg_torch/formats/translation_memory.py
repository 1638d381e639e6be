"""Translation memories and localisation files: TMX, and XLIFF 1.2 and 2.

They are streamed through Expat. No entity is declared or resolved, and nothing is fetched.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple
from xml.parsers import expat

from itg_torch.formats import columns as naming
from itg_torch.formats.columns import Columns, UnclearError
from itg_torch.formats.records import MAX_DEPTH
from itg_torch.formats.tables import MAX_RECORD
from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike

_OPENING = re.compile(
    r"\s*(?!.{0,200} \|\|\| )<(?:\?xml\s|!DOCTYPE\s|(?:\w+:)?(?:tmx|xliff)[\s>]|!--(?!.*\t))"
)
_UNITS = ("tu", "trans-unit", "segment")
_SIDES = ("source", "target")
_CODES = ("bpt", "ept", "ph", "it", "ut", "x", "bx", "ex", "sc", "ec")  # their content is no text
_BREAK = re.compile(r"<br\b|\\(?:[nt]|line|tab|par)\b|^(?:x-|xlf:)?(?:lb|br|tab)$", re.IGNORECASE)
_SPACES = re.compile(r"(?<![ \t])[ \t]*+[\r\n][ \t\r\n]*+")


class _Unit(NamedTuple):
    line: int
    languages: tuple[str, ...]
    texts: tuple[str, ...]


def is_xml(start: str) -> bool:
    return bool(_OPENING.match(start))


class _Reader:
    """Collects `units` from the text that it is fed."""

    def __init__(self, path: PathLike) -> None:
        self.units: list[_Unit] = []
        self.root = ""
        self.languages = ["", ""]  # that the file declares for the source and the target
        self._path = path
        self._open: list[str] = []
        self._unit: tuple[int, int] | None = None  # the depth and the line of the open one
        self._texts: dict[str, dict[str | None, list[str]]] = {}  # by side and by segment
        self._side: tuple[int, str] | None = None  # the depth and the name of the open one
        self._segment: tuple[int, str | None] = 0, None  # likewise, within an XLIFF 1.2 unit
        self._language = ""
        self._size = 0  # fed since the unit began, or outside one since the last event
        parser = self._parser = expat.ParserCreate("utf-8")
        parser.buffer_text = True
        parser.specified_attributes = True
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._text
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self._entity
        if hasattr(parser, "SetReparseDeferralEnabled"):  # or a pipe's unit might wait
            parser.SetReparseDeferralEnabled(False)

    def _error(self, message: str) -> InputError:
        return at_line(self._path, self._parser.CurrentLineNumber, message)

    def feed(self, text: str | None) -> None:
        """None is the end."""
        try:
            self._parser.Parse(text or "", text is None)
        except expat.ExpatError as error:
            cause = f"{expat.ErrorString(error.code)}, at character {error.offset + 1}"
            message = f"this is not well-formed XML ({cause}). Correct it, or export it again."
            raise at_line(self._path, error.lineno, message) from None
        if self._size > MAX_RECORD:
            raise self._error(f"a unit or a tag has over {MAX_RECORD:,} characters. Split it.")
        self._size += len(text or "")

    def _entity(self, name: str, *_: object) -> None:
        raise self._error(f"the entity {quote(name)} is not resolved. Write its text in its place.")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        self._open.append(name)
        depth = len(self._open)
        if depth > MAX_DEPTH:
            raise self._error(f"elements are nested over {MAX_DEPTH} deep. Flatten them.")
        if self._side is not None:
            self._inline(name, attributes)
        elif self._unit is None:
            self._outer(name, attributes)
        elif name == "tuv":
            self._language = attributes.get("xml:lang") or attributes.get("lang", "")
        elif name == "seg" or (name in (*_SIDES, "seg-source") and depth == self._unit[0] + 1):
            side = self._language if name == "seg" else name
            if side not in self._texts:
                self._texts[side] = defaultdict(list)
                self._side = depth, side

    def _outer(self, name: str, attributes: dict[str, str]) -> None:
        self._size = 0
        self.root = self.root or name
        if self.root not in ("tmx", "xliff"):
            raise self._error(f"this XML is {quote(name)}. Give TMX or XLIFF.")
        if name in _UNITS:
            self._unit = len(self._open), self._parser.CurrentLineNumber
            self._texts = {}
        for side, keys in enumerate(("srclang srcLang source-language", "trgLang target-language")):
            for key in keys.split():
                if key in attributes and name in ("header", "xliff", "file"):
                    self.languages[side] = attributes[key]

    def _inline(self, name: str, attributes: dict[str, str]) -> None:
        kinds = (attributes.get(key, "") for key in ("ctype", "type", "subType", "equiv-text"))
        if name in _CODES and any(map(_BREAK.search, kinds)):
            self._add(" ")
        elif name == "mrk" and attributes.get("mtype") == "seg":
            self._segment = len(self._open), attributes.get("mid", "")
        elif name == "cp":  # a character that XML cannot hold, and so no part of a word
            self._add(" ")

    def _add(self, text: str) -> None:
        assert self._side is not None
        for segment in {None, self._segment[1]}:
            self._texts[self._side[1]][segment].append(text)

    def _text(self, text: str) -> None:
        if self._unit is None:
            self._size = 0
        elif self._side is not None:
            if not any(name in _CODES for name in self._open[self._side[0] :]):
                self._add(text)
            elif _BREAK.search(text):
                self._add(" ")

    def _end(self, _: str) -> None:
        depth = len(self._open)
        self._open.pop()
        if depth == self._segment[0]:
            self._segment = 0, None
        elif self._side is not None and depth == self._side[0]:
            self._side = None
        elif self._unit is not None and depth == self._unit[0]:
            self._end_unit(self._unit[1])
            self._unit = None
            self._size = 0

    def _end_unit(self, line: int) -> None:
        def text(side: str, segment: str | None) -> str:
            joined = "".join(self._texts.get(side, {}).get(segment, ()))
            return _SPACES.sub(" ", joined) if "\n" in joined or "\r" in joined else joined

        if self.root == "tmx":
            texts = tuple(text(side, None) for side in self._texts)
            self.units.append(_Unit(line, tuple(self._texts), texts))
            return
        segments = [key for key in self._texts.get("seg-source", ()) if key is not None]
        if segments and any(key in self._texts.get("target", ()) for key in segments):
            pairs = [(text("seg-source", key), text("target", key)) for key in segments]
        else:
            pairs = [(text("source", None), text("target", None))]
        self.units += [_Unit(line, tuple(self.languages), pair) for pair in pairs]


class _Choice:
    """Picks the source and the target among a unit's texts. A unit may lack either."""

    def __init__(self, reader: _Reader, columns: Columns | None) -> None:
        self._reader = reader
        self._columns = columns
        self._wanted = [str(wanted) for wanted in columns or ()]
        self._places: dict[tuple[str, ...], list[int | None]] = {}
        self.seen: dict[str, None] = {}
        self.is_found = [False, False]

    def __call__(self, unit: _Unit) -> tuple[str, str]:
        if unit.languages not in self._places:
            self.seen |= dict.fromkeys(unit.languages)
            choose = self._in_memory if self._reader.root == "tmx" else self._in_xliff
            self._places[unit.languages] = choose(unit.languages)
        source, target = ("" if k is None else unit.texts[k] for k in self._places[unit.languages])
        return source, target

    def _in_xliff(self, languages: tuple[str, ...]) -> list[int | None]:
        if self._columns is None:
            if self._places and any(map(self._is_another, languages, next(iter(self._places)))):
                raise UnclearError("the file has several pairs of languages", list(self.seen))
            return [0, 1]
        names = [
            next((w for w in self._wanted if w.lower() == side), language or side)
            for side, language in zip(_SIDES, languages, strict=True)
        ]
        places = self._matched(names)
        return places if None not in places else [None, None]

    @staticmethod
    def _is_another(language: str, known: str) -> bool:
        return not naming.matches(known, [language])

    def _in_memory(self, languages: tuple[str, ...]) -> list[int | None]:
        if self._columns is None:
            declared = self._reader.languages[0]
            if not self._wanted:
                is_declared = declared.strip("*").lower() not in ("", "all")
                self._wanted = [declared] if is_declared else list(languages[:1])
            source = naming.matches(self._wanted[0], languages)[:1] if languages else []
            others = [name for k, name in enumerate(languages) if k not in source]
            self._wanted += others[: 2 - len(self._wanted)]
            if len(others) > 1 or (others and self._is_another(others[0], self._wanted[1])):
                raise UnclearError("it is unclear which languages to take", list(self.seen))
            return [source[0] if source else None, languages.index(others[0]) if others else None]
        for side, wanted in enumerate(self._wanted):  # a number counts in the first unit
            if naming.is_number(wanted) and 0 < int(wanted) <= len(languages):
                self._wanted[side] = languages[int(wanted) - 1]
        return self._matched(list(languages))

    def _matched(self, names: list[str]) -> list[int | None]:
        found = [naming.matches(wanted, names) for wanted in self._wanted]
        if found[0] == found[1] and len(found[0]) == 1:  # it lacks one of a language's two forms
            exact = [naming.matches(wanted, names, by_language=False) for wanted in self._wanted]
            found = found if exact[0] and exact[1] else exact
        if any(len(places) > 1 for places in found) or (found[0] and found[0] == found[1]):
            naming.choose(names, self._wanted, ordered=False)  # which says why
        self.is_found = [a or bool(b) for a, b in zip(self.is_found, found, strict=True)]
        return [places[0] if places else None for places in found]


def xml_pairs(
    pieces: Iterable[str], path: PathLike, columns: Columns | None
) -> Iterator[tuple[str, str]]:
    """Yield a pair for each translation unit, or for each of its segments."""
    reader = _Reader(path)
    choose = _Choice(reader, columns)
    for piece in chain(pieces, [None]):
        reader.feed(piece)
        for unit in reader.units:
            try:
                yield choose(unit)
            except UnclearError as error:
                raise at_line(path, unit.line, str(error)) from None
        reader.units.clear()
    for wanted, is_found in zip(columns or (), choose.is_found, strict=False):
        if choose.seen and not is_found:
            cause = UnclearError(f"no unit has {quote(str(wanted))}", list(choose.seen))
            raise InputError(f"{name_of(path)}: {cause}")
