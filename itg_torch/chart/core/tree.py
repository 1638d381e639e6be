"""The synchronous tree of an alignment."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from itg_torch.chart.core import shift_reduce
from itg_torch.chart.core.shift_reduce import LABEL, T, V
from itg_torch.runtime.errors import InputError

Rule = Literal["leaf", "straight", "inverted"]
_RULES: tuple[Rule, ...] = ("leaf", "straight", "inverted")
_BRACKETS = {"straight": "[]", "inverted": "<>"}
_ESCAPES = {ord(character): f"\\{character}" for character in "\\/[]<>"}
_BRACES = {ord(character): f"\\{character}" for character in "{}"}
_EMPTY = "ε"
Block = tuple[tuple[int, int], tuple[int, int]]


class Node(NamedTuple):
    """A node and its half-open spans.

    A leaf links the first words of its spans, or the phrases that `Tree.phrases` gives. It also
    holds the words after them that are in no other leaf.
    """

    rule: Rule
    source: tuple[int, int]
    target: tuple[int, int]


@dataclass(frozen=True)
class Tree:
    """The one tree of a set of links, or a richer grammar's derivation.

    Nodes are a flat tuple in post-order, because the tree of a long pair is too deep for
    recursion. The root is last, and the empty alignment has no nodes.
    """

    nodes: tuple[Node, ...]
    source_length: int
    target_length: int
    derived: bool = False  # by a richer grammar: binary, with a leaf for each unaligned word
    phrases: tuple[Block, ...] = ()  # the linked spans of each leaf that has several links
    # For each node: from `SITG` its nonterminal; from `LITG` and `BLITG`, 1 if its head child is
    # second in the source, and else 0.
    labels: tuple[int, ...] = field(default=(), repr=False)

    @classmethod
    def from_derivation(cls, nodes: np.ndarray, labelled: bool = False) -> "Tree":
        """Build a tree from rows (rule, s, t, u, v) in post-order.

        If `labelled`, a label follows.
        """
        labels = tuple(nodes[:, LABEL].tolist()) if labelled else ()
        return cls(_nodes(nodes), int(nodes[-1, T]), int(nodes[-1, V]), True, labels=labels)

    @classmethod
    def from_links(
        cls,
        links: Iterable[tuple[int, int]],
        source_length: int,
        target_length: int,
        *,
        phrases: bool = False,
    ) -> "Tree":
        """Parse links. Raises ValueError if no ITG can produce them.

        With `phrases`, adjacent words that are all linked with the same adjacent words are a leaf.
        """
        links = list(links)
        check_links(links, source_length, target_length)
        blocks = _blocks(links) if phrases else []
        if phrases:  # the other words of a phrase stand where unaligned ones would
            links = [(s, u) for (s, _), (u, _) in blocks]
        if any(len(set(side)) < len(links) for side in zip(*links, strict=True)):
            raise ValueError("a tree needs one-to-one links, but a word has several")
        partner = np.full((1, source_length), shift_reduce.UNALIGNED, np.int64)
        for i, j in links:
            partner[0, i] = j
        nodes, count = np.empty((1, 2 * len(links), 5), np.int64), np.empty(1, np.int64)
        shift_reduce.parse_all(partner, np.array([[source_length, target_length]]), nodes, count)
        if count[0] == shift_reduce.NO_TREE:
            raise ValueError("no ITG can produce the order of these links")
        several = tuple(((s, t), (u, v)) for (s, t), (u, v) in blocks if (t - s) * (v - u) > 1)
        return cls(_nodes(nodes[0, : count[0]]), source_length, target_length, phrases=several)

    @property
    def leaves(self) -> list[Block]:
        """The source and the target span that each leaf links, in source order."""
        phrases = {source[0]: (source, target) for source, target in self.phrases}
        return [
            phrases.get(s, ((s, s + 1), (u, u + 1)))
            for rule, (s, t), (u, v) in self.nodes
            if rule == "leaf" and t > s and v > u
        ]

    @property
    def links(self) -> list[tuple[int, int]]:
        """The leaves' links, in source order."""
        return [
            link
            for source, target in self.leaves
            for link in itertools.product(range(*source), range(*target))
        ]

    def bracketed(
        self, source: Sequence[str] | None = None, target: Sequence[str] | None = None
    ) -> str:
        """Write the tree in Wu's notation, with words or else positions: `[ a/x < b/z c/y > d/ε ]`.

        Children are in source order; `< >` reverses them in the target. Runs of nodes with the
        same rule are flattened, unless the tree is `derived`.
        A phrase is `{a b}/{x y z}`.
        A backslash protects `\\ / [ ] < >` and the word `ε`, and in a tree with phrases `{ }`.
        """
        name_source, name_target = (_namer(words, bool(self.phrases)) for words in (source, target))
        ends = {s: (t, v) for (s, t), (_, v) in self.leaves}

        def phrase(name: Callable[[int], str], start: int, stop: int) -> str:
            words = " ".join(map(name, range(start, stop)))
            return words if stop - start == 1 else f"{{{words}}}"

        def unaligned(s: int, t: int, u: int, v: int) -> list[str]:
            left = [f"{name_source(i)}/{_EMPTY}" for i in range(s, t)]
            return left + [f"{_EMPTY}/{name_target(j)}" for j in range(u, v)]

        def children(of: Rule, rule: Rule, parts: list[str]) -> list[str]:
            if (rule == of and not self.derived) or len(parts) == 1:
                return parts
            return [" ".join([_BRACKETS[rule][0], *parts, _BRACKETS[rule][1]])]

        stack: list[tuple[Rule, list[str]]] = []
        s, u = self.source_length, self.target_length
        for rule, (s, t), (u, v) in self.nodes:
            if rule == "leaf" and (s == t or u == v):
                stack.append(("straight", unaligned(s, t, u, v)))
            elif rule == "leaf":
                i, j = ends[s]
                link = f"{phrase(name_source, s, i)}/{phrase(name_target, u, j)}"
                stack.append(("straight", [link, *unaligned(i, t, j, v)]))
            else:
                right, left = stack.pop(), stack.pop()
                stack.append((rule, children(rule, *left) + children(rule, *right)))
        prefix = unaligned(0, s, 0, u)
        if stack and not prefix:
            return children("leaf", *stack[0])[0]
        parts = prefix + (children("straight", *stack[0]) if stack else [])
        return children("leaf", "straight", parts)[0] if parts else ""

    def __str__(self) -> str:
        return self.bracketed()


