"""Alignment templates (Och, Tillmann and Ney 1999): phrase pairs over word classes.

They are the units of Zens et al. (2004, section 2). Here a template gives one translation, not one
for each choice of words from its classes.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from itg_torch.formats.moses import BARS, PAIR_COUNT
from itg_torch.runtime import archive
from itg_torch.runtime.arrays import runs
from itg_torch.translate.phrases.corpus import LinkedText, word_counts
from itg_torch.translate.phrases.extraction import extract
from itg_torch.translate.phrases.table import PhraseTable

_LEAST_COUNT, _LIMIT, _UNSEEN = 2, 5, -100.0


@dataclass(frozen=True)
class Templates:
    """Templates, in which each target position takes its class's likeliest translation of the words
    linked with it.
    """

    table: PhraseTable  # its words are the classes, then the padding
    classes: np.ndarray  # of each source word
    best: np.ndarray  # (words, classes + 1) the target word; the padding's row is for no link
    scores: np.ndarray  # (words, classes + 1, 2) log p(source | target) and log p(target | source)

    @classmethod
    def of(
        cls, text: LinkedText, classes: tuple[np.ndarray, np.ndarray], size: int, longest: int
    ) -> "Templates":
        corpus = text.corpus._replace(
            source=classes[0][text.corpus.source], target=classes[1][text.corpus.target]
        )
        parts = extract(text._replace(words=[*map(str, range(size)), BARS], corpus=corpus), longest)
        table = PhraseTable.of(
            (part.where(part.counts[:, PAIR_COUNT] >= _LEAST_COUNT) for part in parts), _LIMIT
        )
        source, target, counts = word_counts(text)
        log_probabilities = np.log(
            np.stack([counts / np.bincount(side, counts)[side] for side in (target, source)], 1)
        )
        order = np.argsort(-counts, kind="stable")
        order = order[target[order] != text.pad]
        order = order[
            np.unique(source[order] * size + classes[1][target[order]], return_index=True)[1]
        ]
        best = np.full((len(text.words), size + 1), text.pad, np.int32)
        scores = np.full((*best.shape, 2), _UNSEEN, np.float32)
        place = source[order], classes[1][target[order]]
        best[place] = target[order]
        scores[place] = log_probabilities[order]
        scores[:, size] = 0
        return cls(table, classes[0], best, scores)

    def classes_of(self, numbers: np.ndarray) -> np.ndarray:
        """Return the words' classes. An unknown word gets one that is in no template."""
        known = np.minimum(numbers, len(self.classes) - 1)
        return np.where(known == numbers, self.classes[known], len(self.table.words))

    def fill(self, phrases: np.ndarray, pad: int) -> tuple[np.ndarray, ...]:
        """Apply the templates that fit padded source phrases.

        Return each one's entry, phrase, target words and lexical scores.
        """
        classes = np.where(phrases == pad, self.table.pad, self.classes_of(phrases))
        entry, row = runs(*self.table.look_up(classes).T)
        kinds, masks = self.table.target[entry], self.table.masks[entry]
        linked = (masks[..., None] >> np.arange(phrases.shape[1]) & 1).astype(bool)
        given = np.where(linked, phrases[row, None], pad)
        priority = np.where(
            linked | (masks == 0)[..., None], self.scores[given, kinds[..., None], 1], -np.inf
        )
        given = np.take_along_axis(given, priority.argmax(2)[..., None], 2)[..., 0]
        scores = self.scores[given, kinds]
        fits = (scores > _UNSEEN).all((1, 2))
        return tuple(part[fits] for part in (entry, row, self.best[given, kinds], scores.sum(1)))

    def state(self) -> dict[str, Any]:
        return archive.from_parts(table=self.table.state()) | {
            k: getattr(self, k) for k in ("classes", "best", "scores")
        }

    @classmethod
    def restore(cls, state: Mapping[str, Any], words: int, longest: int) -> "Templates":
        table = PhraseTable.restore(archive.part(state, "table"))
        size = len(table.words)
        if table.source.shape[1] != longest:
            raise ValueError("the templates do not fit the table")
        return cls(
            table,
            archive.expect(state["classes"], np.int32, words, most=size - 1),
            archive.expect(state["best"], np.int32, words, size, most=words - 1),
            archive.expect(state["scores"], np.float32, words, size, 2, least=_UNSEEN, most=0),
        )
