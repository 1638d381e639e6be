"""Word-for-word translations, insertions, deletions and rule probabilities, counted from trees."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from itg_torch.corpus.text import TextBuilder
from itg_torch.formats.links import Link
from itg_torch.runtime.archive import expect, expect_words
from itg_torch.translate.decode.settings import TableSettings, WordSystemWeights
from itg_torch.translate.decode.word.sentence import Choice

_UNSEEN_DELETION = 0.1  # the count of deleting a word that was never seen unaligned


@dataclass(frozen=True)
class WordTable:
    source: list[str]
    target: list[str]
    counts: csr_array  # the last row counts insertions, and the last column deletions
    rules: np.ndarray  # the counts of straight and inverted nodes

    @classmethod
    def count(
        cls, pairs: Iterable[tuple[Sequence[str], Sequence[str], Sequence[Link]]]
    ) -> "WordTable":
        """Count from pairs whose links are one-to-one and in source order."""
        builders = (TextBuilder(), TextBuilder())
        links = []
        rules = np.ones(2)
        for source, target, pair_links in pairs:
            builders[0].add(source)
            builders[1].add(target)
            links.append(np.array(pair_links, np.int64).reshape(-1, 2))
        texts = [builder.finish() for builder in builders]
        pair = np.repeat(np.arange(len(links)), list(map(len, links)))
        flat = np.concatenate(links)
        rules += np.bincount(np.diff(flat[:, 1])[np.diff(pair) == 0] < 0, minlength=2)
        places = [text.offsets[pair] + side for text, side in zip(texts, flat.T, strict=True)]
        partners = np.full(len(texts[0].tokens), len(texts[1].words))
        partners[places[0]] = texts[1].tokens[places[1]]
        inserted = np.delete(texts[1].tokens, places[1])
        rows = np.append(texts[0].tokens, np.full(len(inserted), len(texts[0].words)))
        shape = len(texts[0].words) + 1, len(texts[1].words) + 1
        counts = csr_array((np.ones(len(rows)), (rows, np.append(partners, inserted))), shape=shape)
        return cls(texts[0].words, texts[1].words, counts, rules)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {word: number for number, word in enumerate(self.source)}

    @cached_property
    def _totals(self) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(self.counts.sum(1), 1), np.maximum(self.counts.sum(0), 1)

    def _best(
        self, row: int, k: int, weights: WordSystemWeights
    ) -> tuple[list[tuple[str, float]], float]:
        """Return a row's commonest target words with their scores, and the score of deleting the
        word.
        """
        entries = slice(*self.counts.indptr[row : row + 2])
        columns = self.counts.indices[entries]
        counts = self.counts.data[entries]
        real = columns < len(self.target)
        best = np.argsort(-counts[real], kind="stable")[:k]
        columns = np.append(columns[real][best], len(self.target))
        counts = np.append(counts[real][best], max(counts[~real].sum(), _UNSEEN_DELETION))
        scores = weights.direct * np.log(counts / self._totals[0][row])
        scores += weights.channel * np.log(counts / self._totals[1][columns])
        words = [self.target[column] for column in columns[:-1]]
        return list(zip(words, (scores + weights.word).tolist(), strict=False)), float(scores[-1])

    def choices(
        self, words: Sequence[str], settings: TableSettings, weights: WordSystemWeights
    ) -> list[Choice]:
        """List each word's candidates, alone and after insertions, and its deletion.

        An unknown word can only be copied.
        """
        insertable = self._best(len(self.source), settings.insertable, weights)[0]
        openings = [
            (tuple(word for word, _ in some), sum(score + weights.insertion for _, score in some))
            for size in range(settings.insertions_in_a_row + 1)
            for some in product(insertable, repeat=size)
        ]
        choices = []
        for position, word in enumerate(words):
            candidates = [(word, 0.0)]
            if word in self._numbers:
                candidates, deletion = self._best(self._numbers[word], settings.candidates, weights)
                choices.append(Choice(position, (), deletion + weights.deletion))
            for (opening, cost), (candidate, score) in product(openings, candidates):
                choices.append(Choice(position, (*opening, candidate), cost + score))
        return choices

    def rule_scores(self, weights: WordSystemWeights) -> tuple[float, float]:
        straight, inverted = (weights.rules * np.log(self.rules / self.rules.sum())).tolist()
        return straight, inverted

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("source", "target", "counts", "rules")}

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> "WordTable":
        source, target = expect_words(state["source"]), expect_words(state["target"])
        counts = expect(
            csr_array(state["counts"]), np.float64, len(source) + 1, len(target) + 1, least=1
        )
        return cls(source, target, counts, expect(state["rules"], np.float64, 2, least=1))
