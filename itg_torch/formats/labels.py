"""A label for each token, in the schemes of Tjong Kim Sang and Veenstra (1999) and their kin."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise

from itg_torch.formats.chunks import Chunk, chunks_of
from itg_torch.runtime.errors import InputError, quote

LABEL = re.compile(r"O|[BIESLU](?:[-_].+)?")
SCHEMES = {  # the marks of a span's first token, of its last, and of its only one
    "IO": "III",
    "IOB1": "III",  # but B straight after a span of the same kind
    "IOB2": "BIB",
    "IOE1": "III",  # but E straight before one
    "IOE2": "IEE",
    "BIOES": "BES",
    "BILOU": "BLU",
}
_OTHER_NAMES = {"BIO": "IOB2", "IOBES": "BIOES", "BILUO": "BILOU"}
_AS_BIOES = str.maketrans("LU", "ES")


def labelled_spans(labels: Sequence[str]) -> list[Chunk]:
    """Read spans from labels of any scheme. A kind keeps its joining mark, as in "-PER"."""
    for label in labels:
        if not LABEL.fullmatch(label):
            raise InputError(
                f"{quote(label)} is not a label. Give ones such as B-PER, I-PER and O."
            )
    return chunks_of([x if x == "O" else f"{x[0].translate(_AS_BIOES)}-{x[1:]}" for x in labels])


def _joints(spans: Iterable[Chunk]) -> set[int]:
    """Find the positions at which two spans of the same kind meet."""
    return {a[1] for a, b in pairwise(sorted(spans)) if (a[1], a[2]) == (b[0], b[2])}


def checked_scheme(name: str) -> str:
    scheme = _OTHER_NAMES.get(str(name).upper(), str(name).upper())
    if scheme not in SCHEMES:
        raise InputError(f"the scheme is {quote(str(name))}. Give one of {', '.join(SCHEMES)}.")
    return scheme


def labels_of(spans: Sequence[Chunk], length: int, scheme: str) -> list[str]:
    """Write spans that lie apart as labels."""
    first, last, only = tuple(SCHEMES[scheme])
    labels, joints = ["O"] * length, _joints(spans)
    for start, stop, kind in spans:
        marks = list(only if stop - start == 1 else first + "I" * (stop - start - 2) + last)
        if scheme == "IOB1" and start in joints:
            marks[0] = "B"
        if scheme == "IOE1" and stop in joints:
            marks[-1] = "E"
        labels[start:stop] = [mark + kind for mark in marks]
    return labels


class SchemeEvidence:
    """Tells a scheme from many sentences, since one seldom can. A few slips do not mislead it."""

    def __init__(self) -> None:
        self._marks: set[str] = set()
        self._opening: Counter[str] = Counter()  # the first marks of spans, away from any joint
        self._closing: Counter[str] = Counter()  # likewise, the last ones

    def add(self, labels: Sequence[str]) -> None:
        spans = labelled_spans(labels)
        joints = _joints(spans)
        self._marks.update(label[0] for label in labels)
        self._opening.update(labels[start][0] for start, _, _ in spans if start not in joints)
        self._closing.update(labels[stop - 1][0] for _, stop, _ in spans if stop not in joints)

    @property
    def scheme(self) -> str:
        marks = self._marks
        if "S" in marks or {"B", "E"} <= marks:
            return "BIOES"
        if marks & {"L", "U"}:
            return "BILOU"
        if "E" in marks:
            return "IOE2" if self._closing["E"] >= self._closing["I"] else "IOE1"
        if "B" in marks:
            return "IOB2" if self._opening["B"] >= self._opening["I"] else "IOB1"
        return "IO"
