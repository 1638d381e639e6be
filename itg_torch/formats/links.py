"""Files of word links: Pharaoh, a column of Pharaoh, NAACL 2003, GIZA++ A3 and our JSON Lines."""

import json
import logging
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import islice
from operator import index
from typing import NamedTuple

from itg_torch.formats.columns import is_header
from itg_torch.formats.tables import fields
from itg_torch.formats.text import read_lines
from itg_torch.runtime.errors import InputError, at_line, counted, name_of, quote
from itg_torch.runtime.files import PathLike

Link = tuple[int, int]
_NUMBER = "([0-9]{1,9})"
_PHARAOH = re.compile(rf"{_NUMBER}([-?p]){_NUMBER}(?:-([PS]))?", re.IGNORECASE)
_NAACL = re.compile(
    rf"\s*{_NUMBER}\s+{_NUMBER}\s+{_NUMBER}(?:\s+([SP]))?(?:\s+[0-9.]+(?:e[-+]?[0-9]+)?)?\s*",
    re.IGNORECASE,
)
_SCORED = re.compile(r"\|\|\| *-?(?:[0-9.]+(?:e[-+]?[0-9]+)?|inf|nan)\s*$")  # by fast_align
_GIZA_NUMBER = re.compile(r"#\s*Sentence pair\s*\(([0-9]{1,18})\)")
_GIZA_POSITIONS = re.compile(r" \(\{((?: [0-9]{1,9})*) \}\)")
_EVIDENT = 20  # this many sentences with links but no position 0 cannot be chance


class Links(NamedTuple):
    """One pair's links, from 0. The sure ones are among the possible."""

    sure: frozenset[Link]
    possible: frozenset[Link]


def _links(marked: Iterable[tuple[int, int, bool]]) -> Links:
    marked = list(marked)
    return Links(
        frozenset((i, j) for i, j, sure in marked if sure), frozenset((i, j) for i, j, _ in marked)
    )


def as_links(given: str | Iterable[Link] | Links, n: int, m: int, name: str) -> Links:
    """Check a caller's links for a pair of n and m words. `name` is for messages."""
    if isinstance(given, str):
        given = _read_pharaoh(name, 1, given)
    elif not isinstance(given, Links):
        try:
            given = _links((index(i), index(j), True) for i, j in given)
        except (TypeError, ValueError):
            raise InputError(f"{name}: give links as 'i-j i?j' or as a list of (i, j).") from None
    for i, j in sorted(given.possible):
        if not (0 <= i < n and 0 <= j < m):
            raise InputError(
                f"{name}: the link {i}-{j}, counted from 0, lies outside its {n} and {m} words."
                " Check the tokens, the order of the sides, and where the links start counting."
            )
    return given


_spell = lru_cache(1 << 16)("%d-%d".__mod__)


def format_pharaoh(links: Iterable[Link]) -> str:
    return " ".join(map(_spell, links))


def read_links(
    path: PathLike,
    encoding: str | None = None,
    base: int | None = 0,
    numbers: Sequence[int] | None = None,
) -> list[Links]:
    """Read any of the formats, which is recognised from the first line.

    Args:
        path: the file.
        encoding: if not UTF-8.
        base: the first position in Pharaoh links, 0 or 1. None infers it where that is evident.
        numbers: the sentences wanted from a NAACL file, in order.
    """
    lines = list(read_lines(path, encoding))
    first = next((line for line in lines if line.strip()), "")
    if first.startswith("# Sentence pair"):
        return _read_giza(path, lines)
    if first.startswith('{"'):
        return [_read_json(path, number, line) for number, line in enumerate(lines, 1)]
    if _NAACL.fullmatch(first):
        return _read_naacl(path, lines, numbers)
    if _SCORED.search(first):
        lines = [_SCORED.sub("", line) for line in lines]
        first = next((line for line in lines if line.strip()), "")
    bars = "|||" in first
    has_header = False
    if (bars or "\t" in first) and not all(map(_PHARAOH.fullmatch, first.split())):
        lines = [" ".join(fields(line, bars)[2:]) for line in _with_columns(path, lines, bars)]
        has_header = lines[0].strip().isalpha() and is_header(fields(first, bars))
    numbered = islice(enumerate(lines, 1), has_header, None)
    return _rebase(path, [_read_pharaoh(path, number, line) for number, line in numbered], base)


def _with_columns(path: PathLike, lines: list[str], bars: bool) -> list[str]:
    if all(len(fields(line, bars)) < 3 for line in lines):
        raise InputError(f"{name_of(path)} has no third column. Give source, target and links.")
    return lines


