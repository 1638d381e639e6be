"""Moses's phrase tables and n-best lists."""

import math
import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from itg_torch.formats.tables import fields
from itg_torch.formats.text import read_lines, split
from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike

MAX_PHRASE = 12  # words a side, in extraction
MAX_READ = 30  # and in a table that is read
MAX_SCORES = 100
BARS, _ESCAPED = "|||", "&#124;" * 3
PAIR_COUNT = 2  # the last column of `Entries.counts`
_FLOOR = -100.0  # of a log-probability, as in Moses
_NONTERMINAL = re.compile(r"\[[^][\s]+\]")
_LINK = re.compile("([0-9]{1,3})-([0-9]{1,3})")


class Entries(NamedTuple):
    """Phrase pairs, sorted by source. Both sides number the same words, among which `BARS` pads."""

    words: list[str]
    source: np.ndarray  # (entries, longest) int32
    target: np.ndarray
    masks: np.ndarray  # (entries, longest) for each target word, a bit for each linked source word
    scores: np.ndarray  # (entries, scores) usually p(f|e), lex(f|e), p(e|f), lex(e|f)
    counts: np.ndarray  # (entries, 3) of the target, the source and the pair; 0 if unknown
    orientations: np.ndarray  # (entries, 8) counts of orientations to the phrases before and after

    def where(self, index: np.ndarray) -> "Entries":
        return Entries(self.words, *(part[index] for part in self[1:]))


def escape(word: str) -> str:
    """Escape the field separator within a token."""
    return word.replace(BARS, _ESCAPED)


def unescape(word: str) -> str:
    return word.replace(_ESCAPED, BARS)


def as_keys(rows: np.ndarray) -> np.ndarray:
    """View each row as one value, which sorts as the row does."""
    return np.ascontiguousarray(rows, ">u4").view(f"V{4 * rows.shape[1]}")[:, 0]


def floored_log(probabilities: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(probabilities, np.exp(_FLOOR)))


def _rows(*arrays: np.ndarray) -> Iterator[Any]:
    for first in range(0, len(arrays[0]), 10_000):
        yield from zip(*(array[first : first + 10_000].tolist() for array in arrays), strict=True)


def phrase_texts(entries: Entries) -> Iterator[list[str]]:
    """Yield each entry's source phrase and target phrase."""
    words, pad = entries.words, entries.words.index(BARS)
    for pair in _rows(entries.source, entries.target):
        yield [" ".join([words[w] for w in side if w != pad]) for side in pair]


def table_lines(entries: Entries) -> Iterator[str]:
    known = {}
    numbers = _rows(entries.masks, entries.scores, entries.counts)
    for (left, right), (masks, p, c) in zip(phrase_texts(entries), numbers, strict=True):
        if (key := tuple(masks)) not in known:
            links = (
                f"{i}-{j}"
                for j, mask in enumerate(masks)
                for i in range(len(masks))
                if mask >> i & 1
            )
            known[key] = " ".join(links)
        yield (
            f"{left} ||| {right} ||| {p[0]:g} {p[1]:g} {p[2]:g} {p[3]:g} ||| {known[key]}"
            f" ||| {c[0]:.0f} {c[1]:.0f} {c[2]:.0f} ||| |||"
        )


def _fields(line: str) -> list[list[str]]:
    """Split a line into source, target, scores, links and counts.

    The oldest tables have `(0) (1,2)` first.
    """
    parts = list(map(split, [*fields(line, True), "", "", "", ""][:5]))
    if not parts[2] or not parts[2][0].startswith("("):
        return parts
    partners = (re.findall("[0-9]+", group) for group in parts[2])
    return [*parts[:2], parts[4], [f"{i}-{j}" for i, js in enumerate(partners) for j in js], []]


def read_table(path: PathLike, encoding: str | None = None) -> Entries:
    """Read a phrase table, in which every line must have as many scores as the first."""
    words = {BARS: 0}
    tokens = array("i")
    masks = array("i")
    lengths = array("i")
    numbers = array("d")
    size = 0
    for number, line in enumerate(read_lines(path, encoding), 1):
        if not line.strip():
            continue
        source, target, scores, links, counts = _fields(line)
        if not size and all(
            side[1:] and _NONTERMINAL.fullmatch(side[-1]) for side in (source, target)
        ):
            raise at_line(path, number, "this is a hierarchical rule. Give a table of phrases.")
        size = size or len(scores)
        try:
            values = [*map(float, scores), *map(float, (counts + ["0"] * 3)[:3])]
            if not 0 < len(scores) == size <= MAX_SCORES or not all(
                0 <= x < math.inf for x in values
            ):
                raise ValueError
            target_masks = [0] * len(target)
            for link in map(_LINK.fullmatch, links):
                if not link or int(link[1]) >= len(source):
                    raise ValueError
                target_masks[int(link[2])] |= 1 << int(link[1])
            if not source or max(len(source), len(target)) > MAX_READ:
                raise ValueError
        except (ValueError, IndexError):
            count = size if lengths else f"up to {MAX_SCORES}"
            shape = f"'source ||| target ||| {count} probabilities ||| links'"
            shape += f", with up to {MAX_READ} words a side"
            raise at_line(path, number, f"{quote(line)} is not {shape}. Correct it.") from None
        tokens.extend([words.setdefault(word, len(words)) for word in source + target])
        masks.extend([0] * len(source) + target_masks)
        lengths.extend((len(source), len(target)))
        numbers.extend(values)
    if not lengths:
        raise InputError(f"{name_of(path)} has no entries. Give a Moses phrase table, as text.")
    filled = np.arange(max(lengths)) < np.array(lengths).reshape(-1, 2, 1)
    grid = np.zeros((2, *filled.shape), np.int32)
    table = np.array(numbers).reshape(-1, size + 3)
    grid[0][filled], grid[1][filled] = tokens, masks
    orientations = np.zeros((len(table), 8), np.float32)
    entries = Entries(
        list(words),
        grid[0, :, 0],
        grid[0, :, 1],
        grid[1, :, 1],
        table[:, :size],
        table[:, size:],
        orientations,
    )
    return entries.where(np.argsort(as_keys(entries.source), kind="stable"))


def nbest_line(
    number: int, words: Sequence[str], features: Mapping[str, Sequence[float]], total: float
) -> str:
    values = " ".join(
        f"{name}= {' '.join(f'{v:g}' for v in scores)}" for name, scores in features.items()
    )
    return f"{number} ||| {' '.join(map(escape, words))} ||| {values} ||| {total:g}"
