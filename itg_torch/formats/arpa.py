"""Back-off n-gram models in ARPA format."""

import re
from array import array
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from itg_torch.formats.text import read_lines, split
from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike

UNKNOWN, START, END = "<unk>", "<s>", "</s>"
MAX_ORDER = 20
_ABSENT = -100.0  # the log10 probability of a marker that a file lacks, as in KenLM
_COUNT = re.compile(r"ngram\s+([0-9]{1,9})\s*=\s*([0-9]{1,18})")
_SECTION = re.compile(r"\\([0-9]{1,9})-grams:")


class Ngrams(NamedTuple):
    """A model as a tree of n-grams, shortest first.

    Node 0 is empty, and word w's unigram is node w + 1.
    """

    words: list[str]  # with the three markers
    ends: np.ndarray  # (order + 1,) where the nodes of each length end
    prefix: np.ndarray  # the node without its last word
    word: np.ndarray  # its last word
    probability: np.ndarray  # log10, float32
    backoff: np.ndarray


def lines(model: Ngrams) -> Iterator[str]:
    ends = model.ends.tolist()
    order = len(model.ends) - 1
    yield "\\data\\"
    yield from (f"ngram {n}={ends[n] - ends[n - 1]}" for n in range(1, order + 1))
    texts = [""]
    base = 0
    for n in range(1, order + 1):
        yield from ("", f"\\{n}-grams:")
        prefix, word, probability, backoff = (
            part[ends[n - 1] : ends[n]].tolist() for part in model[2:]
        )
        texts = [
            f"{texts[p - base]} {model.words[w]}".lstrip(" ")
            for p, w in zip(prefix, word, strict=True)
        ]
        for text, p, b in zip(texts, probability, backoff, strict=True):
            yield f"{p:.8g}\t{text}\t{b:.8g}" if n < order else f"{p:.8g}\t{text}"
        base = ends[n - 1]
    yield from ("", "\\end\\")


def empty() -> Ngrams:
    """Make a model that gives every word probability 1."""
    nothing = np.zeros(4, np.float32)
    nodes = np.zeros(4, np.int64), np.array([0, 0, 1, 2])
    return Ngrams([UNKNOWN, START, END], np.array([1, 4]), *nodes, nothing, nothing)


def up_to(model: Ngrams, order: int) -> Ngrams:
    ends = model.ends[: order + 1]
    return Ngrams(model.words, ends, *(part[: ends[-1]] for part in model[2:]))


class _Reader:
    def __init__(self) -> None:
        self.words: dict[str, int] = {}
        self.contexts: dict[str, int] = {}  # the nodes of the section before, by their text
        self.current: dict[str, int] = {"": 0}
        self.listed: set[str] = set()  # the n-grams with the unknown word, as they are spelt
        self.repeats = 0  # those of this section that differ from another only in its case
        self.ends: list[int] = []
        self.columns: list[array[Any]] = [array(kind, [0]) for kind in "qqff"]

    def add(self, words: list[str], probability: float, backoff: float) -> None:
        """Add an n-gram, or raise ValueError with what is wrong."""
        spelt = " ".join(words)
        words = [UNKNOWN if word == "<UNK>" else word for word in words]
        text, context = " ".join(words), " ".join(words[:-1])
        if len(words) == 1:
            self.words.setdefault(text, len(self.words))
        if text in self.current and (UNKNOWN not in words or spelt in self.listed):
            raise ValueError(f"{quote(text)} is listed twice. Remove one")
        if words[-1] not in self.words or context not in self.contexts:
            missing = context if words[-1] in self.words else words[-1]
            raise ValueError(f"{quote(text)} needs an entry for {quote(missing)}. Add it")
        if not (probability <= 1e-4 and backoff < 1e4):
            raise ValueError(
                "the numbers must be log10 probabilities and finite back-offs. Correct them"
            )
        if UNKNOWN in words:
            self.listed.add(spelt)
        row = (
            self.contexts[context],
            self.words[words[-1]],
            max(probability, -1e4),
            max(backoff, -1e4),
        )
        if text not in self.current:
            self.current[text] = len(self.columns[0])
            for column, value in zip(self.columns, row, strict=True):
                column.append(value)
            return
        self.repeats += 1
        if len(words) == 1:  # KenLM keeps the last of such unigrams, and the first of longer ones
            for column, value in zip(self.columns, row, strict=True):
                column[self.current[text]] = value

    def close_section(self) -> None:
        if len(self.ends) == 1:
            for marker in (UNKNOWN, START, END):
                if marker not in self.words:
                    self.add([marker], _ABSENT, 0.0)
        self.ends.append(len(self.columns[0]))
        self.contexts = self.current
        self.current = {}
        self.repeats = 0


def read(path: PathLike, encoding: str | None = None) -> Ngrams:
    reader = _Reader()
    started = False
    ended = False
    counts: dict[int, int] = {}
    for number, line in enumerate(read_lines(path, encoding), 1):
        fields = split(line)
        order = len(reader.ends)
        if not started and fields[:1] in (["iARPA"], ["qARPA"]):
            cause = f"this is IRSTLM's {fields[0]}, whose numbers are not an ARPA file's."
            raise at_line(path, number, f"{cause} Convert it with compile-lm --text=yes.")
        if not started or ended or not fields:
            started = started or fields == ["\\data\\"]
            continue
        section = _SECTION.fullmatch(fields[0])
        try:
            if section or fields == ["\\end\\"]:
                listed = len(reader.current) + reader.repeats
                if order and listed != counts[order]:
                    found = f"{listed:,} {order}-grams, not {counts[order]:,}"
                    raise ValueError(f"there are {found}. Check that the file is whole")
                if (int(section[1]) if section else 0) != (order + 1 if order + 1 in counts else 0):
                    raise ValueError("the sections do not follow the header's counts. Reorder them")
                reader.close_section()
                ended = not section
            elif order:
                reader.add(fields[1 : order + 1], *_numbers(fields, order))
            elif (count := _COUNT.fullmatch(" ".join(fields))) and 0 < int(count[1]) <= MAX_ORDER:
                counts[int(count[1])] = int(count[2])
            else:
                raise ValueError(f"expected 'ngram N=count' with N up to {MAX_ORDER}. Correct it")
        except ValueError as error:
            raise at_line(path, number, f"{error}.") from None
    if not ended or len(reader.ends) < 2:
        cause = "ends before its n-grams and \\end\\" if started else "has no \\data\\ line"
        raise InputError(f"{name_of(path)} {cause}. Give a whole ARPA file, not a binary model.")
    return Ngrams(list(reader.words), np.array(reader.ends), *map(np.array, reader.columns))


def _numbers(fields: list[str], order: int) -> tuple[float, float]:
    try:
        (backoff,) = fields[order + 1 :] or ["0"] * (len(fields) > order)
        return float(fields[0]), float(backoff)
    except ValueError:
        raise ValueError(
            f"expected a number, {order} words and maybe a number. Correct it"
        ) from None
