"""What the grammars with labelled cells share: making scores, and turning counts into tables.

They build on the plain SITG, which prunes for them, and takes the pairs that are too long.
"""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from itg_torch.align.grammars.sitg import Sitg
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.lexicon import Lexicon
from itg_torch.align.statistical.shards import Batch
from itg_torch.align.statistical.stage import Counts, Decoded, Expectation, Tables
from itg_torch.chart.forest.buckets import Bucket
from itg_torch.chart.forest.guided_kernel import Parses

Entries = tuple[np.ndarray | int, np.ndarray | int, np.ndarray]  # rows, columns and counts


class Pairs(NamedTuple):
    """What a grammar knows of some pairs, padded."""

    source: np.ndarray  # (pairs, n) places in the vocabulary
    target: np.ndarray
    counts: np.ndarray  # (pairs, n + 1, m + 1) the lexicon's, smoothed, with nulls last
    odds: np.ndarray  # (pairs, n, m) the plain SITG's


class Table:
    """Sparse counts, looked up in bulk."""

    def __init__(self, counts: csr_array) -> None:
        entries = counts.tocoo()
        entries.sum_duplicates()
        self.totals = counts.sum(1)
        self._counts = counts
        self._width = counts.shape[1]
        self._keys = np.append(entries.row.astype(np.int64) * self._width + entries.col, 2**62)
        self._values = np.append(entries.data, 0)

    @cached_property
    def by_column(self) -> np.ndarray:
        return self._counts.sum(0)

    def __getitem__(self, place: tuple[Any, Any]) -> np.ndarray:
        keys = np.asarray(place[0], np.int64) * self._width + place[1]
        at = np.searchsorted(self._keys, keys)
        return self._values[at] * (self._keys[at] == keys)


class LabelledGrammar(Sitg):
    """A grammar with labels. Its parameters beyond the plain SITG's are sparse tables of counts."""

    follows_brackets = parses_in_wus_form = True
    searches_exactly = False
    distribution: ClassVar[str]  # the name of the one that parses for it

    @classmethod
    def for_brackets_and_rules(cls, settings: Settings) -> dict[str, Any]:
        return {}

    @abstractmethod
    def weigh(self, pairs: Pairs) -> Tables:
        """Return the probabilities of the rules that some pairs can use."""

    @abstractmethod
    def tally(self, pairs: Pairs, counts: Tables) -> dict[str, Entries]:
        """Say where the expected counts of those rules belong in the tables."""

    @property
    def unpruned_length(self) -> int:
        """The length up to which a pair that pruning leaves no parse is parsed without it."""
        return 0

    @cached_property
    def tables(self) -> dict[str, Table]:
        return {k: Table(v) for k, v in self.parameters.items() if isinstance(v, csr_array)}

    @abstractmethod
    def moved(self, name: str, entries: Any, lexicon: Lexicon, places: Sequence[np.ndarray]) -> Any:
        """Return the new rows and columns of a table's entries under a larger lexicon, and its new
        shape.
        """

    def own_counts(self, lexicon: Lexicon, places: Sequence[np.ndarray]) -> Counts:
        counts = super().own_counts(lexicon, places)
        for name in self.tables:
            entries = self.parameters[name].tocoo()
            rows, columns, shape = self.moved(name, entries, lexicon, places)
            counts[name] = csr_array((entries.data, (rows, columns)), shape=shape)
        return counts

    def going_on(self, earlier: Counts) -> Self:
        """Start from the earlier counts, so that the nonterminals keep their meanings."""
        return self.maximise(self.lexicon, dict(earlier))

    def maximise(self, lexicon: Lexicon, counts: Counts) -> Self:
        return type(self)(self.settings, lexicon, {**self.parameters, **counts})

    def _parse_all(
        self, batch: Batch, device: str | None, best: bool
    ) -> tuple[Parses, np.ndarray, dict[int, np.ndarray], Counts]:
        """Parse a batch.

        Returns marginals and marks, scores, the trees if `best`, and else the counts.
        """
        from itg_torch.align.grammars import wus_form

        links, *nulls = self.lexical_counts(batch)
        odds = np.exp(self.rule_scores(batch).odds)
        source, target = batch.sides

        def pairs_of(bucket: Bucket) -> Pairs:
            counts = np.pad(bucket.padded(links), ((0, 0), (0, 1), (0, 1)))
            counts[:, :-1, -1] = source.padded(nulls[0], bucket.pairs)
            counts[:, -1, :-1] = target.padded(nulls[1], bucket.pairs)
            words = (side.padded(side.indices, bucket.pairs) for side in batch.sides)
            return Pairs(next(words), next(words), counts, bucket.padded(odds))

        limits = self.settings.grammar
        job = wus_form.Job(
            self.distribution,
            lambda bucket: self.weigh(pairs_of(bucket)),
            odds,
            limits.beam,
            limits.aligning_length if best else limits.training_length,
            device,
            wants_counts=True,
            wants_trees=best,
            unpruned_length=self.unpruned_length,
        )
        log_z = np.full(batch.size, -np.inf)
        marginals = np.zeros(len(odds), np.float32)
        trees: dict[int, np.ndarray] = {}
        entries = defaultdict(list)
        for bucket, totals, counts, found in wus_form.parse(batch, job):
            assert totals is not None
            assert counts is not None
            log_z[bucket.pairs] = totals
            by_label = counts.leaf[:, :-1, :-1].reshape(*bucket.real.shape, -1)
            bucket.write(np.minimum(by_label.sum(3), 1), marginals)
            trees |= found
            if not best and totals.max() > -np.inf:
                for name, tallied in self.tally(pairs_of(bucket), counts).items():
                    rows, columns, values = np.broadcast_arrays(*tallied)
                    kept = values > 1e-12
                    entries[name].append((rows[kept], columns[kept], values[kept]))
        is_parsed = log_z > -np.inf
        parses, scores = self.parse_plainly(batch, np.flatnonzero(~is_parsed), device)
        parses.marginals[:] += marginals
        by_word = (log_z - self.log_unigrams(batch)) / batch.shapes[:, 1:].sum(1)
        scores = np.where(is_parsed, by_word, scores)
        wus_form.mark_leaves(trees, batch.shapes, parses.marks)
        tables = {}
        for name, parts in entries.items():
            rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
            tables[name] = csr_array((values, (rows, columns)), shape=self.parameters[name].shape)
        return parses, scores, trees, tables

    def expect(self, batch: Batch, device: str | None) -> Expectation:
        parses, scores, _, counts = self._parse_all(batch, device, best=False)
        return Expectation(parses.marginals, scores, counts)

    def decode(self, batch: Batch, device: str | None) -> Decoded:
        parses, scores, trees, _ = self._parse_all(self.without_ties(batch), device, best=True)
        return Decoded(parses.marks, parses.marginals, scores, None, trees, self.has_heads)