def _read_pharaoh(path: PathLike, number: int, line: str) -> Links:
    marked = []
    for token in line.split():
        match = _PHARAOH.fullmatch(token)
        if not match:
            remedy = "Write i-j, or for a possible link i?j, ipj or i-j-P."
            raise at_line(path, number, f"{quote(token)} is not a link. {remedy}")
        sure = match[2] == "-" and match[4] not in ("P", "p")
        marked.append((int(match[1]), int(match[3]), sure))
    return _links(marked)


def _rebase(path: PathLike, pairs: list[Links], base: int | None) -> list[Links]:
    if base == 0:
        return pairs
    zero = next((n for n, pair in enumerate(pairs, 1) if any(0 in x for x in pair.possible)), None)
    linked = sum(bool(pair.possible) for pair in pairs)
    if zero and base == 1:
        raise at_line(
            path, zero, "a position is 0, so the file does not count from 1. Give base 0."
        )
    if zero or not linked:
        return pairs
    if base is None and linked < _EVIDENT:
        raise InputError(
            f"{name_of(path)} has no position 0, so it may count from 0 or from 1."
            " Say which with --gold-base 0 or --gold-base 1."
        )
    if base is None:
        logging.getLogger(__name__).warning(
            "%s has no position 0 in %s, so it is read as counting from 1. If it does not, give"
            " --gold-base 0.", name_of(path), counted(linked, "sentence"),
        )  # fmt: skip
    return [Links(*(frozenset((i - 1, j - 1) for i, j in part) for part in pair)) for pair in pairs]


def _read_json(path: PathLike, number: int, line: str) -> Links:
    try:
        links = json.loads(line)["links"] if line.strip() else []
        return _read_pharaoh(path, number, format_pharaoh(links))
    except (ValueError, KeyError, TypeError, RecursionError):
        message = 'expected a JSON object with "links": [[i, j], ...], as --format jsonl writes.'
        raise at_line(path, number, message) from None


def _read_giza(path: PathLike, lines: list[str]) -> list[Links]:
    """Read a GIZA++ A3 file.

    Pairs are sorted by their numbers, as each thread of MGIZA writes only some.
    """
    while not lines[-1].strip():
        lines.pop()
    pairs: dict[int, tuple[int, Links]] = {}  # by number: its line, and its links
    for at in range(0, len(lines), 3):
        block = lines[at : at + 3]
        if len(block) < 3 or not block[0].startswith("#") or not block[2].startswith("NULL ({"):
            message = "a GIZA++ pair needs a comment, the target, and 'NULL ({ }) word ({ 1 })'."
            raise at_line(path, at + 1, f"{message} Check that the file is whole.")
        groups = _GIZA_POSITIONS.findall(block[2])[1:]
        marked = [(i, int(j) - 1, True) for i, group in enumerate(groups) for j in group.split()]
        if any(j < 0 for _, j, _ in marked):
            raise at_line(path, at + 3, "a position is 0, but GIZA++ counts from 1. Correct it.")
        written = _GIZA_NUMBER.match(block[0])
        number = int(written[1]) if written else at // 3 + 1
        if number in pairs:
            message = f"pair number {number:,} comes twice. Join each part of one run once."
            raise at_line(path, at + 1, message)
        pairs[number] = at + 1, _links(marked)
    for wanted, number in enumerate(sorted(pairs), 1):
        if number != wanted:
            cause = f"this is pair number {number:,}, but there is no number {wanted:,}."
            raise at_line(
                path, pairs[number][0], f"{cause} Join all the run's parts, in any order."
            )
    return [pairs[number][1] for number in sorted(pairs)]


def _read_naacl(path: PathLike, lines: list[str], numbers: Sequence[int] | None) -> list[Links]:
    sentences: dict[int, list[tuple[int, int, bool]]] = {}
    for number, line in enumerate(lines, 1):
        if match := _NAACL.fullmatch(line):
            sentence, i, j = map(int, match.groups()[:3])
            links = sentences.setdefault(sentence, [])
            if i and j:  # position 0 is the null word
                links.append((i - 1, j - 1, match[4] not in ("P", "p")))
        elif line.strip():
            expected = "'sentence i j [S|P] [confidence]', like the first line"
            raise at_line(path, number, f"{quote(line)} is not {expected}. Correct or remove it.")
    if numbers is None or len(numbers) == len(sentences):
        numbers = numbers if numbers and set(numbers) == set(sentences) else sorted(sentences)
    elif stray := sentences.keys() - set(numbers):
        raise InputError(
            f"{name_of(path)} has links for {counted(len(sentences), 'sentence')}, such as number"
            f" {min(stray)}, that cannot be matched to {counted(len(numbers), 'line')}."
            " Give the text with its <s snum=N> tags, with --source."
        )
    return [_links(sentences.get(number, [])) for number in numbers]
