"""A word-based ITG translation system (Wu 1996; Zhang and Gildea 2006)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice, pairwise
from typing import Any

import numpy as np

from itg_torch.chart.tree import Tree
from itg_torch.decode import agenda
from itg_torch.decode.sentence import Found, Sentence, pose
from itg_torch.decode.settings import WordSystemSettings
from itg_torch.decode.word_table import WordTable
from itg_torch.formats.errors import InputError
from itg_torch.formats.links import Link
from itg_torch.kernels.runtime import ordered_map
from itg_torch.lm.model import LanguageModel
from itg_torch.models.stage import Run

_NARROWER_BEAMS = (1e-3, 0.05, 0.5, 1.0)
_TENSOR_BATCH = 16


@dataclass(frozen=True)
class Translation:
    """One sentence's translation. `str` gives its text.

    Attributes:
        source: the tokens.
        target: the translation's.
        links: (source position, target position). Deleted and inserted words have none.
        score: the model's log-score.
        combinations: how many pairs of hypotheses, and hooks, the search scored.
        exact: whether this is known to be the model's best: no beam, and the sentence in one piece.
    """

    source: list[str]
    target: list[str]
    links: list[Link]
    score: float
    combinations: int
    exact: bool

    @property
    def tree(self) -> Tree:
        return Tree.from_links(self.links, len(self.source), len(self.target))

    def __str__(self) -> str:
        return " ".join(self.target)


@dataclass(frozen=True)
class WordSystem:
    settings: WordSystemSettings
    table: WordTable
    language: LanguageModel

    def changed(self, section: str, **values: Any) -> "WordSystem":
        """The system with some settings replaced, unchecked."""
        part = getattr(self.settings, section).model_copy(update=values)
        return replace(self, settings=self.settings.model_copy(update={section: part}))

    def _pose(self, words: Sequence[str]) -> Sentence:
        choices = self.table.choices(words, self.settings.table, self.settings.weights)
        return pose(choices, self.table.rule_scores(self.settings.weights), self.language)

    def _search(self, words: Sequence[str]) -> tuple[Found, bool]:
        """At the budget, the beam narrows, so that every sentence gets a translation."""
        sentence, settings = self._pose(words), self.settings.search
        for beam in (settings.beam, *(beam for beam in _NARROWER_BEAMS if beam > settings.beam)):
            if found := agenda.search(sentence, settings.model_copy(update={"beam": beam})):
                return found, not beam
        raise InputError(f"max_items is {settings.max_items:,}, too few for any search. Raise it.")

    def _search_as_tensors(self, pieces: list[Sequence[str]], run: Run) -> list[tuple[Found, bool]]:
        from itg_torch.decode import chart

        if self.language.order > 2 or self.settings.search.beam:
            raise InputError(
                "the tensor search is exact and needs a bigram model. Use astar or cyk."
            )
        found: dict[int, Found] = {}
        by_length = sorted(range(len(pieces)), key=lambda index: len(pieces[index]))
        for _, group in groupby(by_length, lambda index: len(pieces[index])):
            while batch := list(islice(group, _TENSOR_BATCH)):
                results = chart.search([self._pose(pieces[i]) for i in batch], run.device or "cpu")
                found.update(zip(batch, results, strict=True))
        return [(found[index], True) for index in range(len(pieces))]

    def translate(self, sentences: Sequence[Sequence[str]], run: Run) -> list[Translation]:
        """A long sentence is cut into even pieces, which are translated apart and kept in order."""
        cuts = [
            np.linspace(0, len(words), -(-len(words) // self.settings.search.piece) + 1)
            .astype(int)
            .tolist()
            for words in sentences
        ]
        pieces = [w[a:b] for w, own in zip(sentences, cuts, strict=True) for a, b in pairwise(own)]
        if self.settings.search.method == "tensor":
            results = iter(self._search_as_tensors(pieces, run))
        else:
            results = ordered_map(self._search, pieces, run.threads)
        return [
            _assemble(words, own[:-1], list(islice(results, len(own) - 1)))
            for words, own in zip(sentences, cuts, strict=True)
        ]


def _assemble(
    words: Sequence[str], starts: list[int], pieces: list[tuple[Found, bool]]
) -> Translation:
    target: list[str] = []
    links = []
    for start, (found, _) in zip(starts, pieces, strict=True):
        for choice in found.choices:
            target += choice.words
            if choice.words:
                links.append((start + choice.position, len(target) - 1))
    score = float(sum(found.score for found, _ in pieces))
    combinations = sum(found.combinations for found, _ in pieces)
    exact = len(pieces) < 2 and all(exact for _, exact in pieces)
    return Translation(list(words), target, sorted(links), score, combinations, exact)
