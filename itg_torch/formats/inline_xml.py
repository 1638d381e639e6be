"""The content of a source or a target in XLIFF or TMX: text, references and inline elements."""

import re
from collections.abc import Collection
from xml.sax.saxutils import escape

from itg_torch.formats.markup import Characters, Element, Marked, Piece, assembled, with_html
from itg_torch.formats.tags import CDATA, MAX_TAGS, is_deletion, tags_in
from itg_torch.runtime.errors import InputError

FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # by XML 1.0
_REFERENCE = re.compile("&([^;]*);")
_NAMED = {"amp": "&", "lt": "<", "gt": ">", "quot": '"', "apos": "'"}
_LINE_BREAK = re.compile(r"(?<![ \t])[ \t]*+[\r\n][ \t\r\n]*+")


def _character(reference: re.Match[str]) -> str:
    name = reference[1]
    return _NAMED.get(name) or chr(int(name.lstrip("#x0") or "0", 16 if name[1] == "x" else 10))


def _literal(spelling: str, start: int, end: int) -> Characters:
    """Exporters write characters that XML forbids, such as Word's line break. They are spaces."""
    return Characters.literal(FORBIDDEN.sub(" ", spelling[start:end]), start)


def _unescaped(spelling: str, start: int, end: int) -> list[Characters]:
    parts = []
    for reference in _REFERENCE.finditer(spelling, start, end):
        parts.append(_literal(spelling, start, reference.start()))
        character = FORBIDDEN.sub(" ", _character(reference))
        parts.append(Characters.escaped(character, *reference.span()))
        start = reference.end()
    return [*parts, _literal(spelling, start, end)]


def _pieces(spelling: str, breaks: Collection[str]) -> tuple[list[Piece], list[range]]:
    """Cut well-formed content into tags and text, and find its CDATA sections."""
    pieces: list[Piece] = []
    sections = []
    text: list[Characters] = []
    done = 0
    for tag in tags_in(spelling, True, breaks):
        text += _unescaped(spelling, done, tag.start)
        done = tag.end
        if tag.name == CDATA:
            start, end = tag.start + len("<![CDATA["), tag.end - len("]]>")
            text.append(_literal(spelling, start, end))
            sections.append(range(start, end + 1))
        else:
            pieces += [Characters.joined(text), tag]
            text = []
    return [*pieces, Characters.joined(text + _unescaped(spelling, done, len(spelling)))], sections


def text_of(spelling: str, breaks: Collection[str] = ()) -> str:
    """Return the text without its inline elements, on one line."""
    if "<" in spelling:
        pieces = _pieces(spelling, breaks)[0]
        text = "".join(x.text if isinstance(x, Characters) else " " * x.parts_words for x in pieces)
    else:
        text = FORBIDDEN.sub(" ", _REFERENCE.sub(_character, spelling))
    return on_one_line(text)


def on_one_line(text: str) -> str:
    return _LINE_BREAK.sub(" ", text) if "\n" in text or "\r" in text else text


def marked_xml(spelling: str, breaks: Collection[str] = ()) -> Marked:
    """Read the inline elements, and also any HTML that is held as text."""
    if "<" not in spelling and "&" not in spelling:
        return Marked(spelling, _literal(spelling, 0, len(spelling)), [])
    pieces, sections = _pieces(spelling, breaks)
    marked = assembled(spelling, with_html(pieces, escape), sections)
    if len(marked.elements) > MAX_TAGS:
        raise InputError(f"the sentence has over {MAX_TAGS:,} elements. Split it.")
    return marked


def is_own(element: Element) -> bool:
    """Tell whether an element belongs to one side alone: a segment's mark, or a tracked change."""
    tag = element.opening
    if not tag.spelling.startswith("<"):
        return False
    kind = tag.attributes.get("mtype", "") if tag.local_name == "mrk" else ""
    is_insertion = tag.local_name == "ins" or kind.endswith("added")
    return kind == "seg" or tag.local_name == "cp" or is_insertion or is_deletion(tag)
