"""A language model, ready to score."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from itg_torch.corpus.text import Text
from itg_torch.formats.arpa import END, START, UNKNOWN, Ngrams
from itg_torch.runtime.archive import expect, expect_words
from itg_torch.translate.lm import automaton


class LanguageModel:
    def __init__(self, model: Ngrams) -> None:
        self.ngrams = model
        self.order = len(model.ends) - 1
        self._numbers = {word: number for number, word in enumerate(model.words)}
        self.unknown, self.start, self.end = (self._numbers[w] for w in (UNKNOWN, START, END))
        table, suffix = automaton.index(model.prefix, model.word)
        contexts = int(model.ends[-2])
        self.automaton = automaton.Automaton(
            table, model.probability, model.backoff, suffix, contexts
        )

    def numbers(self, words: Iterable[str]) -> np.ndarray:
        """Number words.

        Those that the model lacks, and sentence markers in a text, are the unknown word.
        """
        numbers = np.array([self._numbers.get(word, self.unknown) for word in words], np.int64)
        return np.where((numbers == self.start) | (numbers == self.end), self.unknown, numbers)

    def score(self, text: Text) -> np.ndarray:
        """Compute each sentence's log10 probability, including that of its end."""
        tokens = self.numbers(text.words)[text.tokens]
        return automaton.score_sentences(self.automaton, tokens, text.offsets, self.start, self.end)

    def state(self) -> dict[str, Any]:
        return self.ngrams._asdict()

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> "LanguageModel":
        words = expect_words(state["words"])
        nodes = len(state["word"])
        ends = expect(state["ends"], np.int64, len(state["ends"]), least=1, most=nodes)
        prefix = expect(state["prefix"], np.int64, nodes)
        word = expect(state["word"], np.int64, nodes, most=len(words) - 1)
        length = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
        if (
            ends[:2].tolist() != [1, len(words) + 1]
            or (length[prefix[1:]] + 1 != length[1:]).any()
            or (word[1 : ends[1]] != np.arange(len(words))).any()
        ):
            raise ValueError("the n-grams do not form a tree")
        scores = (
            expect(state[k], np.float32, nodes, least=-1e4, most=1e4) for k in Ngrams._fields[4:]
        )
        return cls(Ngrams(words, ends, prefix, word, *scores))
