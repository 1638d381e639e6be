"""Moses's lexicalised reordering tables (Koehn et al. 2005; Galley and Manning 2008)."""

import math
from array import array
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from itg_torch.formats.moses import BARS, PAIR_COUNT, Entries, as_keys, floored_log, phrase_texts
from itg_torch.formats.tables import fields
from itg_torch.formats.text import read_lines, split
from itg_torch.runtime.archive import expect
from itg_torch.runtime.arrays import runs
from itg_torch.runtime.batches import batched
from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike

USUAL = "wbe-msd-bidirectional-fe"
UNSCORED = -1
# The class of a phrase that comes next, further on, swapped or further back, in each type.
_CLASSES = {
    "msd": (0, 2, 1, 2),
    "mslr": (0, 3, 1, 2),
    "monotonicity": (0, 1, 1, 1),
    "leftright": (0, 0, 1, 1),
}
_DIRECTIONS = {"backward": (0,), "unidirectional": (0,), "forward": (1,), "bidirectional": (0, 1)}
_OTHERS = ("wbe", "phrase", "hier", "f", "fe", "allff", "collapseff")
_SMOOTHING = 0.5  # of each count, as train-model.perl has it
_CHUNK = 100_000  # lines


class Kind(NamedTuple):
    """The meaning of a table's type, such as `wbe-msd-bidirectional-fe-allff`."""

    classes: tuple[int, ...]
    directions: tuple[int, ...]  # 0 is to the phrase before, and 1 to the one after
    has_target: bool
    by_words: bool  # which tells only how it was counted
    hierarchical: bool  # orientations are to blocks of phrases
    collapsed: bool  # a direction has one weight

    @classmethod
    def named(cls, name: str) -> "Kind":
        """Parse a type's name, or raise ValueError."""
        parts = name.lower().split("-")
        classes = [_CLASSES[part] for part in parts if part in _CLASSES]
        directions = [_DIRECTIONS[part] for part in parts if part in _DIRECTIONS]
        if len(classes) != 1 or directions[1:] or set(parts) - {*_CLASSES, *_DIRECTIONS, *_OTHERS}:
            raise ValueError(
                f"{quote(name)} is no type of reordering table. Give one such as {USUAL}, with msd,"
                " mslr or monotonicity, and backward, forward or bidirectional"
            )
        by_words = "phrase" not in parts and "hier" not in parts
        flags = "f" not in parts, by_words, "hier" in parts, "collapseff" in parts
        return cls(classes[0], directions[0] if directions else (0,), *flags)

    @property
    def width(self) -> int:
        """The number of scores on a line."""
        return (max(self.classes) + 1) * len(self.directions)

    def _offsets(self, step: int) -> np.ndarray:
        """Return (8,) `step` times the number of each orientation's direction, or UNSCORED."""
        offsets = np.full((2, 4), UNSCORED)
        offsets[list(self.directions)] = step * np.arange(len(self.directions))[:, None]
        return offsets.ravel()

    @property
    def columns(self) -> np.ndarray:
        """(8,) the table's column for each orientation to the phrase before, and to the one after.

        Under `collapseff`, Moses starts the second direction at the second column. Weights were
        tuned with that reading, so it is kept.
        """
        offsets = self._offsets(1 if self.collapsed else max(self.classes) + 1)
        return np.where(offsets == UNSCORED, UNSCORED, offsets + np.tile(self.classes, 2))

    @property
    def features(self) -> np.ndarray:
        """(8,) the feature to which each of those orientations adds."""
        return self._offsets(1) if self.collapsed else self.columns


