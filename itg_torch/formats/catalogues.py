"""The message catalogues of gettext (PO files)."""

import re
from collections.abc import Iterable, Iterator

from itg_torch.formats import columns as naming
from itg_torch.formats.columns import Columns, UnclearError
from itg_torch.formats.inline_xml import on_one_line
from itg_torch.formats.markup import Characters, Marked, assembled, with_html
from itg_torch.formats.segments import Segment
from itg_torch.formats.tables import MAX_RECORD
from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike

_OPENING = re.compile(r'(?:\s*+#[^\r\n]*+)*+\s*+msg(?:id|ctxt)[ \t]*+"(?![^\r\n]* \|\|\| )')
_STRING = re.compile(
    r'[\ufeff \t]*+(msgctxt|msgid|msgid_plural|msgstr(?:\[\d+\])?|)[ \t]*+"((?:[^"\\]|\\.)*+)"\s*+'
)
_LINE = re.compile(r"[^\r\n]*+(?:\r\n?|\n)")
_ESCAPE = re.compile(r'"\s*"|((?:\\[0-7]{1,3}|\\x[0-9a-fA-F]{1,2})+)|\\(.)')
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", "a": " ", "b": " ", "f": " ", "v": " "}
_ESCAPING = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n", "\r": r"\r", "\t": r"\t"})
_LANGUAGE = re.compile(r"^(X-Source-)?Language: *(\S+)", re.MULTILINE | re.IGNORECASE)


def is_catalogue(start: str) -> bool:
    return bool(_OPENING.match(start))


def _unescaped(spelling: str) -> Characters:
    """Read a string from after its first quotation mark to before its last. It may be in parts."""
    parts, done = [], 0
    for escape in _ESCAPE.finditer(spelling):
        text = _ESCAPED.get(escape[2], escape[2] or "")
        if escape[1]:
            numbers = escape[1].split("\\")[1:]
            values = (int(x[1:], 16) if x[0] == "x" else int(x, 8) % 256 for x in numbers)
            text = bytes(values).decode(errors="replace")
        parts.append(Characters.literal(spelling[done : escape.start()], done))
        parts.append(Characters.escaped(text, *escape.span()))
        done = escape.end()
    return Characters.joined([*parts, Characters.literal(spelling[done:], done)])


def text_of(spelling: str) -> str:
    return on_one_line(_unescaped(spelling).text)


def marked_message(spelling: str) -> Marked:
    return assembled(spelling, with_html([_unescaped(spelling)], lambda x: x.translate(_ESCAPING)))


def _lines(pieces: Iterable[str], path: PathLike) -> Iterator[str]:
    """Yield lines with their ends, so that the file can be written back as it was."""
    rest, count = "", 0
    for piece in pieces:
        rest += piece
        end = max(rest.rfind("\n"), rest.rfind("\r", 0, -1)) + 1
        lines, rest = _LINE.findall(rest[:end]), rest[end:]
        count += len(lines)
        yield from lines
        if len(rest) > MAX_RECORD:
            raise at_line(path, count + 1, f"this has over {MAX_RECORD:,} characters. Split it.")
    yield rest


def _fields(pieces: Iterable[str], path: PathLike) -> Iterator[tuple[int, str, str, str]]:
    """Yield each keyword's line, the keyword, its string, and the text since the last string.

    The last item has no keyword, and holds the rest of the file.
    """
    first, keyword, before = 0, "", ""
    parts: list[str] = []
    between: list[str] = []
    size = 0
    for number, line in enumerate(_lines(pieces, path), 1):
        if line.lstrip("\ufeff \t\r\n\x1a")[:1] in ("", "#"):
            between.append(line)
            continue
        string = _STRING.fullmatch(line)
        passed = "".join(between)
        if not string or not (string[1] or (keyword and "#" not in passed)):
            message = f"{quote(line.strip())} is not a line of a PO file. `msgfmt` can tell why."
            raise at_line(path, number, message)
        passed += line[: string.start(2)]
        if string[1]:
            if keyword:
                yield first, keyword, "".join(parts), before
            first, keyword, before, parts, size = number, string[1], passed, [string[2]], 0
        else:
            parts += [passed, string[2]]
        between = [line[string.end(2) :]]
        if (size := size + len(line)) > MAX_RECORD:
            raise at_line(path, first, f"the string has over {MAX_RECORD:,} characters. Split it.")
    if keyword:
        yield first, keyword, "".join(parts), before
    yield first, "", "", "".join(between)


def _is_swapped(header: str, columns: Columns | None, path: PathLike) -> bool:
    """Tell whether `columns` asks for the translations first. Messages are English by default."""
    if columns is None:
        return False
    languages = {bool(is_source): name for is_source, name in _LANGUAGE.findall(header)}
    names = [languages.get(True, "en"), languages.get(False, "target")]
    for tried in ("msgid", "msgstr"), ("source", "target"), names:
        found = [naming.matches(wanted, tried) for wanted in columns]
        if found in ([[0], [1]], [[1], [0]]):
            return found[0] == [1]
    cause = UnclearError("the catalogue's two sides do not fit --columns", names)
    raise InputError(f"{name_of(path)}: {cause}")


def catalogue_segments(
    pieces: Iterable[str], path: PathLike, columns: Columns | None, in_place: bool = False
) -> Iterator[Segment]:
    """Yield a segment for each `msgstr`, but for the header and obsolete entries.

    The first plural form translates `msgid`, and the others `msgid_plural`.
    """
    entry: dict[str, str] = {}
    passed: list[str] = []
    is_swapped = None
    for line, keyword, string, before in _fields(pieces, path):
        passed.append(before)
        if keyword == "msgctxt" or (keyword == "msgid" and entry.keys() != {"msgctxt"}):
            entry = {}
        entry[keyword] = string
        if not keyword.startswith("msgstr"):
            passed.append(string)
            continue
        if "msgid" not in entry:
            raise at_line(path, line, "this msgstr has no msgid. Put one before it.")
        is_header = "msgctxt" not in entry and not _unescaped(entry["msgid"]).text
        if is_swapped is None:
            is_swapped = _is_swapped(_unescaped(string).text * is_header, columns, path)
            if is_swapped and in_place:
                raise InputError("a msgid must stay as it is, so it gets no tags. Drop --columns.")
        if is_header:
            passed.append(string)
            continue
        is_first = keyword in ("msgstr", "msgstr[0]")
        source = entry["msgid" if is_first or "msgid_plural" not in entry else "msgid_plural"]
        sides = (string, source) if is_swapped else (source, string)
        yield Segment(line, *sides, "".join(passed) if in_place else "")
        passed = []
    if in_place:
        yield Segment(0, "", "", "".join(passed))
