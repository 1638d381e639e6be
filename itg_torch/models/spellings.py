"""How the text spelt the words that a model knows in their normalised forms."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from itg_torch.formats.archive import expect, expect_words


class Spellings(NamedTuple):
    """Those that are not normalised forms. A word's other occurrences were spelt as it is."""

    forms: list[str]
    counts: np.ndarray
    is_whole: bool = True  # False if some of the text has left no record

    def plus(self, other: "Spellings | None") -> "Spellings":
        if other is None:
            return self._replace(is_whole=False)
        totals = Counter(dict(zip(other.forms, other.counts.tolist(), strict=True)))
        totals.update(dict(zip(self.forms, self.counts.tolist(), strict=True)))
        counts = np.array(list(totals.values()), np.float64)
        return Spellings(list(totals), counts, self.is_whole and other.is_whole)

    def shares(
        self, words: Sequence[str], frequency: np.ndarray, numbers: np.ndarray
    ) -> tuple[list[str], np.ndarray, np.ndarray]:
        """Every spelling, its word and its share of it, by word. `numbers` has each form's."""
        spelt = np.bincount(numbers, self.counts, len(words) + 1)[:-1]
        word = np.concatenate([np.arange(len(words)), numbers])
        counts = np.concatenate([frequency - spelt, self.counts])
        order = np.lexsort((-counts, word))
        order = order[(counts[order] > 0) & (word[order] < len(words))]
        every = [*words, *self.forms]
        shares = counts[order] / frequency[word[order]]
        return list(map(every.__getitem__, order.tolist())), word[order], shares

    def state(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> "Spellings":
        forms = expect_words(state["forms"])
        counts = expect(state["counts"], np.float64, len(forms), least=1, most=1e15)
        return cls(forms, counts, bool(state["is_whole"]))
