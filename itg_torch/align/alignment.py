"""The result of aligning one pair."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from itertools import compress
from typing import Any, Literal, overload

import numpy as np

from itg_torch.align.statistical.stage import Decoded
from itg_torch.chart.core.dependencies import dependencies
from itg_torch.chart.core.shift_reduce import LABEL
from itg_torch.chart.core.tree import Tree
from itg_torch.chart.forest.guided import locate, tree_within
from itg_torch.chart.forest.guided_kernel import FIRST_WORD_PAIR, IN_TREE, MAX_WORDS
from itg_torch.corpus.tokens import Sentence, offsets_in
from itg_torch.formats.links import Link, Links, as_links, format_pharaoh
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import PathLike

_FAINT = 0.01  # posteriors below this are not kept
Fields = tuple[Any, ...]
_BEFORE = np.array([f"{place}-" for place in range(MAX_WORDS)], bytes)  # padded with zeros
_AFTER = np.array([f"{place} " for place in range(MAX_WORDS)], bytes)


@dataclass(frozen=True)
class Alignment:
    """The links of one sentence pair. Iterating gives them, and `str` their Pharaoh format.

    Attributes:
        source: the tokens, as they were given.
        target: likewise.
        links: (source position, target position), from 0 and sorted. A word may have several.
        probabilities: one for each link.
        score: how much likelier the model finds the pair than two unrelated sentences, in nats a
            word. None for a pair that is empty on a side or too long.
        exact: whether A* proved the tree the best; None if it was not asked to.
    """

    source: list[str]
    target: list[str]
    links: list[Link] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    score: float | None = None
    exact: bool | None = None
    _in_tree: list[bool] = field(default_factory=list, repr=False)
    _cells: tuple[np.ndarray, np.ndarray] | None = field(default=None, repr=False, compare=False)
    _derivation: tuple[np.ndarray, bool] | None = field(default=None, repr=False, compare=False)
    _given: tuple[Sentence, Sentence] | None = field(default=None, repr=False, compare=False)

    def _text(self, side: int) -> str:
        given = self._given and self._given[side]
        return given if isinstance(given, str) else " ".join((self.source, self.target)[side])

    @property
    def source_offsets(self) -> list[tuple[int, int]]:
        """Each token's start and end in the string that was given, or in the tokens joined by
        spaces.
        """
        return offsets_in(self._text(0), self.source)

    @property
    def target_offsets(self) -> list[tuple[int, int]]:
        """The same for the target's tokens."""
        return offsets_in(self._text(1), self.target)

    @overload
    def project(self, annotation: str) -> str: ...

    @overload
    def project(
        self, annotation: Iterable[Any], *, characters: bool = False, scheme: str | None = None
    ) -> list[Any]: ...

    def project(
        self,
        annotation: str | Iterable[Any],
        *,
        characters: bool = False,
        scheme: str | None = None,
    ) -> str | list[Any]:
        """Carry what is marked in the source over to the target. The result is well nested.

        Args:
            annotation: (start, end) spans, each maybe with more items, such as a label, or mappings
                with a "start" and an "end"; or a label for each token; or the source's text with
                inline tags.
            characters: the spans count the characters of the text that was aligned, not its tokens.
            scheme: of the labels: IO, IOB1, IOB2, IOE1, IOE2, BIOES or BILOU. By default it is told
                from this sentence, which is not always enough.

        Returns:
            The same of the target. A span with no counterpart is None, and its tags are empty.
        """
        from itg_torch.align.projection import annotations, inline_tags
        from itg_torch.align.projection.atoms import Atoms
        from itg_torch.formats.markup import marked_line

        items = [] if isinstance(annotation, str) else list(annotation)
        are_labels = all(isinstance(item, str) for item in items) and not isinstance(
            annotation, str
        )
        if scheme is not None and not are_labels:
            raise InputError("`scheme` is for labels. Drop it.")
        if characters and (isinstance(annotation, str) or (are_labels and items)):
            raise InputError("`characters` is for spans. Drop it.")
        if isinstance(annotation, str):
            source, target = marked_line(annotation), marked_line(self._text(1))
            Atoms.of_text(source.plain.text, self.source)  # which refuses another sentence
            return inline_tags.project_tags(self, source, target, source.elements)[0]
        if are_labels and (items or scheme is not None):
            return annotations.project_labels(self, items, scheme)[0]
        if characters:
            return annotations.project_characters(self, items, (self._text(0), self._text(1)))
        return annotations.project_spans(self, items)

    @property
    def _leaves(self) -> list[Link]:
        """The links of the tree, without building it where they are known."""
        if self._derivation is None and self._in_tree:
            return list(compress(self.links, self._in_tree))
        return self.tree.links if self.links else []

    @property
    def tree(self) -> Tree:
        """The ITG tree. An aligner's leaves are one-to-one: a word's further links are not in it.

        In an `Alignment` made from links alone, a whole block of links is one leaf.
        """
        if self._derivation is not None:
            return Tree.from_derivation(self._derivation[0])
        if not self._in_tree:
            with suppress(ValueError):
                return Tree.from_links(self.links, len(self.source), len(self.target), phrases=True)
            return tree_within(self.links, len(self.source), len(self.target))
        leaves = compress(self.links, self._in_tree)
        return Tree.from_links(leaves, len(self.source), len(self.target))

    def heads(
        self, choice: Literal["model", "left", "right"] = "model"
    ) -> tuple[list[int], list[int]]:
        """Return each source word's and each target word's head, counted from 1, with 0 for the
        root.

        "left" and "right" make that child the head of every node. "model" is a lexicalised
        grammar's own choice, and else "left".
        """
        if choice not in ("model", "left", "right"):
            raise InputError(f"heads is {choice!r}, but must be model, left or right.")
        tree = self.tree
        children: int | list[int] = int(choice == "right")
        if choice == "model" and self._derivation is not None:
            nodes, has_heads = self._derivation
            children = nodes[:, LABEL].tolist() if has_heads else children
        return dependencies(tree, 0, children), dependencies(tree, 1, children)

    @property
    def posteriors(self) -> np.ndarray:
        """(n, m) the probability of every link, chosen or not, or 0 where it is under 0.01."""
        matrix = np.zeros((len(self.source), len(self.target)), np.float32)
        if self._cells is not None:
            matrix.put(*self._cells)
        return matrix

    def plot(
        self,
        path: PathLike | None = None,
        *,
        gold: str | Iterable[Link] | Links | None = None,
        kind: Literal["matrix", "tree", "both"] = "both",
    ) -> Any:
        """Draw the pair. Needs the `plot` extra.

        Args:
            path: a .svg, .png or .pdf file to write.
            gold: links to mark, as a Pharaoh line or as positions.
            kind: the link matrix with the tree's blocks, the tree, or both.

        Returns:
            A matplotlib figure.
        """
        from itg_torch.plot import alignment, canvas

        marked = (
            None if gold is None else as_links(gold, len(self.source), len(self.target), "gold")
        )
        tree = Tree.from_links(
            self.tree.links, len(self.source), len(self.target), phrases=bool(self.tree.phrases)
        )
        parts = (self.source, self.target, self.links, self.posteriors, tree, marked)
        figure = alignment.draw(alignment.Picture(*parts), kind)
        if path is not None:
            canvas.save(figure, path)
        return figure

    def _repr_svg_(self) -> str | None:
        """Draw the pair for a notebook, which shows text instead where this returns None."""
        if not find_spec("matplotlib") or self.score is None:
            return None
        from itg_torch.plot import alignment, canvas

        if max(len(self.source), len(self.target)) > alignment.MAX_WORDS:
            return None
        return canvas.render(self.plot(), "svg").decode()

    def __iter__(self) -> Iterator[Link]:
        return iter(self.links)

    def __str__(self) -> str:
        return format_pharaoh(self.links)


