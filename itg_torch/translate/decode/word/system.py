"""A word-based ITG translation system (Wu 1996; Zhang and Gildea 2006a, section 4)."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from itg_torch.runtime.batches import batched
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.run import Run
from itg_torch.runtime.threads import map_all
from itg_torch.translate.decode.settings import WordSystemSettings
from itg_torch.translate.decode.translation import Translation, joined, pieces
from itg_torch.translate.decode.word import agenda
from itg_torch.translate.decode.word.sentence import Found, Sentence, pose
from itg_torch.translate.decode.word.table import WordTable
from itg_torch.translate.lm.model import LanguageModel

_NARROWER_BEAMS = (1e-3, 0.05, 0.5, 1.0)
_STREAMED_SENTENCES = 500
_TABULATED = 64  # sentences whose language models the tensor search holds at once


@dataclass(frozen=True)
class WordSystem:
    settings: WordSystemSettings
    table: WordTable
    language: LanguageModel

    def changed(self, section: str, **values: Any) -> "WordSystem":
        """Return the system with some settings replaced, which are not validated."""
        part = getattr(self.settings, section).model_copy(update=values)
        return replace(self, settings=self.settings.model_copy(update={section: part}))

    def _pose(self, words: Sequence[str]) -> Sentence:
        choices = self.table.choices(words, self.settings.table, self.settings.weights)
        return pose(choices, self.table.rule_scores(self.settings.weights), self.language)

    def _search(self, words: Sequence[str]) -> tuple[Found, bool]:
        """Search, and tell whether that was exact.

        Past the budget the beam narrows, so that every sentence is translated.
        """
        sentence = self._pose(words)
        settings = self.settings.search
        for beam in (settings.beam, *(beam for beam in _NARROWER_BEAMS if beam > settings.beam)):
            if found := agenda.search(sentence, settings.model_copy(update={"beam": beam})):
                return found, not beam
        raise InputError(f"max_items is {settings.max_items:,}, too few for any search. Raise it.")

    def _search_as_tensors(self, parts: list[Sequence[str]], run: Run) -> list[tuple[Found, bool]]:
        from itg_torch.translate.decode.word import tensor

        if self.settings.search.beam:
            raise InputError("the tensor search is exact. Set the beam to 0, or use astar or cyk.")
        results = []
        by_length = np.argsort(list(map(len, parts)), kind="stable")
        for first in range(0, len(parts), _TABULATED):
            sentences = [self._pose(parts[at]) for at in by_length[first : first + _TABULATED]]
            results += tensor.search(sentences, run.device or "cpu")
        return [(results[at], True) for at in np.argsort(by_length)]

    def translate(self, sentences: Sequence[Sequence[str]], run: Run) -> list[Translation]:
        cut = [pieces(words, self.settings.search.piece) for words in sentences]
        flat = [part for parts in cut for part in parts]
        if self.settings.search.method == "tensor":
            results = iter(self._search_as_tensors(flat, run))
        else:
            run.stays_on_cpu("every word decoder but the method 'tensor'")
            results = iter(map_all(self._search, flat, run.threads))
        return [joined([_spelt(part, *next(results)) for part in parts]) for parts in cut]

    def stream(self, parts: Iterable[Iterable[Sequence[str]]], run: Run) -> Iterator[Translation]:
        """Translate the parts of a text in turn, finishing each before the next is read."""
        search = self.settings.search
        if search.method == "tensor" and not search.hooks:
            logging.getLogger(__name__).warning("the tensor search has hooks. Use cyk for none.")
        line = 0
        for some in chain.from_iterable(batched(part, _STREAMED_SENTENCES) for part in parts):
            for result in self.translate(some, run):
                line += 1
                if not search.beam and not result.exact and len(result.source) <= search.piece:
                    logging.getLogger(__name__).warning(
                        f"line {line:,} outgrew max_items, so it was searched with a beam."
                    )
                yield result


def _spelt(words: Sequence[str], found: Found, exact: bool) -> Translation:
    target: list[str] = []
    links = []
    for choice in found.choices:
        target += choice.words
        if choice.words:
            links.append((choice.position, len(target) - 1))
    return Translation(list(words), target, sorted(links), found.score, found.combinations, exact)
