"""The translation table that every model shares.

It holds expected counts of links between units: stems of each length, and words. A word pair's
probability backs off from words through ever shorter stems to a prior that favours like spellings:

    p(f | e) / p(f) = (count(e, f) / p(f) + backoff * coarser) / (count(e) + backoff).

Counts are discounted by a share of what one occurrence adds to them. That stands in for leaving a
pair's own counts out, which stops rare words from explaining everything, and yet a pair scores the
same whether or not it was in the training text. The papers have plain relative frequencies.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from itg_torch.formats.archive import expect
from itg_torch.models import word_pairs
from itg_torch.models.settings import LexiconSettings
from itg_torch.models.shards import Shard, Slots
from itg_torch.models.vocabulary import Vocabulary, Words
from itg_torch.runtime.threads import map_all

Vocabularies = tuple[Vocabulary, Vocabulary]
LEAST_LISTED = 0.01  # the least count in the dictionary
_ENTRIES = ("data", "indices")


class LinkCounts:
    """Adds up the shards' counts, in a matrix by words of count + i * sum of squares.

    As one complex number, the two stay together through every sparse sum and product. Matrices of
    like size are added first, so that many shards do not each cost a copy of the total.
    """

    def __init__(self, lexicon: "Lexicon") -> None:
        self._shape = lexicon.dictionary.shape
        self._sums: list[csr_array] = []  # from the largest
        self._shard: tuple[Slots, np.ndarray] | None = None  # with its (slots, 2) sums

    def add(self, matrix: csr_array) -> None:
        while self._sums and self._sums[-1].nnz <= 2 * matrix.nnz:
            matrix = self._sums.pop() + matrix
        self._sums.append(matrix)

    def add_cells(self, slots: Slots, places: np.ndarray, counts: np.ndarray) -> None:
        """Expected counts at some of a training shard's slots. Shards come one after another."""
        if self._shard is None or self._shard[0] is not slots:
            self._end_shard()
            self._shard = slots, np.zeros((len(slots.partners), 2))
        word_pairs.add_counts(places, counts, self._shard[1])

    def _end_shard(self) -> None:
        if self._shard is not None:
            slots, sums = self._shard
            self._shard = None
            self.add(_matrix(word_pairs.counted(slots.starts, slots.partners, sums), self._shape))

    def total(self) -> csr_array:
        """This leaves none behind."""
        self._end_shard()
        matrix = self._sums.pop() if self._sums else csr_array(self._shape, dtype=np.complex64)
        while self._sums:
            matrix = self._sums.pop() + matrix
        return matrix


def _matrix(parts: word_pairs.Sparse, shape: tuple[int, int]) -> csr_array:
    """With 32-bit indices, unless it is too large for them."""
    values, columns, rows = parts
    kind = np.int32 if len(values) < 2**31 else np.int64
    return csr_array((values, np.asarray(columns, kind), np.asarray(rows, kind)), shape)


