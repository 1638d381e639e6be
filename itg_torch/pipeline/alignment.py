"""One pair's result."""

from dataclasses import dataclass, field
from itertools import compress

from itg_torch.chart.tree import Tree
from itg_torch.formats.links import Link, format_pharaoh


@dataclass(frozen=True)
class Alignment:
    """The links of one sentence pair. `str` gives them in Pharaoh format.

    Attributes:
        source: the tokens, as they were given.
        target: likewise.
        links: (source position, target position), from 0 and sorted. A word may have several.
        probabilities: one for each link.
        score: how much likelier the model finds the pair than two unrelated sentences, in nats a
            word. None for a pair that is empty on a side or too long.
    """

    source: list[str]
    target: list[str]
    links: list[Link]
    probabilities: list[float]
    score: float | None
    _in_tree: list[bool] = field(repr=False)

    @property
    def tree(self) -> Tree:
        """The ITG tree. Its leaves are one-to-one: a word's further links are not in it."""
        leaves = compress(self.links, self._in_tree)
        return Tree.from_links(leaves, len(self.source), len(self.target))

    def __str__(self) -> str:
        return format_pharaoh(self.links)
