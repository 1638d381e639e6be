"""One language's words as a model knows them: their forms, stems, frequencies and habits."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, repeat
from operator import itemgetter, ne
from typing import Any, NamedTuple

import numpy as np
from anyascii import anyascii

from itg_torch.align.statistical.attachment import (
    CLOSES,
    COMMONNESS,
    FAMILIARITY,
    OPENS,
    PUNCTUATION,
)
from itg_torch.align.statistical.slot_kernels import MAX_LETTERS
from itg_torch.align.statistical.spellings import Spellings
from itg_torch.corpus.normalisation import normalise
from itg_torch.corpus.parts import Corpus, totals_by_side
from itg_torch.corpus.text import Text, number_items
from itg_torch.runtime.archive import expect, expect_words, from_states, part
from itg_torch.runtime.arrays import offsets_of
from itg_torch.runtime.run import Run

_ACCENTS = re.compile("[\u0300-\u036f]")
_ALPHANUMERIC = re.compile(r"[^\W_]")
_MAY_BE_WIDE = re.compile("[^\0-\u10ff]")
_WIDE_LETTERS = 3  # a Chinese character says about as much as this many letters
_FAMILIAR = 100  # occurrences after which a word is as well known as it gets
_RARE = 1e-3  # words below this probability are all equally uncommon


def _without_accents(word: str) -> str:
    if word.isascii():
        return word
    return unicodedata.normalize("NFC", _ACCENTS.sub("", unicodedata.normalize("NFD", word)))


def stem(word: str, letters: int) -> str:
    """Return the first letters of a word, without accents."""
    word = _without_accents(word)
    for end, character in enumerate(word, 1):
        letters -= _WIDE_LETTERS if unicodedata.east_asian_width(character) == "W" else 1
        if letters <= 0:
            return word[:end]
    return word


def _stems(words: Sequence[str], lengths: Sequence[int]) -> Iterator[list[str]]:
    """Yield every word's `stem` of each length. Words with no wide character are only sliced."""
    plain = list(map(_without_accents, words))
    wide = list(compress(range(len(words)), map(_MAY_BE_WIDE.search, plain)))
    for letters in lengths:
        stems = list(map(itemgetter(slice(letters)), plain))
        for number in wide:
            stems[number] = stem(words[number], letters)
        yield stems


def _spellings(words: Sequence[str]) -> np.ndarray:
    """Spell words in Latin letters, so that names match across scripts.

    The last column is the length.
    """
    latin = [word if word.isascii() else anyascii(word[:MAX_LETTERS]).lower() for word in words]
    rows = np.array(latin, f"S{MAX_LETTERS + 1}").view(np.uint8).reshape(-1, MAX_LETTERS + 1)
    rows[:, MAX_LETTERS] = np.minimum(np.fromiter(map(len, latin), int), MAX_LETTERS)
    return rows


def _is_punctuation(words: Sequence[str]) -> np.ndarray:
    return np.array([not (word.isalnum() or _ALPHANUMERIC.search(word)) for word in words], bool)


def spellings_of(words: Sequence[str], counts: np.ndarray) -> Spellings:
    """Record the spellings, among a text's distinct tokens, that are not normalised forms."""
    kept = np.flatnonzero(np.fromiter(map(ne, words, map(normalise, words)), bool) & (counts > 0))
    return Spellings([words[index] for index in kept.tolist()], counts[kept])


def _levels(words: list[str], stem_lengths: Sequence[int]) -> tuple[list[list[str]], np.ndarray]:
    """Build the `levels` and the `units` of a `Vocabulary`."""
    stems = list(map(number_items, _stems(words, stem_lengths)))
    levels, numbers = zip(*stems, (words, np.arange(len(words))), strict=True)
    starts = offsets_of(np.array([len(level) for level in levels]))[:-1]
    return list(levels), (np.stack(numbers, 1) + starts).astype(np.int32)


def _tally(text: Text, is_punctuation: np.ndarray) -> np.ndarray:
    """Count (3, words) how often each word occurs, opens a clause and closes one."""
    chosen = [text.tokens]
    punctuation = is_punctuation[text.tokens]
    for shift, ends in ((1, text.offsets[:-1]), (-1, text.offsets[1:] - 1)):
        at_edge = np.roll(punctuation, shift)
        at_edge[ends] = True
        chosen.append(text.tokens[at_edge])
    return np.array([np.bincount(tokens, minlength=len(text.words)) for tokens in chosen], float)


class Words(NamedTuple):
    """The distinct words of some text, looked up in a vocabulary."""

    index: np.ndarray  # type: ignore[assignment]  # the vocabulary's size if unknown
    units: np.ndarray  # (words, levels); the number of units if unknown
    spellings: np.ndarray  # (words, MAX_LETTERS + 1)
    traits: np.ndarray  # (words, 5), by the columns of `align.statistical.attachment`
    stem_rank: np.ndarray  # each one's place in an order that keeps those of each stem together

    def take(self, numbers: np.ndarray) -> "Words":
        return Words._make(field.take(numbers, 0) for field in self)


