"""What marks stretches of a sentence: a label for each token, and inline tags."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from itg_torch.formats.chunks import Chunk, chunks_of
from itg_torch.runtime.errors import InputError, quote

MAX_TAGS = 2000  # in a sentence
_LABEL = re.compile(r"O|[BIESLU](?:[-_].+)?")
_AS_BIOES = str.maketrans("LU", "ES")
_TAG = re.compile(
    r"""<!--(?:(?!-->)[^<])*+-->|<(/?)(\w[\w:.-]*+)(?=[\s/>=])((?:"[^"<]*+"|'[^'<]*+'|[^<>])*+)>"""
)
_PARTING = "br hr p div li ul ol td th tr h1 h2 h3 h4 h5 h6 img".split()  # these count as a space


def labelled_spans(labels: Sequence[str]) -> list[Chunk]:
    """Read spans from BIO, IO, BIOES or BILOU labels.

    A kind keeps its joining mark, as in "-PER".
    """
    for label in labels:
        if not _LABEL.fullmatch(label):
            raise InputError(
                f"{quote(label)} is not a label. Give ones such as B-PER, I-PER and O."
            )
    return chunks_of([x if x == "O" else f"{x[0].translate(_AS_BIOES)}-{x[1:]}" for x in labels])


def labels_of(spans: Iterable[Chunk], length: int, like: Sequence[str]) -> list[str]:
    """Write spans as BIO labels, or as BIOES or BILOU if the labels in `like` use that scheme."""
    used = {label[0] for label in like}
    last, only = "ES" if used & set("ES") else "LU" if used & set("LU") else "IB"
    labels = ["O"] * length
    for start, stop, kind in spans:
        marks = only if stop - start == 1 else "B" + "I" * (stop - start - 2) + last
        labels[start:stop] = [mark + kind for mark in marks]
    return labels


class Element(NamedTuple):
    """Two tags and the characters between them, or one tag that stands alone."""

    opening: str
    closing: str
    start: int
    end: int
    first: int  # the numbers of its tags among all
    last: int


def without_tags(text: str) -> tuple[str, list[Element]]:
    """Split text into its plain text and its elements, in the order that they open.

    A tag may be unpaired.
    """
    parts: list[str] = []
    elements: list[Element] = []
    unclosed: dict[str, list[int]] = {}
    place = size = 0
    for number, tag in enumerate(_TAG.finditer(text)):
        if number == MAX_TAGS:
            raise InputError(f"the sentence has over {MAX_TAGS:,} tags. Split it.")
        parts.append(text[place : tag.start()])
        size += tag.start() - place
        place = tag.end()
        name = (tag[2] or "").lower()
        if tag[1] and unclosed.get(name):
            at = unclosed[name].pop()
            elements[at] = elements[at]._replace(closing=tag[0], end=size, last=number)
        else:
            if name and not tag[1] and not tag[3].endswith("/"):
                unclosed.setdefault(name, []).append(len(elements))
            elements.append(Element(tag[0], "", size, size, number, number))
        if name in _PARTING:
            parts.append(" ")
            size += 1
    return "".join([*parts, text[place:]]), elements
