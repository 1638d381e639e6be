"""The translation table that every model calls.

It holds expected counts of links between units: stems of each length, and words. A word pair's
probability backs off from words through ever shorter stems to a prior that favours like spellings:

    p(f | e) / p(f) = (count(e, f) / p(f) + backoff * coarser) / (count(e) + backoff).

Counts are discounted by a fraction of what one occurrence adds to them. That stands in for leaving
a pair's own counts out, which stops rare words from explaining everything, and yet a pair scores
the same whether or not it was in the training text. The papers have plain relative frequencies.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from itg_torch.align.settings import LexiconSettings
from itg_torch.align.statistical import link_counts, slot_kernels
from itg_torch.align.statistical.shards import Shard
from itg_torch.align.statistical.slabs import Slabs
from itg_torch.align.statistical.vocabulary import Vocabulary
from itg_torch.runtime.archive import expect
from itg_torch.runtime.errors import InputError

Vocabularies = tuple[Vocabulary, Vocabulary]
LEAST_LISTED = 0.01  # the least count in the dictionary
LINKS_IN_MEMORY = 1 << 21  # word pairs with a count. Past that, a brief table goes on disk
SLAB_LINKS = 1 << 17
_DOUBT = 1.12  # chosen on the dev sets


def renumbered(
    matrix: csr_array, places: Sequence[np.ndarray], shape: tuple[int, int]
) -> csr_array:
    """Move each row and column of a matrix to its new index."""
    rows, columns = places
    entries = matrix.tocoo()
    return csr_array((entries.data, (rows[entries.row], columns[entries.col])), shape=shape)


@dataclass(frozen=True)
class Lexicon:
    settings: LexiconSettings
    vocabularies: Vocabularies
    counts: csr_array  # discounted, by units, with an empty last row and column for unknown ones
    linked: tuple[np.ndarray, np.ndarray]  # each word's expected number of links
    dictionary: csr_array  # the counts by words, undiscounted, for people to read
    slabs: Slabs | None = None  # stand in for `counts`, which is then empty

    @classmethod
    def untrained(cls, settings: LexiconSettings, vocabularies: Vocabularies) -> "Lexicon":
        source, target = vocabularies
        counts = csr_array((source.unit_count + 1, target.unit_count + 1), dtype=np.float32)
        linked = (0 * source.frequency, 0 * target.frequency)
        dictionary = csr_array((len(source.words), len(target.words)), dtype=np.float32)
        return cls(settings, vocabularies, counts, linked, dictionary)

    def without_counts(self) -> "Lexicon":
        """Let go of the table, which is large in the first iterations and which no M-step reads."""
        return replace(self, counts=csr_array(self.counts.shape, dtype=np.float32), slabs=None)

    def reestimated(self, links: csr_array, threads: int = 1, is_brief: bool = False) -> "Lexicon":
        """Do the M-step, from the total of `link_counts.LinkCounts`, which it overwrites.

        `is_brief` promises that the result will serve only the next E-step, and never be stored.
        Its table may then be kept on disk, as `Slabs`.
        """
        linked, kept = link_counts.prune(links, self.settings.prune)
        units = self.vocabularies[0].units, self.vocabularies[1].units
        shape, leave_out = self.counts.shape, self.settings.leave_out
        table_of = partial(link_counts.by_unit, kept, units, shape, leave_out, threads)
        slabs = None
        if is_brief and len(kept[0]) > LINKS_IN_MEMORY:
            with suppress(InputError):  # if the disk has no room
                slabs = Slabs(-(-len(kept[0]) // SLAB_LINKS), units[0][:, 0], table_of, threads)
        table = csr_array(shape, dtype=np.float32)
        if slabs is None:
            table = table_of(np.ones(len(units[0]), bool))
        listed = np.flatnonzero(kept[0].real >= LEAST_LISTED)
        entries = kept[0].real[listed], kept[1][listed], np.array(listed.searchsorted(kept[2]))
        dictionary = link_counts.as_matrix(entries, self.dictionary.shape).sorted_indices()
        return Lexicon(self.settings, self.vocabularies, table, linked, dictionary, slabs)

    def link_counts(self) -> csr_array:
        """Recover each dictionary pair's expected count and sum of squared posteriors.

        The latter is not stored, but follows from the discount. It is raised a little, because
        links that can no longer be corrected deserve more doubt.
        """
        entries = self.dictionary.tocoo()
        if not entries.nnz:
            return csr_array(entries.shape, dtype=np.complex64)
        source, target = (side.units[:, -1] for side in self.vocabularies)
        discount = entries.data - self.counts[source[entries.row], target[entries.col]]
        squares = np.maximum(discount, 0) * entries.data / (self.settings.leave_out or np.inf)
        squares = _DOUBT * np.minimum(squares, entries.data * np.minimum(entries.data, 1))
        values = (entries.data + 1j * squares).astype(np.complex64)
        return csr_array((values, (entries.row, entries.col)), shape=entries.shape)

    @cached_property
    def _unit_facts(self) -> list[np.ndarray]:
        """For each side, (units, 2) each unit's rarity and normaliser."""
        tables = []
        for vocabulary, linked in zip(self.vocabularies, self.linked, strict=True):
            frequency = np.maximum(vocabulary.by_unit(vocabulary.frequency), 1)
            total = vocabulary.by_unit(linked) * (1 - self.settings.leave_out / frequency)
            table = np.empty((len(frequency), 2), np.float32)
            table[:, slot_kernels.RARITY] = vocabulary.tokens / frequency
            table[:, slot_kernels.NORMALISER] = 1 / (total + self.settings.backoff)
            tables.append(table)
        return tables

    def ratios(self, shard: Shard) -> np.ndarray:
        """Compute (slots, 2) p(f | e) / p(f) and p(e | f) / p(e)."""
        source, target = (side.words for side in shard.sides)
        backoff = float(self.settings.backoff)
        records = tuple(np.empty(x.units.shape, slot_kernels.LEVEL) for x in (source, target))
        for words, by_unit, out in zip((source, target), self._unit_facts, records, strict=True):
            slot_kernels.describe_words(words.units, by_unit, backoff, out)
        ratios = np.empty((len(shard.slots.partners), 2), np.float32)
        order = np.argsort(source.stem_rank)
        whole = slice(None), (self.counts.data, self.counts.indices, self.counts.indptr)
        for served, counts in self.slabs.each(source.units[order, 0]) if self.slabs else [whole]:
            slot_kernels.score_slots(
                shard.slots[:3],
                order[served],
                counts,
                records,
                tuple(range(source.units.shape[1])),
                (backoff, float(self.settings.spelling)),
                np.zeros(self.counts.shape[1], np.float32),
                ratios,
            )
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
        """Load a stored state into a lexicon of this one's shape."""
        source, target = (
            expect(state[name], np.float64, len(linked), most=1e15)
            for name, linked in zip(("source", "target"), self.linked, strict=True)
        )
        counts, dictionary = (
            expect(csr_array(state[name]), np.float32, *getattr(self, name).shape, most=1e15)
            for name in ("counts", "dictionary")
        )
        return Lexicon(self.settings, self.vocabularies, counts, (source, target), dictionary)