class Reordering(NamedTuple):
    """A table, matched with the entries of a phrase table."""

    scores: np.ndarray  # (entries + 1, 8) logarithms; the last are those of any other pair
    features: np.ndarray  # as in `Kind`
    hierarchical: bool

    @property
    def size(self) -> int:
        return int(self.features.max()) + 1

    def state(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def restore(cls, state: Mapping[str, Any], entries: int) -> "Reordering":
        return cls(
            expect(state["scores"], np.float32, entries + 1, 8, least=-1e3, most=1e3),
            expect(state["features"], np.int64, 8, least=UNSCORED, most=7),
            bool(state["hierarchical"]),
        )


def _rows(
    path: PathLike, kind: Kind, encoding: str | None
) -> Iterator[tuple[list[list[str]], list[float]]]:
    for number, line in enumerate(read_lines(path, encoding), 1):
        if not line.strip():
            continue
        parts = list(map(split, fields(line, True)))
        sides = 1 + kind.has_target
        try:
            scores = list(map(float, parts[sides]))
            if len(scores) != kind.width or not all(0 <= score < math.inf for score in scores):
                raise ValueError
        except (ValueError, IndexError):
            shape = f"'source{' ||| target' * kind.has_target} ||| {kind.width} probabilities'"
            message = f"{quote(line)} is not {shape}. Correct it, or the table's type in the ini."
            raise at_line(path, number, message) from None
        yield parts[:sides], scores


def read_reordering(
    path: PathLike, kind: Kind, entries: Entries, default: Sequence[float], encoding: str | None
) -> Reordering:
    """Read a table.

    A pair that it lacks gets the `default` probabilities, or else scores nothing.
    """
    numbers = {word: number for number, word in enumerate(entries.words)}
    pad, longest = numbers[BARS], entries.source.shape[1]
    keys = as_keys(np.hstack([entries.source, entries.target][: 1 + kind.has_target]))
    order = np.argsort(keys)
    keys = keys[order]
    table = np.tile(floored_log(np.array(default or [1.0] * kind.width)), (len(keys) + 1, 1))
    matched = 0
    for chunk in batched(_rows(path, kind, encoding), _CHUNK):
        tokens, values = array("i"), array("d")
        for sides, scores in chunk:
            if max(map(len, sides)) <= longest:
                for side in sides:
                    tokens.extend([numbers.get(word, len(numbers)) for word in side])
                    tokens.extend([pad] * (longest - len(side)))
                values.extend(scores)
        wanted = as_keys(np.array(tokens).reshape(-1, longest * (1 + kind.has_target)))
        places, row = runs(keys.searchsorted(wanted), keys.searchsorted(wanted, "right"))
        table[order[places]] = floored_log(np.array(values).reshape(-1, kind.width))[row]
        matched += len(places)
    if not matched:
        raise InputError(
            f"{name_of(path)} has no pair of the phrase table. Give the one that was made with it."
        )
    scored = np.where(kind.columns == UNSCORED, 0, table[:, kind.columns])
    return Reordering(scored.astype(np.float32), kind.features, kind.hierarchical)


def reordering_lines(entries: Entries, kind: Kind) -> Iterator[str]:
    """Write a table from orientations that were counted by words.\n\nAs in Moses, a neighbour whose
    links tell neither left nor right counts as further on.
    """
    counts, totals = entries.orientations.astype(np.float64), entries.counts[:, PAIR_COUNT]
    columns = []
    for direction in kind.directions:
        four = counts[:, 4 * direction : 4 * direction + 4].copy()
        four[:, 1] += totals - four.sum(1)
        columns.append(four @ np.eye(max(kind.classes) + 1)[list(kind.classes)])
    table = np.stack(columns, 1)
    if not kind.has_target:
        _, firsts = np.unique(as_keys(entries.source), return_index=True)
        entries, table = entries.where(firsts), np.add.reduceat(table, firsts)
    table += _SMOOTHING
    scores = (table / table.sum(2, keepdims=True)).reshape(len(table), -1)
    for (source, target), row in zip(phrase_texts(entries), scores, strict=True):
        pair = f"{source} ||| {target}" if kind.has_target else source
        yield f"{pair} ||| {' '.join(map('{:g}'.format, row.tolist()))}"
