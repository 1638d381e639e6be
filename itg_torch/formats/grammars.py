"""An ITG's rules as text, one a line with its weight. The first rule's left side is the start.

    S -> [ S A ]  0.4        S -> < A S >  0.1
    A -> the/*    0.2        A -> the/ε    0.1        A -> ε/le  0.1
    A -> */*      0.5        A -> */ε      0.05       A -> ε/*   0.05
    A -> the/la   0.1

In `the/*` the lexicon chooses the translation. Any other `*` is every word, by its frequency.
"""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from itg_torch.formats.text import read_lines, split
from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike

MAX_NONTERMINALS = 32
LINKED, SOURCE_ONLY, TARGET_ONLY = range(3)
_SIDE = r"((?:[^\\/]|\\.)+)"
_LEXICAL = re.compile(f"{_SIDE}/{_SIDE}")
_BINARY = re.compile(r"\[ ?(\S+) ([^\s\]]+) ?\]|< ?(\S+) ([^\s>]+) ?>")


class Binary(NamedTuple):
    parent: str
    inverted: int
    first: str
    second: str
    weight: float


class Lexical(NamedTuple):
    parent: str
    kind: int
    word: str | None  # None is any
    weight: float


class WordPair(NamedTuple):
    parent: str
    source: str
    target: str
    weight: float


class Unary(NamedTuple):
    """A rule of a grammar with heads. It is printed, and never read."""

    parent: str
    body: str
    weight: float


Rule = Binary | Lexical | WordPair | Unary


def escaped(word: str) -> str:
    return re.sub(r"[\\/*ε\[<]|^\?$", r"\\\g<0>", word)


def _unescaped(word: str) -> str:
    return re.sub(r"\\(.)", r"\1", word)


def _parse(fields: list[str]) -> Rule:
    parent, arrow, *middle, number = fields
    body = " ".join(middle)
    weight = float(number)
    if arrow not in ("->", "→") or not 0 <= weight < math.inf:
        raise ValueError
    if match := _BINARY.fullmatch(body):
        return Binary(
            parent, int(body[0] == "<"), match[1] or match[3], match[2] or match[4], weight
        )
    match = _LEXICAL.fullmatch(body)
    if not match or match.groups() == ("ε", "ε") or len(middle) > 1:
        raise ValueError
    if match[1] != "ε" and match[2] not in ("*", "ε"):
        if match[1] == "*":
            raise ValueError
        return WordPair(parent, _unescaped(match[1]), _unescaped(match[2]), weight)
    kind = TARGET_ONLY if match[1] == "ε" else SOURCE_ONLY if match[2] == "ε" else LINKED
    word = match[2 if kind == TARGET_ONLY else 1]
    return Lexical(parent, kind, None if word == "*" else _unescaped(word), weight)


def read_rules(path: PathLike, encoding: str | None = None) -> list[Rule]:
    numbered = []
    for number, line in enumerate(read_lines(path, encoding), 1):
        if (fields := split(line)) and not fields[0].startswith("#"):
            try:
                numbered.append((number, _parse(fields)))
            except ValueError:
                raise at_line(
                    path, number,
                    f"{quote(line)} is not a rule. Write 'A -> [ B C ] 0.5', with < > to invert, or"
                    " with x/y, x/*, x/ε or ε/y.",
                ) from None  # fmt: skip
    defined = {rule.parent for _, rule in numbered if rule.weight}
    if not 0 < len(defined) <= MAX_NONTERMINALS:
        raise InputError(
            f"{name_of(path)} defines {len(defined)} nonterminals. Give 1 to {MAX_NONTERMINALS}."
        )
    for number, rule in numbered:
        for name in (
            (rule.parent, rule.first, rule.second) if isinstance(rule, Binary) else rule[:1]
        ):
            if name not in defined:
                raise at_line(path, number, f"{quote(name)} has no rule of any weight. Add one.")
    return [rule for _, rule in numbered]


def rule_lines(rules: Iterable[Rule]) -> Iterator[str]:
    for rule in rules:
        if isinstance(rule, Binary):
            body = ("[ {} {} ]", "< {} {} >")[rule.inverted].format(rule.first, rule.second)
        elif isinstance(rule, WordPair):
            body = f"{escaped(rule.source)}/{escaped(rule.target)}"
        elif isinstance(rule, Unary):
            body = rule.body
        else:
            word = "*" if rule.word is None else escaped(rule.word)
            body = ("{}/*", "{}/ε", "ε/{}")[rule.kind].format(word)
        yield f"{rule.parent} -> {body}\t{rule.weight:.6g}"