@dataclass(frozen=True)
class Vocabulary:
    """Words, commonest first. A *unit* is a stem or a word, numbered level after level."""

    stem_lengths: list[int]
    levels: list[list[str]]  # the stems of each length, then the words
    units: np.ndarray  # (words, levels)
    frequency: np.ndarray
    edges: np.ndarray  # (words, 2) log of how much more than others a word opens or closes a clause
    spellings: Spellings | None = None  # models of format version 1 have none

    @classmethod
    def of(cls, words: list[str], tally: np.ndarray, stem_lengths: Sequence[int]) -> "Vocabulary":
        """Take normalised words and their `_tally`. One that never occurs counts once."""
        frequency, *at_edges = tally
        tokens = frequency.sum()
        frequency = np.maximum(frequency, 1)
        edges = []
        for seen in at_edges:
            rate = max(seen.sum(), 1) / max(tokens, 1)
            edges.append(np.log((seen / rate + 2) / (frequency + 2)))
        return cls(list(stem_lengths), *_levels(words, stem_lengths), frequency, np.stack(edges, 1))

    def plus(self, other: "Vocabulary") -> "Vocabulary":
        """Merge this vocabulary with that of another text."""
        words, numbers = number_items([*self.words, *other.words])
        counts = np.concatenate([self.frequency, other.frequency])
        frequency = np.bincount(numbers, counts, len(words)).astype(np.float64)
        at_edges = np.exp(np.concatenate([self.edges, other.edges])) * (counts[:, None] + 2) - 2
        seen = np.stack([np.bincount(numbers, column, len(words)) for column in at_edges.T], 1)
        edges = np.log((np.maximum(seen, 0) + 2) / (frequency[:, None] + 2))
        order = np.argsort(-frequency, kind="stable")
        levels = _levels([words[index] for index in order.tolist()], self.stem_lengths)
        spellings = other.spellings and other.spellings.plus(self.spellings)
        return Vocabulary(self.stem_lengths, *levels, frequency[order], edges[order], spellings)

    @property
    def words(self) -> list[str]:
        return self.levels[-1]

    @property
    def unit_count(self) -> int:
        return sum(map(len, self.levels))

    @cached_property
    def tokens(self) -> float:
        return max(float(self.frequency.sum()), 1.0)

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Sum the words' values for each unit, with a last 0 for the unknown one."""
        repeated = np.repeat(values, len(self.levels))
        return np.bincount(self.units.ravel(), repeated, self.unit_count + 1).astype(np.float64)

    @cached_property
    def _numbers(self) -> list[dict[str, int]]:
        starts = offsets_of(np.array([len(level) for level in self.levels])).tolist()
        return [
            dict(zip(level, range(start, start + len(level)), strict=True))
            for level, start in zip(self.levels, starts, strict=False)
        ]

    def places(self, words: Sequence[str]) -> np.ndarray:
        """Look up the numbers of normalised words. An unknown one gets the vocabulary's size."""
        if words is self.words:
            return np.arange(len(words), dtype=np.int32)
        unknown = self.unit_count
        found = np.fromiter(map(self._numbers[-1].get, words, repeat(unknown)), np.int32)
        return found - np.int32(unknown - len(self.words))

    def probabilities(self, words: Sequence[str]) -> np.ndarray:
        return np.append(self.frequency, 0)[self.places(words)] / self.tokens

    def look_up(self, words: Sequence[str]) -> Words:
        """Describe normalised words. An unknown word still has its spelling, and maybe stems."""
        size = len(self.words)
        unknown = self.unit_count
        index = self.places(words)
        known = index < size
        new = np.flatnonzero(index == size)
        units = np.full((len(words), len(self.levels)), unknown, np.int32)
        units[known] = self.units[index[known]]
        if new_words := list(map(words.__getitem__, new.tolist())):
            for level, stems in enumerate(_stems(new_words, self.stem_lengths)):
                units[new, level] = list(map(self._numbers[level].get, stems, repeat(unknown)))
        traits = np.zeros((len(words), 5), np.float32)
        probability = self.frequency[index[known]] / self.tokens
        traits[known, COMMONNESS] = np.log(np.maximum(probability / _RARE, 1))
        traits[:, PUNCTUATION] = _is_punctuation(words)
        traits[known, OPENS : CLOSES + 1] = self.edges[index[known]]
        traits[known, FAMILIARITY] = np.log(np.minimum(self.frequency[index[known]], _FAMILIAR))
        stem_rank = np.empty(len(words), np.int32)
        stem_rank[np.lexsort(units.T[::-1])] = np.arange(len(words))
        return Words(index, units, _spellings(words), traits, stem_rank)

    def state(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("levels", "units", "frequency", "edges")}
        return fields | from_states(spellings=self.spellings)

    @classmethod
    def restore(cls, state: Mapping[str, Any], stem_lengths: Sequence[int]) -> "Vocabulary":
        levels = [expect_words(level) for level in state["levels"]]
        size = len(levels[len(stem_lengths)])
        units = sum(map(len, levels))
        if len(levels) != len(stem_lengths) + 1:
            raise ValueError("the levels do not match the settings")
        return cls(
            list(stem_lengths),
            levels,
            expect(state["units"], np.int32, size, len(levels), most=units - 1),
            expect(state["frequency"], np.float64, size, least=1, most=1e15),
            expect(state["edges"], np.float64, size, 2, least=-100, most=100),
            Spellings.restore(spelt) if (spelt := part(state, "spellings")) else None,
        )


def vocabularies_of(folded: Corpus, stem_lengths: Sequence[int], run: Run) -> list[Vocabulary]:
    """Count both sides of a normalised text with no empty sentence."""
    words = [text.words for text in folded[0]]
    is_punctuation = list(map(_is_punctuation, words))
    tallies = totals_by_side(
        lambda texts: map(_tally, texts, is_punctuation), folded, run.ranks, run.threads
    )
    return list(map(Vocabulary.of, words, tallies, repeat(stem_lengths)))
