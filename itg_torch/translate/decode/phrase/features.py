"""The features of the log-linear model, and their places in a vector."""

import re
from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

# Names and signs are Moses's, where it has the feature. Those up to LM0 belong to a phrase alone.
FEATURES = {
    "TranslationModel0": 4, "Rarity0": 1, "WordPenalty0": 1, "PhrasePenalty0": 1, "Template0": 1,
    "UnknownWordPenalty0": 1, "LM0": 1, "LM1": 1, "Distortion0": 1, "Inversion0": 1,
    "Orientation0": 8, "InputFeature0": 1, "Rules0": 1,
}  # fmt: skip


def reordering_name(number: int) -> str:
    return f"LexicalReordering{number}"


def may_vary(name: str) -> bool:
    """Tell whether a Moses system sets the number of a feature's values."""
    return bool(re.fullmatch("TranslationModel0|LexicalReordering[0-9]+", name))


class Layout:
    """The place of each feature, given the number of scores in the phrase table and in each
    reordering table.
    """

    def __init__(self, scores: int = 4, reorderings: Sequence[int] = ()) -> None:
        self.reorderings = [reordering_name(number) for number in range(len(reorderings))]
        self.sizes = FEATURES | {"TranslationModel0": scores}
        self.sizes |= zip(self.reorderings, reorderings, strict=True)
        ends = list(accumulate(self.sizes.values()))
        self.place = {
            name: slice(end - size, end)
            for (name, size), end in zip(self.sizes.items(), ends, strict=True)
        }
        self.size = ends[-1]
        self.of_phrase = slice(0, self.place["LM0"].start)
        self.of_arcs = slice(self.place["InputFeature0"].start, self.place["Rules0"].stop)

    def misfit(self, weights: Mapping[str, Sequence[float]]) -> str | None:
        """Describe what is wrong with these weights, or return None."""
        for name, values in weights.items():
            if self.sizes.get(name) != len(values):
                return f"there is no feature {name!r} of {len(values)} values"
        return None

    def vector(self, weights: Mapping[str, Sequence[float]]) -> np.ndarray:
        """Put named weights into one vector. A feature that is not named has weight 0."""
        return np.concatenate(
            [weights.get(name, [0.0] * size) for name, size in self.sizes.items()], dtype=float
        )