@dataclass(frozen=True)
class Lexicon:
    settings: LexiconSettings
    vocabularies: Vocabularies
    counts: csr_array  # discounted, by units, with an empty last row and column for unknown ones
    linked: tuple[np.ndarray, np.ndarray]  # each word's expected number of links
    dictionary: csr_array  # the counts by words, undiscounted, for people to read

    @classmethod
    def untrained(cls, settings: LexiconSettings, vocabularies: Vocabularies) -> "Lexicon":
        source, target = vocabularies
        counts = csr_array((source.unit_count + 1, target.unit_count + 1), dtype=np.float32)
        linked = (0 * source.frequency, 0 * target.frequency)
        dictionary = csr_array((len(source.words), len(target.words)), dtype=np.float32)
        return cls(settings, vocabularies, counts, linked, dictionary)

    def reestimated(self, links: csr_array, threads: int = 1) -> "Lexicon":
        """The M-step, from the total of `LinkCounts`."""
        source, target = self.vocabularies
        parts = links.data, links.indices, links.indptr
        linked, kept = word_pairs.prune(parts, len(target.words), self.settings.prune)
        words = np.arange(len(source.words), dtype=np.int32)

        def level(column: int) -> csr_array:
            members = np.ones(len(words), np.complex64), (source.units[:, column], words)
            by_unit = kept[0], target.units[kept[1], column], kept[2]
            summed = csr_array(members, (self.counts.shape[0], len(words))) @ csr_array(
                by_unit, (len(words), self.counts.shape[1])
            )
            count, squares = summed.data.real, summed.data.imag
            discounted = np.maximum(count - self.settings.leave_out * squares / count, 0)
            return csr_array((discounted, summed.indices, summed.indptr), summed.shape)

        levels = map_all(level, range(len(source.levels)), threads)
        # Each level has its own run of rows.
        rows = np.array(np.sum([matrix.indptr for matrix in levels], 0, np.int64))
        data, columns = (
            np.concatenate([getattr(matrix, k) for matrix in levels]) for k in _ENTRIES
        )
        table = _matrix((data, columns, rows), self.counts.shape)
        listed = np.flatnonzero(kept[0].real >= LEAST_LISTED)
        entries = kept[0].real[listed], kept[1][listed], np.array(listed.searchsorted(kept[2]))
        dictionary = _matrix(entries, links.shape).sorted_indices()
        return Lexicon(self.settings, self.vocabularies, table, linked, dictionary)

    @cached_property
    def _by_unit(self) -> list[np.ndarray]:
        """For each side, a `models.word_pairs.LEVEL` for each unit."""
        tables = []
        for vocabulary, linked in zip(self.vocabularies, self.linked, strict=True):
            frequency = np.maximum(vocabulary.by_unit(vocabulary.frequency), 1)
            total = vocabulary.by_unit(linked) * (1 - self.settings.leave_out / frequency)
            table = np.empty(len(frequency), word_pairs.LEVEL)
            table["unit"] = np.arange(len(table))
            table["rarity"] = vocabulary.tokens / frequency
            table["share"] = 1 / (total + self.settings.backoff)
            tables.append(table)
        return tables

    def levels(self, words: Iterable[Words]) -> list[np.ndarray]:
        """For each side, (words, levels) of `models.word_pairs.LEVEL`."""
        return [table.take(side.units) for side, table in zip(words, self._by_unit, strict=True)]

    def ratios(self, shard: Shard, levels: list[np.ndarray] | None = None) -> np.ndarray:
        """(slots, 2) p(f | e) / p(f) and p(e | f) / p(e). A corpus's shards may share `levels`."""
        source, target = levels or self.levels(side.words for side in shard.sides)
        slots = shard.slots
        ratios = np.empty((len(slots.partners), 2), np.float32)
        word_pairs.score_slots(
            slots.starts, slots.partners, slots.similarity,
            (self.counts.data, self.counts.indices, self.counts.indptr), self.counts.shape[1],
            source, target, self.settings.backoff, self.settings.spelling, ratios,
            shard.sides[0].words.by_stem,
        )  # fmt: skip
        return ratios

    @cached_property
    def unlinked(self) -> list[np.ndarray]:
        """For each side, how often each word is expected to have no link, and a 0 for unknown."""
        return [
            np.append(np.maximum(vocabulary.frequency - linked, 0), 0)
            for vocabulary, linked in zip(self.vocabularies, self.linked, strict=True)
        ]

    @cached_property
    def null_ratios(self) -> list[np.ndarray]:
        """For each side, p(word | null) / p(word), and a 1 for the unknown word."""
        ratios = []
        prior = self.settings.null_backoff
        for vocabulary, unlinked in zip(self.vocabularies, self.unlinked, strict=True):
            rate = max(unlinked.sum() / vocabulary.tokens, 1e-6)
            frequency = np.append(vocabulary.frequency, 0)
            ratios.append(((unlinked / rate + prior) / (frequency + prior)).astype(np.float32))
        return ratios

    def state(self) -> dict[str, Any]:
        tables = {"counts": self.counts, "dictionary": self.dictionary}
        return tables | {"source": self.linked[0], "target": self.linked[1]}

    def restored(self, state: Mapping[str, Any]) -> "Lexicon":
        """A lexicon of this one's shape, from a stored state."""
        source, target = (
            expect(state[name], np.float64, len(linked), most=1e15)
            for name, linked in zip(("source", "target"), self.linked, strict=True)
        )
        counts, dictionary = (
            expect(csr_array(state[name]), np.float32, *getattr(self, name).shape, most=1e15)
            for name in ("counts", "dictionary")
        )
        return Lexicon(self.settings, self.vocabularies, counts, (source, target), dictionary)
