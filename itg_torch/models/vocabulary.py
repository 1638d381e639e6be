"""One language's words as a model knows them: their forms, stems, frequencies and habits."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from anyascii import anyascii

from itg_torch.formats.archive import expect, expect_words
from itg_torch.formats.corpus import Text, offsets_of
from itg_torch.models.attachment import CLOSES, COMMONNESS, FAMILIARITY, OPENS, PUNCTUATION
from itg_torch.models.word_pairs import MAX_LETTERS
from itg_torch.runtime.ranks import ALONE, Ranks

_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u2060\ufeff]")
_ACCENTS = re.compile("[\u0300-\u036f]")
_ALPHANUMERIC = re.compile(r"[^\W_]")
_WIDE_LETTERS = 3  # a Chinese character says about as much as this many letters
_FAMILIAR = 100  # occurrences after which a word is as well known as it gets
_RARE = 1e-3  # words below this probability are all equally uncommon


def normalise(token: str) -> str:
    """The form under which a token is matched: case-folded NFKC, without invisible marks."""
    if token.isascii():
        return token.lower()
    folded = unicodedata.normalize("NFKC", _INVISIBLE.sub("", token)).casefold()
    return unicodedata.normalize("NFKC", folded)


def stem(word: str, letters: int) -> str:
    """The first letters of a word, without accents."""
    if word.isascii():
        return word[:letters]
    word = unicodedata.normalize("NFC", _ACCENTS.sub("", unicodedata.normalize("NFD", word)))
    for end, character in enumerate(word, 1):
        letters -= _WIDE_LETTERS if unicodedata.east_asian_width(character) == "W" else 1
        if letters <= 0:
            return word[:end]
    return word


def _spell(word: str) -> bytes:
    """In Latin letters, so that names match across scripts; padded, then the length."""
    letters = (word if word.isascii() else anyascii(word[:MAX_LETTERS]).lower()).encode()[
        :MAX_LETTERS
    ]
    return letters.ljust(MAX_LETTERS, b"\0") + bytes([len(letters)])


def _is_punctuation(words: Sequence[str]) -> np.ndarray:
    return np.array([not _ALPHANUMERIC.search(word) for word in words], bool)


def _number(items: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The distinct items in order of appearance, and each item's number."""
    numbers: dict[str, int] = {}
    numbered = [numbers.setdefault(item, len(numbers)) for item in items]
    return list(numbers), np.array(numbered, np.int32)


def fold(text: Text, ranks: Ranks = ALONE) -> Text:
    """The text in normalised forms, numbered from the commonest."""
    words, numbers = _number([normalise(word) for word in text.words])
    counts = np.bincount(numbers, ranks.total(_tally(text.tokens, len(text.words))), len(words))
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    rank = np.zeros(len(words), np.int32)
    rank[order] = np.arange(len(order))
    return text._replace(words=[words[index] for index in order], tokens=rank[numbers][text.tokens])


def _tally(tokens: np.ndarray, size: int) -> np.ndarray:
    counts = np.zeros(size)
    np.add.at(counts, tokens, 1.0)  # `bincount` would copy the corpus to int64
    return counts


class Words(NamedTuple):
    """The distinct words of some text, looked up in a vocabulary."""

    index: np.ndarray  # type: ignore[assignment]  # the vocabulary's size if unknown
    units: np.ndarray  # (words, levels); the number of units if unknown
    spellings: np.ndarray  # (words, MAX_LETTERS + 1)
    traits: np.ndarray  # (words, 5), by the columns of `models.attachment`


@dataclass(frozen=True)
class Vocabulary:
    """Words, commonest first. A *unit* is a stem or a word, numbered level after level."""

    stem_lengths: list[int]
    levels: list[list[str]]  # the stems of each length, then the words
    units: np.ndarray  # (words, levels)
    frequency: np.ndarray
    edges: np.ndarray  # (words, 2) log of how much more than others a word opens or closes a clause

    @classmethod
    def of(cls, text: Text, stem_lengths: Sequence[int], ranks: Ranks) -> "Vocabulary":
        """From folded text with no empty sentence. A listed word that never occurs counts once."""
        size = len(text.words)
        stems = [_number([stem(word, letters) for word in text.words]) for letters in stem_lengths]
        levels, numbers = zip(*stems, (text.words, np.arange(size)), strict=True)
        starts = offsets_of(np.array([len(level) for level in levels]))[:-1]
        frequency = ranks.total(_tally(text.tokens, size))
        edges = []
        tokens = frequency.sum()
        frequency = np.maximum(frequency, 1)
        punctuation = _is_punctuation(text.words)[text.tokens]
        for shift, ends in ((1, text.offsets[:-1]), (-1, text.offsets[1:] - 1)):
            at_edge = np.roll(punctuation, shift)
            at_edge[ends] = True
            seen = ranks.total(_tally(text.tokens[at_edge], size))
            rate = max(seen.sum(), 1) / max(tokens, 1)
            edges.append(np.log((seen / rate + 2) / (frequency + 2)))
        units = (np.stack(numbers, 1) + starts).astype(np.int32)
        return cls(list(stem_lengths), list(levels), units, frequency, np.stack(edges, 1))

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

    def look_up(self, words: Sequence[str]) -> Words:
        """Describe normalised words. An unknown word still has its spelling, and maybe stems."""
        size = len(self.words)
        unknown = self.unit_count
        found = np.array([self._numbers[-1].get(word, unknown) for word in words], np.int32)
        index = found - np.int32(unknown - size)
        known = index < size
        new = np.flatnonzero(index == size)
        units = np.full((len(words), len(self.levels)), unknown, np.int32)
        units[known] = self.units[index[known]]
        for level, letters in enumerate(self.stem_lengths):
            numbers = self._numbers[level]
            units[new, level] = [
                numbers.get(stem(words[i], letters), unknown) for i in new.tolist()
            ]
        traits = np.zeros((len(words), 5), np.float32)
        probability = self.frequency[index[known]] / self.tokens
        traits[known, COMMONNESS] = np.log(np.maximum(probability / _RARE, 1))
        traits[:, PUNCTUATION] = _is_punctuation(words)
        traits[known, OPENS : CLOSES + 1] = self.edges[index[known]]
        traits[known, FAMILIARITY] = np.log(np.minimum(self.frequency[index[known]], _FAMILIAR))
        spellings = np.frombuffer(bytearray().join(map(_spell, words)), np.uint8)
        return Words(index, units, spellings.reshape(len(words), MAX_LETTERS + 1), traits)

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("levels", "units", "frequency", "edges")}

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
        )
