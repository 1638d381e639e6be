"""What the grammars with labelled cells share: parsing forests, and turning counts into tables.

They build on the plain SITG, which prunes for them, and takes the pairs that are too long.
"""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from itg_torch.chart.labelled import parsing
from itg_torch.chart.labelled.derivations import Derivations
from itg_torch.chart.labelled.parsing import Labelled, mark_leaves
from itg_torch.chart.pruned.guided_kernel import Parses
from itg_torch.models.lexicon import Lexicon
from itg_torch.models.settings import Settings
from itg_torch.models.shards import Batch
from itg_torch.models.sitg import Sitg
from itg_torch.models.stage import Counts, Decoded, Expectation

_MAX_ITEMS = 1 << 24  # labelled cells of a pair, at up to 100 bytes each
_TENSOR_EDGES = 1 << 18  # in one batch on a device
Entries = tuple[np.ndarray | int, np.ndarray | int, np.ndarray]  # rows, columns and counts


class Pair(NamedTuple):
    """What a grammar knows of one pair."""

    source: np.ndarray  # places in the vocabulary
    target: np.ndarray
    counts: np.ndarray  # (n + 1, m + 1) the lexicon's, smoothed; the last row and column are nulls
    odds: np.ndarray  # (n, m) the plain SITG's


class Table:
    """Sparse counts, looked up in bulk."""

    def __init__(self, counts: csr_array) -> None:
        entries = counts.tocoo()
        entries.sum_duplicates()
        self.totals = counts.sum(1)
        self.by_column = counts.sum(0)
        self._width = counts.shape[1]
        self._keys = np.append(entries.row.astype(np.int64) * self._width + entries.col, 2**62)
        self._values = np.append(entries.data, 0)

    def __getitem__(self, place: tuple[Any, Any]) -> np.ndarray:
        keys = np.asarray(place[0], np.int64) * self._width + place[1]
        at = np.searchsorted(self._keys, keys)
        return self._values[at] * (self._keys[at] == keys)


class LabelledGrammar(Sitg):
    """Parameters other than the plain SITG's are sparse tables of counts."""

    follows_brackets = parses_in_wus_form = True
    searches_exactly = False

    @classmethod
    def for_brackets_and_rules(cls, settings: Settings) -> dict[str, Any]:
        return {}

    @abstractmethod
    def weigh(self, pair: Pair, forest: Derivations) -> Labelled:
        """The probabilities of the rules that a pair can use."""

    @abstractmethod
    def tally(self, pair: Pair, problem: Labelled, counts: Any) -> dict[str, Entries]:
        """Where a pair's expected counts belong in the tables."""

    @cached_property
    def tables(self) -> dict[str, Table]:
        return {k: Table(v) for k, v in self.parameters.items() if isinstance(v, csr_array)}

    def maximise(self, lexicon: Lexicon, counts: Counts) -> Self:
        return type(self)(self.settings, lexicon, {**self.parameters, **counts})

    def _problems(self, batch: Batch, length: int) -> Iterator[tuple[int, Pair, Labelled]]:
        links, source_nulls, target_nulls = self.lexical_counts(batch)
        odds = np.exp(self.rule_scores(batch).odds)
        (source, target) = batch.sides
        indices = (source.indices, target.indices)
        limits = batch.limits_by_pair()
        for number, (first, n, m) in enumerate(batch.shapes.tolist()):
            rows, columns = (slice(*side.offsets[number : number + 2]) for side in batch.sides)
            pair_odds = odds[first : first + n * m].reshape(n, m)
            forest = parsing.forest_of(*next(limits), pair_odds, self.settings.grammar.beam, length)
            if forest is not None:
                counts = np.zeros((n + 1, m + 1))
                counts[:n, :m] = links[first : first + n * m].reshape(n, m)
                counts[:n, m], counts[n, :m] = source_nulls[rows], target_nulls[columns]
                pair = Pair(indices[0][rows], indices[1][columns], counts, pair_odds)
                problem = self.weigh(pair, forest)
                if len(forest.cell) * len(problem.rules.root) <= _MAX_ITEMS:
                    yield number, pair, problem

    def _expectations(
        self, batch: Batch, device: str | None, length: int
    ) -> Iterator[tuple[Any, ...]]:
        """For each pair in range: its number, `Pair`, `Labelled`, log Z and counts."""
        problems = self._problems(batch, length)
        if device is None:
            yield from ((*item, *parsing.expect(item[2])) for item in problems)
            return
        from itg_torch.chart.labelled import tensor

        waiting: list[tuple[int, Pair, Labelled]] = []
        for item in chain(problems, [None]):
            waiting += [item] if item else []
            padded = len(waiting) * max((len(entry[2].forest.edge) for entry in waiting), default=0)
            if waiting and (item is None or padded > _TENSOR_EDGES):
                results = tensor.expect([entry[2] for entry in waiting], device)
                yield from (
                    (*entry, *result) for entry, result in zip(waiting, results, strict=True)
                )
                waiting = []

    def _parse_all(
        self, batch: Batch, device: str | None, best: bool
    ) -> tuple[Parses, np.ndarray, dict[int, np.ndarray], Counts]:
        """Marginals, marks and scores; the trees if `best`, and else the tables' counts."""
        limits = self.settings.grammar
        done = {}
        trees = {}
        entries = defaultdict(list)
        length = limits.aligning_length if best else limits.training_length
        for number, pair, problem, log_z, counts in self._expectations(batch, device, length):
            if log_z > -np.inf:
                done[number] = log_z, counts.leaf[:-1, :-1].reshape(pair.odds.size, -1).sum(1)
                if best:
                    trees[number] = parsing.best_tree(problem)
                for name, tallied in ({} if best else self.tally(pair, problem, counts)).items():
                    rows, columns, values = np.broadcast_arrays(*tallied)
                    kept = values > 1e-12
                    entries[name].append((rows[kept], columns[kept], values[kept]))
        rest = np.setdiff1d(np.arange(batch.size), list(done))
        parses, scores = self.parse_plainly(batch, rest)
        alone = self.log_unigrams(batch)
        shapes = batch.shapes
        for number, (log_z, marginals) in done.items():
            first, n, m = shapes[number]
            parses.marginals[first : first + n * m] = np.minimum(marginals, 1)
            scores[number] = (log_z - alone[number]) / (n + m)
        for number, nodes in trees.items():
            mark_leaves(nodes, shapes[number], parses.marks)
        tables = {}
        for name, parts in entries.items():
            rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
            tables[name] = csr_array((values, (rows, columns)), shape=self.parameters[name].shape)
        return parses, scores, trees, tables

    def expect(self, batch: Batch, device: str | None) -> Expectation:
        parses, scores, _, counts = self._parse_all(batch, device, best=False)
        return Expectation(parses.marginals, scores, counts)

    def decode(self, batch: Batch, device: str | None) -> Decoded:
        parses, scores, trees, _ = self._parse_all(batch, device, best=True)
        return Decoded(parses.marks, parses.marginals, scores, None, trees, self.has_heads)
