"""The synchronous tree of an alignment."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from itg_torch.chart import shift_reduce
from itg_torch.chart.shift_reduce import T, V

Rule = Literal["leaf", "straight", "inverted"]
_RULES: tuple[Rule, ...] = ("leaf", "straight", "inverted")
_BRACKETS = {"straight": "[]", "inverted": "<>"}
_ESCAPES = {ord(character): f"\\{character}" for character in "\\/[]<>"}
_EMPTY = "ε"


class Node(NamedTuple):
    """A node and its half-open spans.

    A leaf links the first words of its spans. It also holds the words after them that are in no
    other leaf.
    """

    rule: Rule
    source: tuple[int, int]
    target: tuple[int, int]


@dataclass(frozen=True)
class Tree:
    """The one tree of a set of one-to-one links, or a richer grammar's derivation.

    Nodes are a flat tuple in post-order, because the tree of a long pair is too deep for
    recursion. The root is last, and the empty alignment has no nodes.
    """

    nodes: tuple[Node, ...]
    source_length: int
    target_length: int
    derived: bool = False  # by a richer grammar: binary, with a leaf for each unaligned word

    @classmethod
    def from_derivation(cls, nodes: np.ndarray) -> "Tree":
        """From rows that start (rule, s, t, u, v), in post-order."""
        return cls(_nodes(nodes), int(nodes[-1, T]), int(nodes[-1, V]), derived=True)

    @classmethod
    def from_links(
        cls, links: Iterable[tuple[int, int]], source_length: int, target_length: int
    ) -> "Tree":
        """Parse links. Raises ValueError if no ITG can produce them."""
        links = list(links)
        if not all(0 <= i < source_length and 0 <= j < target_length for i, j in links):
            raise ValueError(f"a link lies outside the {source_length} x {target_length} words")
        if any(len(set(side)) < len(links) for side in zip(*links, strict=True)):
            raise ValueError("a tree needs one-to-one links, but a word has several")
        partner = np.full((1, source_length), shift_reduce.UNALIGNED, np.int64)
        for i, j in links:
            partner[0, i] = j
        nodes, count = np.empty((1, 2 * len(links), 5), np.int64), np.empty(1, np.int64)
        shift_reduce.parse_all(partner, np.array([[source_length, target_length]]), nodes, count)
        if count[0] == shift_reduce.NO_TREE:
            raise ValueError("no ITG can produce the order of these links")
        return cls(_nodes(nodes[0, : count[0]]), source_length, target_length)

    @property
    def links(self) -> list[tuple[int, int]]:
        """The leaves' links, in source order."""
        return [(s, u) for rule, (s, t), (u, v) in self.nodes if rule == "leaf" and t > s and v > u]

    def bracketed(
        self, source: Sequence[str] | None = None, target: Sequence[str] | None = None
    ) -> str:
        """Wu's notation, with words or else positions: `[ a/x < b/z c/y > d/ε ]`.

        Children are in source order; `< >` reverses them in the target. Runs of nodes with the
        same rule are flattened, unless the tree is `derived`.
        A backslash protects `\\ / [ ] < >` and the word `ε`.
        """
        name_source, name_target = _namer(source), _namer(target)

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
                link = f"{name_source(s)}/{name_target(u)}"
                stack.append(("straight", [link, *unaligned(s + 1, t, u + 1, v)]))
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


def _nodes(rows: np.ndarray) -> tuple[Node, ...]:
    return tuple(Node(_RULES[rule], (s, t), (u, v)) for rule, s, t, u, v in rows[:, :5].tolist())


def _namer(words: Sequence[str] | None) -> Callable[[int], str]:
    if words is None:
        return str
    return lambda i: f"\\{_EMPTY}" if words[i] == _EMPTY else words[i].translate(_ESCAPES)
