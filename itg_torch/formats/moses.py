"""Moses's phrase tables, weights and n-best lists."""

import math
import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from itg_torch.formats.tables import fields
from itg_torch.formats.text import read_lines
from itg_torch.formats.tokens import split
from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike

MAX_PHRASE = 12  # words a side, in extraction
MAX_READ = 30  # and in a table that is read
BARS, _ESCAPED = "|||", "&#124;" * 3
PAIR_COUNT = 2  # the last column of `Entries.counts`
_LINK = re.compile("([0-9]{1,3})-([0-9]{1,3})")


class Entries(NamedTuple):
    """Phrase pairs, sorted by source. Both sides number the same words, among which `BARS` pads."""

    words: list[str]
    source: np.ndarray  # (entries, longest) int32
    target: np.ndarray
    masks: np.ndarray  # (entries, longest) for each target word, a bit for each linked source word
    scores: np.ndarray  # (entries, 4) p(f|e), lex(f|e), p(e|f), lex(e|f)
    counts: np.ndarray  # (entries, 3) of the target, the source and the pair; 0 if unknown
    orientations: np.ndarray  # (entries, 8) counts of orientations to the phrases before and after

    def where(self, index: np.ndarray) -> "Entries":
        return Entries(self.words, *(part[index] for part in self[1:]))


def escape(word: str) -> str:
    """No token may hold the separator."""
    return word.replace(BARS, _ESCAPED)


def unescape(word: str) -> str:
    return word.replace(_ESCAPED, BARS)


def as_keys(rows: np.ndarray) -> np.ndarray:
    """One value for each row, which sorts as the row does."""
    return np.ascontiguousarray(rows, ">u4").view(f"V{4 * rows.shape[1]}")[:, 0]


def table_lines(entries: Entries) -> Iterator[str]:
    pad = entries.words.index(BARS)
    words = entries.words
    known = {}
    for first in range(0, len(entries.source), 10_000):
        some = entries.where(np.arange(first, min(first + 10_000, len(entries.source))))
        for source, target, masks, p, c in zip(*(part.tolist() for part in some[1:6]), strict=True):
            if (key := tuple(masks)) not in known:
                links = (
                    f"{i}-{j}"
                    for j, mask in enumerate(masks)
                    for i in range(len(masks))
                    if mask >> i & 1
                )
                known[key] = " ".join(links)
            left, right = (
                " ".join([words[w] for w in side if w != pad]) for side in (source, target)
            )
            yield (
                f"{left} ||| {right} ||| {p[0]:g} {p[1]:g} {p[2]:g} {p[3]:g} ||| {known[key]}"
                f" ||| {c[0]:.0f} {c[1]:.0f} {c[2]:.0f} ||| |||"
            )


def read_table(path: PathLike, encoding: str | None = None) -> Entries:
    """An old table's fifth score, the constant phrase penalty, is dropped."""
    words = {BARS: 0}
    tokens = array("i")
    masks = array("i")
    lengths = array("i")
    numbers = array("d")
    for number, line in enumerate(read_lines(path, encoding), 1):
        if not line.strip():
            continue
        try:
            source, target, scores, links, counts, *_ = map(split, [*fields(line, True), "", ""])
            values = [*map(float, scores[:4]), *map(float, (counts + ["0"] * 3)[:3])]
            if len(scores) not in (4, 5) or not all(0 <= value < math.inf for value in values):
                raise ValueError
            target_masks = [0] * len(target)
            for link in map(_LINK.fullmatch, links):
                if not link or int(link[1]) >= len(source):
                    raise ValueError
                target_masks[int(link[2])] |= 1 << int(link[1])
            if not source or max(len(source), len(target)) > MAX_READ:
                raise ValueError
        except (ValueError, IndexError):
            shape = "'source ||| target ||| 4 probabilities ||| links'"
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
    table = np.array(numbers).reshape(-1, 7)
    grid[0][filled], grid[1][filled] = tokens, masks
    orientations = np.zeros((len(table), 8), np.float32)
    entries = Entries(
        list(words),
        grid[0, :, 0],
        grid[0, :, 1],
        grid[1, :, 1],
        table[:, :4],
        table[:, 4:],
        orientations,
    )
    return entries.where(np.argsort(as_keys(entries.source), kind="stable"))


def read_weights(
    path: PathLike, sizes: Mapping[str, int], encoding: str | None = None
) -> dict[str, list[float]]:
    """Lines of `Name0= 0.1 0.2`, alone or under `[weight]` in a moses.ini."""
    weights = {}
    wanted = True
    for number, line in enumerate(read_lines(path, encoding), 1):
        line = line.partition("#")[0].strip()
        if line.startswith("["):
            wanted = line == "[weight]"
        elif wanted and line:
            name, _, rest = map(str.strip, line.partition("="))
            try:
                weights[name] = [float(value) for value in rest.split()]
                if len(weights[name]) != sizes[name] or not all(
                    abs(w) <= 1e6 for w in weights[name]
                ):
                    raise ValueError
            except (ValueError, KeyError):
                known = ", ".join(f"{name} ({size})" for name, size in sizes.items())
                raise at_line(
                    path, number, f"{quote(line)} is not a known weight. Give: {known}."
                ) from None
    if not weights:
        raise InputError(f"{name_of(path)} has no weights. Give lines such as 'LM0= 0.5'.")
    return weights


def nbest_line(
    number: int, words: Sequence[str], features: Mapping[str, Sequence[float]], total: float
) -> str:
    values = " ".join(
        f"{name}= {' '.join(f'{v:g}' for v in scores)}" for name, scores in features.items()
    )
    return f"{number} ||| {' '.join(map(escape, words))} ||| {values} ||| {total:g}"
