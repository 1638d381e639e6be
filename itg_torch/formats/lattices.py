"""Word lattices, and PLF, the one-line format in which Moses and cdec read them."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from itg_torch.runtime.errors import at_line, name_of, quote
from itg_torch.runtime.files import PathLike

MAX_NODES, MAX_ARCS = 5_000, 100_000
EMPTY = "*EPS*"
_FLOOR = -100.0  # of a log-probability, as in Moses
_NUMBER = r"[-+]?(?:[0-9]{1,30}(?:\.[0-9]{0,400})?|\.[0-9]{1,400})(?:[eE][-+]?[0-9]{1,3})?"
_ARC = re.compile(
    r"""\(\s*(?:'((?:[^'\\]|\\.)*+)'|"((?:[^"\\]|\\.)*+)")"""
    rf"((?:\s*,\s*{_NUMBER})+)\s*,\s*([-+]?[0-9]{{1,9}})\s*(?:,\s*)?\)\s*(?:,\s*)?"
)
_NAMED = re.compile(r"""\(\s*(?:'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")[^()]*?[{=]""")
_ROUNDING = 1e-4
_MOSES_JUMP = 20  # the decoder's default max-phrase-length
_MOSES_PHRASE = 7  # the most words in a phrase, by the default of its training
_OPEN, _CLOSE = re.compile(r"\s*\(\s*"), re.compile(r"\)\s*(?:,\s*)?")
Arc = tuple[int, int, str, float]  # start, stop, word, log-score


class Lattice(NamedTuple):
    """A word lattice.

    Its arcs lead to higher nodes, are sorted by start, and all lie on paths from node 0 to the
    last.
    """

    words: list[str]
    start: np.ndarray
    stop: np.ndarray
    word: np.ndarray  # indices into `words`
    scores: np.ndarray  # (arcs, 2) logarithms: the path's weight, and that of reordering rules
    level: np.ndarray  # by node: the most arcs that lead to it
    reorders: bool  # whether `words` is a sentence, of which every path is an order

    @classmethod
    def of_sentence(cls, words: Sequence[str]) -> "Lattice":
        nodes = np.arange(len(words) + 1)
        scores = np.zeros((len(words), 2))
        return cls(list(words), nodes[:-1], nodes[1:], nodes[:-1], scores, nodes, True)

    @property
    def labels(self) -> list[str]:
        """Each arc's word."""
        return list(map(self.words.__getitem__, self.word.tolist()))

    @property
    def first_arcs(self) -> np.ndarray:
        """(nodes + 1,) where each node's arcs start."""
        return np.searchsorted(self.start, np.arange(len(self.level) + 1))

    def between(self, first: int, last: int) -> "Lattice":
        """Keep the paths from one node to another.

        The arcs need only be sorted and lead upwards.
        """
        kept = np.flatnonzero((self.start >= first) & (self.stop <= last))
        arcs = list(zip(self.start[kept].tolist(), self.stop[kept].tolist(), strict=True))
        levels = {first: 0}
        leads_on = {last}
        for start, stop in arcs:
            if start in levels:
                levels[stop] = max(levels.get(stop, 0), levels[start] + 1)
        for start, stop in reversed(arcs):
            if stop in leads_on:
                leads_on.add(start)
        nodes = sorted(leads_on & levels.keys())
        kept = kept[np.isin(self.start[kept], nodes) & np.isin(self.stop[kept], nodes)]
        return self._replace(
            start=np.searchsorted(nodes, self.start[kept]),
            stop=np.searchsorted(nodes, self.stop[kept]),
            word=self.word[kept],
            scores=self.scores[kept],
            level=np.array([levels[node] for node in nodes], np.int64),
        )


def _scan(line: str) -> tuple[list[tuple[int, int, str, list[float]]], int]:
    """Return the arcs with their scores as written, and the number of the last node."""
    arcs = []
    node = 0
    opening = _OPEN.match(line)
    at = opening.end() if opening else 0
    while opening and (inner := _OPEN.match(line, at)):
        at = inner.end()
        while arc := _ARC.match(line, at):
            word = re.sub(r"\\(.)", r"\1", arc[1] or arc[2] or "")
            arcs.append((node, node + int(arc[4]), word, [*map(float, arc[3].split(",")[1:])]))
            at = arc.end()
        if not (closing := _CLOSE.match(line, at)):
            break
        at = closing.end()
        node = node + 1
        if node >= MAX_NODES or len(arcs) > MAX_ARCS:
            raise ValueError(f"the lattice has over {MAX_NODES:,} nodes or {MAX_ARCS:,} arcs")
    else:
        if opening and _CLOSE.fullmatch(line, at):
            return arcs, node
    if _NAMED.match(line, at):
        raise ValueError(f"the arc at character {at + 1} has named features, in place of scores")
    raise ValueError(
        f"at character {at + 1}, {quote(line[at:])} does not continue a lattice"
        " such as ((('word',0.5,1),),)"
    )


