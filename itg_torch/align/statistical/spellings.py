"""How the text spelt the words that a model knows in their normalised forms."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from itg_torch.runtime.archive import expect, expect_words


class Spellings(NamedTuple):
    """The spellings that are not normalised forms. A word's other occurrences were in that form."""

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

    def fractions(
        self, words: Sequence[str], frequency: np.ndarray, numbers: np.ndarray
    ) -> tuple[list[str], np.ndarray, np.ndarray]:
        """List every spelling, its word, and its fraction of that word's occurrences, word by word.

        `numbers` has the word of each of the `forms`.
        """
        spelt = np.bincount(numbers, self.counts, len(words) + 1)[:-1]
        word = np.concatenate([np.arange(len(words)), numbers])
        counts = np.concatenate([frequency - spelt, self.counts])
        order = np.lexsort((-counts, word))
        order = order[(counts[order] > 0) & (word[order] < len(words))]
        every = [*words, *self.forms]
        fractions = counts[order] / frequency[word[order]]
        return list(map(every.__getitem__, order.tolist())), word[order], fractions

    def state(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> "Spellings":
        forms = expect_words(state["forms"])
        counts = expect(state["counts"], np.float64, len(forms), least=1, most=1e15)
        return cls(forms, counts, bool(state["is_whole"]))
