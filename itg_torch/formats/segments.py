"""What the readers of XLIFF, TMX and gettext yield."""

from collections.abc import Collection
from typing import NamedTuple


class Segment(NamedTuple):
    """A source and its target, as a document spells them. Either may be empty.

    A reader can also give the document *in place*. Each segment then has the text that stands
    `before` its target, and all those and the targets, in turn, make up the whole document.
    """

    line: int
    source: str
    target: str
    before: str = ""
    breaks: Collection[str] = ()  # the ids of those of XLIFF 2's original data that part words