def _without_empty_arcs(arcs: list[Arc]) -> list[Arc]:
    """Remove the empty arcs, by extending each word's arc over those that follow it or lead to it
    from the start.
    """
    free: defaultdict[int, dict[int, float]] = defaultdict(dict)
    work = 0
    for start, stop, word, score in reversed(arcs):
        for node, more in ({stop: 0.0} | free[stop]).items() if word == EMPTY else ():
            free[start][node] = max(free[start].get(node, -math.inf), score + more)
            work += 1
        if work > 20 * MAX_ARCS:
            raise ValueError("the lattice has too many paths of empty arcs")
    best: dict[tuple[int, int, str], float] = {}
    for start, stop, word, score in arcs:
        origins = {start: 0.0} | ({0: free[0][start]} if start in free[0] else {})
        for origin, before in origins.items() if word != EMPTY else ():
            for node, after in ({stop: 0.0} | free[stop]).items():
                key = origin, node, word
                best[key] = max(best.get(key, -math.inf), before + score + after)
        if len(best) > 2 * MAX_ARCS:
            raise ValueError("the lattice has too many paths of empty arcs")
    return sorted(((*key, score) for key, score in best.items()), key=lambda arc: arc[0])


def _parse(line: str) -> tuple[Lattice, bool | None]:
    """Parse a line of PLF, and tell whether its scores are logarithms.

    Raises ValueError.\n\nThey are taken for logarithms if one is negative, or if one is 0 and none
    is much above it.
    """
    written, last = _scan(line) if line.strip() else ([], 0)
    values = [score for *_, scores in written for score in scores]
    if not values:
        return Lattice.of_sentence([]), None
    logs = min(values) < 0 or (min(values) == 0 and max(values) < _ROUNDING)
    return _lattice(written, last, logs), logs


def _lattice(written: list[tuple[int, int, str, list[float]]], last: int, logs: bool) -> Lattice:
    """Build a lattice from arcs as they were written. An arc's several log-scores are added."""
    arcs = []
    for start, stop, word, scores in written:
        arc = f"the arc {quote(word)} of node {start}"
        if stop <= start:
            raise ValueError(f"{arc} does not lead to a later node, as in a cycle")
        if stop > last or max(map(abs, scores)) > 1e30:
            raise ValueError(f"{arc} leads past the last node, or has a score beyond 1e30")
        score = sum(x if logs else math.log(x) if x else _FLOOR for x in scores)
        arcs.append((start, stop, word or EMPTY, min(max(score, -1e6), 1e6)))
    reached = {0}
    for start, stop, *_ in arcs:
        reached.update([stop] if start in reached else [])
    if arcs and last not in reached:
        raise ValueError("no path leads from the first node to the last")
    arcs = _without_empty_arcs(arcs)
    if not arcs:
        return Lattice.of_sentence([])
    starts, stops, words, weights = zip(*arcs, strict=True)
    numbers = np.array(starts), np.array(stops), np.arange(len(arcs))
    both = np.column_stack([weights, np.zeros(len(arcs))])
    lattice = Lattice(list(words), *numbers, both, np.zeros(0), False).between(0, last)
    return lattice if len(lattice.word) else Lattice.of_sentence([])


def as_lattices(path: PathLike, lines: Iterable[object]) -> Iterator[Lattice]:
    """Parse lines of PLF, and pass lattices through unchanged. `path` names the input in errors."""
    scales: list[bool] = []  # in the order that they come
    for number, line in enumerate(lines, 1):
        try:
            lattice, logs = (line, None) if isinstance(line, Lattice) else _parse(str(line))
        except ValueError as error:
            raise at_line(path, number, f"{error}. Correct it.") from None
        if logs is not None and logs not in scales:
            scales.append(logs)
            if len(scales) == 2:
                before, now = (("probabilities", "logarithms")[scale] for scale in scales)
                logging.getLogger(__name__).warning(
                    f"{name_of(path)}, line {number:,}: its scores are read as {now}, but earlier"
                    f" lines' as {before}. Each line is judged alone: write all as probabilities."
                )
        yield lattice


def _widest_phrase(lattice: Lattice) -> int:
    """Count the most nodes that the arcs of one phrase jump together."""
    nodes = np.arange(len(lattice.level))
    furthest = nodes.copy()
    for _ in range(_MOSES_PHRASE):
        np.maximum.at(furthest, lattice.start, furthest[lattice.stop])
    return int((furthest - nodes).max())


def plf_lines(lattices: Iterable[Lattice]) -> Iterator[str]:
    """Format lattices as PLF, and then warn of what Moses needs in order to read them."""
    longest = 0
    stops: dict[str, int] = {}  # the first line with each fault
    for number, lattice in enumerate(lattices, 1):
        longest = max(longest, _widest_phrase(lattice))
        if not len(lattice.word):
            stops.setdefault("is empty, and Moses takes that for the end of its input", number)
        if EMPTY in lattice.words or any("|" in word for word in lattice.words):
            stops.setdefault(f"has '|' or {EMPTY} in a word, which Moses cannot take", number)
        yield format_plf(lattice)
    log = logging.getLogger(__name__)
    for cause, number in stops.items():
        log.warning(f"line {number:,} {cause}. For Moses, remove or change such lines.")
    if longest > _MOSES_JUMP:
        log.warning(
            f"phrases of {_MOSES_PHRASE} words jump up to {longest:,} nodes. For Moses to use them"
            f" all, give it -max-phrase-length {longest}."
        )


def format_plf(lattice: Lattice) -> str:
    """Format a lattice as Moses reads it: an arc has one probability, the product of its
    weights.
    """
    nodes = [""] * (len(lattice.level) - 1)
    weights = np.exp(np.maximum(lattice.scores.sum(1), -80))
    columns = lattice.start, lattice.stop, lattice.word, weights
    for start, stop, word, weight in zip(*(column.tolist() for column in columns), strict=True):
        spelt = re.sub(r"(['\\])", r"\\\1", lattice.words[word])
        nodes[start] += f"('{spelt}',{weight:.6g},{stop - start}),"
    return f"({''.join(f'({arcs}),' for arcs in nodes)})"