def fields_by_pair(shapes: np.ndarray, decoded: Decoded) -> Iterator[Fields]:
    """List, for each pair of a batch, the fields of its `Alignment` that follow its tokens.

    The dense arrays are read at once, so that they can be freed. Python's objects are made later.
    """
    chosen = np.flatnonzero(decoded.marks > 0)
    kept = np.flatnonzero(decoded.probabilities >= _FAINT)
    _, i, j = locate(shapes, chosen)
    of_links = decoded.probabilities[chosen], decoded.marks[chosen] == IN_TREE
    places = kept - shapes[locate(shapes, kept)[0], FIRST_WORD_PAIR]
    values = decoded.probabilities[kept]
    scores, proofs, trees, has_heads = decoded[2:]

    def by_pair(cells: np.ndarray) -> Iterator[slice]:
        bounds = [*np.searchsorted(cells, shapes[:, FIRST_WORD_PAIR]).tolist(), len(cells)]
        return map(slice, bounds, bounds[1:])

    def fields() -> Iterator[Fields]:
        links = list(zip(i.tolist(), j.tolist(), strict=True))
        probabilities, in_tree = (array.tolist() for array in of_links)
        exact = [None] * len(shapes) if proofs is None else proofs.tolist()
        rows = zip(by_pair(chosen), by_pair(kept), scores.tolist(), exact, strict=True)
        for pair, (linked, near, score, proved) in enumerate(rows):
            nodes = trees.get(pair) if trees else None
            derivation = None if nodes is None else (nodes, has_heads)
            yield (
                links[linked],
                probabilities[linked],
                score,
                proved,
                in_tree[linked],
                (places[near], values[near]),
                derivation,
            )

    return fields()


def pharaoh_by_pair(shapes: np.ndarray, marks: np.ndarray) -> list[str]:
    """Write each pair's marked links as `format_pharaoh` does, for a whole batch at once."""
    pair, i, j = locate(shapes, np.flatnonzero(marks > 0))
    rows = np.full((len(pair) + len(shapes), 2), b"\n", _BEFORE.dtype)  # links, and line ends
    rows[:, 1] = b""
    places = np.arange(len(pair)) + pair
    rows[places, 0] = _BEFORE[i]
    rows[places, 1] = _AFTER[j]
    text = rows.tobytes().translate(None, b"\0").replace(b" \n", b"\n").decode()
    return text.split("\n")[:-1]


def from_links(source: list[str], target: list[str], links: Iterable[Link]) -> Alignment:
    """Make an alignment of another tool's links, each of which counts as certain."""
    links = sorted(links)
    places = np.array([i * len(target) + j for i, j in links], np.int64)
    certain = np.ones(len(links), np.float32)
    return Alignment(source, target, links, certain.tolist(), 0.0, _cells=(places, certain))
