"""Finding the tags in a sentence: those of HTML and XML, and the codes of XLIFF and TMX.

A *code* is an element such as `ph` or `bpt`, which stands for some formatting of the original file.
Its content is no text. A code, a comment or a script is therefore one tag, content and all.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from enum import Enum, auto
from html import unescape
from typing import NamedTuple

from itg_torch.runtime.errors import InputError

MAX_TAGS = 2000  # in a sentence
BLOCKS = frozenset(
    """address article aside blockquote br caption dd details div dl dt entry fieldset figcaption
    figure footer form h1 h2 h3 h4 h5 h6 header hr legend li listitem main nav ol option p para pre
    section summary table tbody td tfoot th thead title tr ul""".split()
)
PAIRED_CODES = {"bx": "ex", "bpt": "ept", "sc": "ec", "sm": "em"}  # those that open, and their ends
_CODES = frozenset("bpt ept ph it ut x bx ex sc ec cp".split())
_START = re.compile(
    r"""<(?:(?P<special>!--|\?|!\[CDATA\[|![A-Z]+\s)|(?P<slash>/?)(?P<name>\w[\w:.-]*+)(?=[\s/>=])
    (?:=\s*+"[^"]*+"|=\s*+'[^']*+'|"[^"<]*+"|'[^'<]*+'|[^<>"'=]++|["'=]){0,1000}+>)""",
    re.VERBOSE | re.IGNORECASE,
)
_ENDS = {  # of what may hold anything
    "!--": re.compile("-->"),
    "?": re.compile(r"\?>"),
    "![cdata[": re.compile(r"\]\]>"),
    "!doctype": re.compile(">"),
    "script": re.compile(r"</script\s*>", re.IGNORECASE),
    "style": re.compile(r"</style\s*>", re.IGNORECASE),
}
CDATA = "![cdata["
_ATTRIBUTE = re.compile(r"""(?<=\s)([\w:.-]++)\s*+=\s*+("[^"]*+"|'[^']*+'|[^\s"'>/]++)""")
_DESCRIBING = ("ctype", "type", "subType", "equiv-text", "equiv", "val")  # attributes of a code
_BREAK = re.compile(
    rf"</?(?:\w+:)?(?:{'|'.join(sorted(BLOCKS))}|tab|cr)\b|\\(?:[nt]|line|tab|par)\b"
    r"|^(?:x-|xlf:)?(?:lb|br|tab)$|^(?:\s|&nbsp;)+$",
    re.IGNORECASE,
)
_LOOKS_LIKE_CODE = re.compile(r"\s*(?:&lt;|&#|<!\[|[{%$\\]|$)")


class Role(Enum):
    OPENS = auto()
    CLOSES = auto()
    ALONE = auto()


class Tag(NamedTuple):
    """A tag, and where it stands."""

    start: int
    end: int
    spelling: str
    name: str  # in lower case
    role: Role
    parts_words: bool = False

    @property
    def local_name(self) -> str:
        return self.name.rpartition(":")[2]

    @property
    def attributes(self) -> dict[str, str]:
        """The attributes of the tag, or of a code's first tag."""
        first = _START.match(self.spelling)
        found = _ATTRIBUTE.findall(first[0]) if first else []
        return {name: unescape(value.strip("\"'")) for name, value in found}


def is_break(code: str) -> bool:
    """Tell whether the formatting that a code stands for parts words, as a line break does."""
    return bool(_BREAK.search(code))


def _scanned(text: str) -> Iterator[Tag]:
    """Yield each tag, comment, processing instruction, script and CDATA section, in linear time."""
    never_ended = set()
    place = 0
    while match := _START.search(text, place):
        place = match.end()
        name = (match["special"] or match["name"]).strip().lower()
        role = Role.CLOSES if match["slash"] else Role.OPENS
        if match[0].endswith("/>"):
            role = Role.ALONE
        if role is Role.OPENS and name in _ENDS and name not in never_ended:
            if end := _ENDS[name].search(text, place):
                place, role = end.end(), Role.ALONE
            else:
                never_ended.add(name)
        if role is Role.ALONE or match["name"]:
            parts_words = name in BLOCKS or name == "img"
            yield Tag(match.start(), place, text[match.start() : place], name, role, parts_words)


def closers(tags: list[Tag]) -> dict[int, int]:
    """Map the number of each opening tag to that of its closing tag, if it has one."""
    unclosed: dict[str, list[int]] = defaultdict(list)
    found = {}
    for number, tag in enumerate(tags):
        if tag.role is Role.OPENS:
            unclosed[tag.name].append(number)
        elif tag.role is Role.CLOSES and unclosed[tag.name]:
            found[unclosed[tag.name].pop()] = number
    return found


def _is_code(tag: Tag, content: str, in_document: bool) -> bool:
    """Tell a code from an element of the same name that holds words, as DITA's `ph` does."""
    if tag.local_name not in _CODES:
        return False
    if in_document or tag.local_name in ("bpt", "ept", "ut") or _LOOKS_LIKE_CODE.match(content):
        return True
    return bool(tag.attributes.keys() & {"id", "x", "pos", "type", "ctype", "assoc"})


def is_deletion(tag: Tag) -> bool:
    """Tell whether an element of XLIFF or TMX holds text that a tracked change has deleted."""
    name = tag.local_name
    return name == "del" or (name == "mrk" and tag.attributes.get("mtype", "").endswith("deleted"))


def _stands_for_break(tag: Tag, content: str, breaks: Collection[str]) -> bool:
    attributes = tag.attributes
    references = (attributes.get(key) for key in ("dataRef", "dataRefStart", "dataRefEnd"))
    descriptions = (attributes.get(key, "") for key in _DESCRIBING)
    return (
        tag.local_name == "cp"  # a character that XML cannot hold, and so no part of a word
        or any(reference in breaks for reference in references)
        or any(map(is_break, [unescape(content), *descriptions]))
    )


def tags_in(text: str, in_document: bool = False, breaks: Collection[str] = ()) -> list[Tag]:
    """List a sentence's tags.

    Args:
        text: the sentence.
        in_document: whether it is the content of an element of XLIFF or TMX. A tracked deletion is
            then one tag, and so is a CDATA section, which is otherwise text.
        breaks: the ids of those of XLIFF 2's original data that part words.
    """
    scanned = [tag for tag in _scanned(text) if in_document or tag.name != CDATA]
    if len(scanned) > MAX_TAGS and not in_document:
        raise InputError(f"the sentence has over {MAX_TAGS:,} tags. Split it.")
    closer = closers(scanned)
    tags: list[Tag] = []
    for number, tag in enumerate(scanned):
        if tags and tag.start < tags[-1].end:
            continue
        last = scanned[closer.get(number, number)]
        content = text[tag.end : last.start] if tag.local_name in _CODES else ""
        if tag.role is not Role.CLOSES and _is_code(tag, content, in_document):
            parts_words = _stands_for_break(tag, content, breaks)
        elif in_document and tag.role is Role.OPENS and is_deletion(tag):
            parts_words = False
        else:
            has_break = bool(breaks) and _stands_for_break(tag, "", breaks)
            if has_break and number in closer:
                scanned[closer[number]] = last._replace(parts_words=True)
            tags.append(tag._replace(parts_words=True) if has_break else tag)
            continue
        spelling = text[tag.start : last.end]
        tags.append(Tag(tag.start, last.end, spelling, tag.name, Role.ALONE, parts_words))
    return tags


def code_pairs(tags: list[Tag]) -> dict[int, int]:
    """Map the number of each code that opens, such as `bx`, to that of the one that closes it.

    They are matched by their references. XLIFF 1.2 may give none, and then they nest.
    """

    def reference(tag: Tag) -> str | None:
        attributes = tag.attributes
        keys = (key for key in ("rid", "startRef", "i", "id") if key in attributes)
        return next(map(attributes.get, keys), None)

    codes = [
        (number, tag)
        for number, tag in enumerate(tags)
        if tag.role is Role.ALONE and tag.local_name in (*PAIRED_CODES, *PAIRED_CODES.values())
    ]
    found: dict[int, int] = {}
    for by_reference in True, False:
        unclosed: dict[tuple[str, str | None], list[int]] = defaultdict(list)
        paired = {*found, *found.values()}
        for number, tag in codes:
            has_reference = tag.attributes.keys() & {"rid", "startRef", "i"}
            if number in paired or (has_reference and not by_reference):
                continue
            family = PAIRED_CODES.get(tag.local_name, tag.local_name)
            waiting = unclosed[family, reference(tag) if by_reference else None]
            if tag.local_name in PAIRED_CODES:
                waiting.append(number)
            elif waiting:
                found[waiting.pop()] = number
    return found
