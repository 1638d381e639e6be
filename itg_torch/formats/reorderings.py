"""Reordering rules, a line each: `tags ||| their new order ||| count ||| probability`."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from itg_torch.formats.moses import BARS, as_keys, escape
from itg_torch.formats.tables import fields
from itg_torch.formats.text import read_lines, split
from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike

MAX_TAGS = 12  # in a rule
_LEVEL = re.compile(r"\s*#\s*level:\s*(chunk|pos)\s*")


class Reorderings(NamedTuple):
    """Rules, sorted by their tags."""

    level: str  # "chunk" or "pos"
    tags: list[str]  # escaped; the first, `BARS`, pads
    left: np.ndarray  # (rules, longest) int32
    order: np.ndarray  # (rules, longest) int32 a permutation, which leaves the padding in place
    counts: np.ndarray
    probability: np.ndarray  # among the rules with the same tags, before any were pruned

    def where(self, index: np.ndarray) -> "Reorderings":
        left, order, count, probability = (part[index] for part in self[2:])
        return Reorderings(self.level, self.tags, left, order, count, probability)


def rule_lines(rules: Reorderings) -> Iterator[str]:
    yield f"# level: {rules.level}"
    yield "# tags, their new order, count, probability"
    for left, order, count, probability in zip(*(part.tolist() for part in rules[2:]), strict=True):
        tags = [rules.tags[tag] for tag in left if tag]
        places = " ".join(map(str, order[: len(tags)]))
        yield f"{' '.join(tags)} ||| {places} ||| {count:.10g} ||| {probability:.6g}"


def read_reorderings(path: PathLike, encoding: str | None = None) -> Reorderings:
    """Read rules. A missing count is 1, and a missing probability follows from the counts."""
    level = "chunk"
    tags = {BARS: 0}
    rows = []
    numbers = []
    for number, line in enumerate(read_lines(path, encoding), 1):
        if BARS not in line and line.lstrip()[:1] in ("", "#"):
            level = match[1] if (match := _LEVEL.fullmatch(line)) else level
            continue
        try:
            names, places, *rest = fields(line, True)
            left = split(names)
            order = [int(place) for place in split(places)]
            given = [float(value) for value in rest]
            count, probability = given + [1.0, math.nan][len(given) :]
            if sorted(order) != list(range(len(left))) or not 0 < len(left) <= MAX_TAGS:
                raise ValueError
            if not 1e-9 <= count <= 1e15 or (len(given) == 2 and not 1e-15 <= probability <= 1):
                raise ValueError
        except ValueError:
            shape = f"'NP VP NP ||| 0 2 1 ||| count ||| probability', with up to {MAX_TAGS} tags"
            raise at_line(path, number, f"{quote(line)} is not like {shape}. Correct it.") from None
        numbered = [tags.setdefault(escape(tag), len(tags)) for tag in left]
        rows.append(
            [numbered + [0] * (MAX_TAGS - len(numbered)), [*order, *range(len(numbered), MAX_TAGS)]]
        )
        numbers.append((count, probability))
    if not rows:
        raise InputError(f"{name_of(path)} has no rules. Make some with itg rules.")
    lefts, orders = np.array(rows, np.int32).swapaxes(0, 1)
    counts, probabilities = np.array(numbers).T
    same = np.unique(as_keys(lefts), return_inverse=True)[1]
    probabilities = np.where(
        np.isnan(probabilities), counts / np.bincount(same, counts)[same], probabilities
    )
    rules = Reorderings(level, list(tags), lefts, orders, counts, probabilities)
    return rules.where(np.argsort(same, kind="stable"))
