"""Documents that hold parallel text with inline markup: XLIFF, TMX and gettext's PO."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from itg_torch.formats import catalogues, inline_xml, translation_memory
from itg_torch.formats.columns import Columns
from itg_torch.formats.markup import Marked
from itg_torch.formats.segments import Segment
from itg_torch.formats.text import read_text
from itg_torch.runtime.files import PathLike

_START = 200  # characters that tell whether a file is XML
_ROOT = re.compile(r"<(?:\w+:)?(tmx|xliff)[\s>]")
_BLANK = "\ufeff \t\r\n"


class JointFile:
    """A file of pairs, which is opened just far enough to tell whether it is a document.

    Attributes:
        pieces: its text.
        is_xml: whether it is XLIFF or TMX.
        is_document: whether it is one of those, or a gettext catalogue.
        kind: of a document, for messages. It is just "XML" if the root comes late.
    """

    def __init__(self, path: PathLike, encoding: str | None) -> None:
        self._path, self._encoding = path, "utf-8"
        start, pieces = "", read_text(path, encoding, self._note_encoding)
        for piece in pieces:
            start += piece
            if len(start) >= _START or "\n" in start:
                break
        self.is_xml = translation_memory.is_xml(start.lstrip("\ufeff"))
        self.is_document = self.is_xml or catalogues.is_catalogue(start.lstrip("\ufeff"))
        root = _ROOT.search(start) if self.is_xml else None
        self.kind = root[1].upper() if root else "XML" if self.is_xml else "PO"
        # XML allows nothing before its declaration.
        self._blank = start.removesuffix(start.lstrip(_BLANK)) if self.is_xml else ""
        self.pieces = chain([start.removeprefix(self._blank)], pieces)

    def _note_encoding(self, encoding: str) -> None:
        self._encoding = encoding

    def segments(self, columns: Columns | None, in_place: bool = False) -> Iterator[Segment]:
        read = translation_memory.xml_segments if self.is_xml else catalogues.catalogue_segments
        return read(self.pieces, self._path, columns, in_place)

    def text_of(self, spelling: str, segment: Segment) -> str:
        """Read one side of a segment as a line of text. Only XML's own elements are left out."""
        if self.is_xml:
            return inline_xml.text_of(spelling, segment.breaks)
        return catalogues.text_of(spelling)

    def marked(self, spelling: str, segment: Segment) -> Marked:
        """Read one side of a segment with all its markup."""
        if self.is_xml:
            return inline_xml.marked_xml(spelling, segment.breaks)
        return catalogues.marked_message(spelling)

    def pairs(self, columns: Columns | None) -> Iterator[tuple[str, str]]:
        for segment in self.segments(columns):
            yield self.text_of(segment.source, segment), self.text_of(segment.target, segment)

    def encoded(self, parts: Iterable[str]) -> Iterator[bytes]:
        """Encode a new version of the document as this one is, with any byte-order mark."""
        errors = "xmlcharrefreplace" if self.is_xml else "replace"
        return codecs.iterencode(chain([self._blank], parts), self._encoding, errors)
