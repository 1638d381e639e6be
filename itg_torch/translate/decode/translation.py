"""One sentence's translation, and cutting long sentences."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeVar

import numpy as np

from itg_torch.chart.core.tree import Tree
from itg_torch.chart.forest.guided import tree_within
from itg_torch.formats.links import Link

Cut = TypeVar("Cut", Sequence[str], np.ndarray)


@dataclass(frozen=True)
class Translation:
    """One sentence's translation. `str` gives its text.

    Attributes:
        source: the tokens; for a lattice, those of the path that was translated.
        target: the translation's tokens.
        links: (source position, target position). Deleted and inserted words have none.
        score: the model's log-score.
        combinations: how many hypotheses the search scored.
        exact: whether this is known to be the model's best: no beam, and all in one piece.
        features: a phrase-based system's values, by name.
        alternatives: the next best distinct translations, if they were asked for.
    """

    source: list[str]
    target: list[str]
    links: list[Link]
    score: float
    combinations: int
    exact: bool
    features: dict[str, list[float]] = field(default_factory=dict)
    alternatives: list["Translation"] = field(default_factory=list, repr=False)

    @property
    def tree(self) -> Tree:
        """The tree over the links, or over as many of them as an ITG can produce."""
        return tree_within(self.links, len(self.source), len(self.target))

    def __str__(self) -> str:
        return " ".join(self.target)


def pieces(words: Cut, longest: int) -> list[Cut]:
    """Cut a sentence into even parts of at most `longest` words, to be translated separately."""
    cuts = np.linspace(0, len(words), -(-len(words) // longest) + 1).astype(int).tolist()
    return [words[start:stop] for start, stop in pairwise(cuts)]


def joined(parts: Sequence[Translation]) -> Translation:
    if len(parts) == 1:
        return parts[0]
    source: list[str] = []
    target: list[str] = []
    links = []
    for part in parts:
        links += [(len(source) + i, len(target) + j) for i, j in part.links]
        source += part.source
        target += part.target
    names = parts[0].features if parts else ()
    features = {name: np.sum([part.features[name] for part in parts], 0).tolist() for name in names}
    score, work = sum(part.score for part in parts), sum(part.combinations for part in parts)
    return Translation(source, target, links, float(score), work, not parts, features)