def check_links(links: Iterable[tuple[int, int]], source_length: int, target_length: int) -> None:
    """Raise InputError, which is a ValueError, for a link that is not between two of the words."""
    for i, j in links:
        if not (0 <= i < source_length and 0 <= j < target_length):
            raise InputError(
                f"a link lies outside the {source_length} x {target_length} words: {i}-{j}. Links"
                " count from 0, and must be of the same tokens."
            )


def _nodes(rows: np.ndarray) -> tuple[Node, ...]:
    return tuple(Node(_RULES[rule], (s, t), (u, v)) for rule, s, t, u, v in rows[:, :5].tolist())


def _blocks(links: list[tuple[int, int]]) -> list[Block]:
    """Group links into rectangles. Raises ValueError unless these are full and share no word."""
    linked = set(links)
    blocks = []
    for s, u in sorted(linked):
        if (s - 1, u) not in linked and (s, u - 1) not in linked:
            t = next(i for i in itertools.count(s) if (i, u) not in linked)
            v = next(j for j in itertools.count(u) if (s, j) not in linked)
            blocks.append(((s, t), (u, v)))
    covered = [
        link
        for source, target in blocks
        for link in itertools.product(range(*source), range(*target))
    ]
    words = ([word for span in side for word in range(*span)] for side in zip(*blocks, strict=True))
    if set(covered) != linked or any(len(set(side)) < len(side) for side in words):
        raise ValueError("a word's several links must form a whole block of adjacent words")
    return blocks


def _namer(words: Sequence[str] | None, has_phrases: bool) -> Callable[[int], str]:
    if words is None:
        return str
    escapes = _ESCAPES | _BRACES if has_phrases else _ESCAPES
    return lambda i: f"\\{_EMPTY}" if words[i] == _EMPTY else words[i].translate(escapes)
