"""A corpus cut into shards, each with its word pairs numbered, and shards cut into batches.

The cuts depend on the corpus alone, never on the threads, so results do not either.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from itg_torch.chart.pruned.guided import locate
from itg_torch.chart.pruned.guided_kernel import MAX_WORDS
from itg_torch.formats import brackets
from itg_torch.formats.corpus import Text, offsets_of
from itg_torch.models import word_pairs
from itg_torch.models.encoder.join import Encoded
from itg_torch.models.vocabulary import Words
from itg_torch.runtime.threads import map_all, prefetched

SHARD_CELLS = 1 << 25
BATCH_CELLS = 1 << 18
ByCell = Callable[[int, int], Encoded]  # from a range of a corpus's cells


class Side(NamedTuple):
    """One side of some pairs, none of them empty."""

    words: Words
    tokens: np.ndarray  # indices into `words`
    offsets: np.ndarray
    limits: np.ndarray | None = None  # by token, if there are brackets

    def cut(self, first: int, stop: int) -> "Side":
        offsets = self.offsets[first : stop + 1]
        kept = slice(offsets[0], offsets[-1])
        limits = None if self.limits is None else self.limits[kept]
        return Side(self.words, self.tokens[kept], offsets - offsets[0], limits)

    @property
    def lengths(self) -> np.ndarray:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def all_limits(self) -> np.ndarray:
        return brackets.limits(len(self.tokens)) if self.limits is None else self.limits

    @property
    def indices(self) -> np.ndarray:
        """Each token's place in the vocabulary."""
        return self.words.index[self.tokens]

    def padded(self, by_token: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """(pairs, words, ...), with a sentence's last value in its padding."""
        lengths = self.lengths[pairs, None]
        return by_token[
            self.offsets[pairs, None] + np.minimum(np.arange(lengths.max()), lengths - 1)
        ]


Sides = tuple[Side, Side]


def usable(source: Text, target: Text) -> np.ndarray:
    """Which pairs have from 1 to MAX_WORDS words on both sides."""
    n, m = source.lengths, target.lengths
    return (np.minimum(n, m) > 0) & (np.maximum(n, m) <= MAX_WORDS)


def cell_offsets(sides: Sides) -> np.ndarray:
    """Where each pair's cells start: it has one for every source word with every target word."""
    return offsets_of(sides[0].lengths * sides[1].lengths)


def cut_by_cells(sides: Sides, size: int) -> Iterator[tuple[Sides, slice]]:
    """Runs of pairs with at most about `size` cells, as even as can be, and those cells."""
    cells = cell_offsets(sides)
    if 0 < cells[-1] <= size:
        yield sides, slice(0, cells[-1])
        return
    goals = np.linspace(0, cells[-1], -(-cells[-1] // size) + 1)
    for first, stop in pairwise(np.unique(np.searchsorted(cells, goals)).tolist()):
        yield (
            (sides[0].cut(first, stop), sides[1].cut(first, stop)),
            slice(cells[first], cells[stop]),
        )


class Batch(NamedTuple):
    """What a model sees of some pairs. Cells are flat: pair after pair, in source-major order."""

    sides: Sides
    cells: np.ndarray  # (pairs + 1,) offsets
    slots: np.ndarray  # for each cell
    ratios: np.ndarray  # (slots, 2) the lexicon's scores
    similarity: np.ndarray  # (slots,) of the spellings
    encoded: Encoded | None = None

    @property
    def size(self) -> int:
        return len(self.cells) - 1

    @property
    def shapes(self) -> np.ndarray:
        """(pairs, 3) each pair's first cell, n and m."""
        return np.array([self.cells[:-1], self.sides[0].lengths, self.sides[1].lengths]).T.copy()

    def cell_ratios(self) -> np.ndarray:
        """(2, cells), joined with the encoder's similarities if there are any."""
        ratios = word_pairs.gather(self.ratios, self.slots)
        return (
            ratios if self.encoded is None else self.encoded.joined(ratios, self.tokens_by_cell())
        )

    def tokens_by_cell(self) -> tuple[np.ndarray, np.ndarray]:
        """For every cell, its source token and its target token, counted over the batch."""
        pair, i, j = locate(self.shapes, np.arange(self.cells[-1]))
        return self.sides[0].offsets[pair] + i, self.sides[1].offsets[pair] + j

    def off_diagonal(self) -> np.ndarray:
        """For every cell, how far apart its words' places are, as shares of their sentences."""
        pair, i, j = locate(self.shapes, np.arange(self.cells[-1]))
        return abs(
            (i + 0.5) / self.sides[0].lengths[pair] - (j + 0.5) / self.sides[1].lengths[pair]
        )


class Shard:
    """Pairs with their distinct word pairs numbered, as `models.word_pairs` describes."""

    def __init__(
        self, sides: Sides, threads: int = 1, encoded: ByCell | None = None, first: int = 0
    ) -> None:
        """`first` is the number of its first cell in `encoded`."""
        source, target = self.sides = sides
        self._encoded, self._first = encoded, first
        cells = int(cell_offsets(sides)[-1])
        self._threads = threads
        self.starts = np.zeros(len(source.words.index) + 1, np.int64)
        self.slots, partners = np.empty(cells, np.int32), np.empty(cells + 1, np.int32)
        word_pairs.number_slots(
            source.tokens, source.offsets, target.tokens, target.offsets, len(target.words.index),
            self.starts, self.slots, partners,
        )  # fmt: skip
        self.partners = partners[: self.starts[-1]].copy()
        self.similarity = np.empty(len(self.partners), np.uint8)
        spellings = source.words.spellings, target.words.spellings
        self.over_words(word_pairs.compare_spellings, *spellings, self.similarity)

    def over_words(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Run a kernel over the slots, on threads."""
        cuts = np.searchsorted(self.starts, np.arange(BATCH_CELLS, len(self.partners), BATCH_CELLS))
        ranges = pairwise([0, *cuts.tolist(), len(self.starts) - 1])
        work = partial(kernel, self.starts, self.partners, *arguments)
        map_all(work, ranges, self._threads)

    @property
    def nbytes(self) -> int:
        return self.slots.nbytes + self.partners.nbytes + self.similarity.nbytes

    def batches(self, ratios: np.ndarray) -> Iterator[Batch]:
        for sides, cells in cut_by_cells(self.sides, BATCH_CELLS):
            encoded = self._encoded and self._encoded(
                self._first + cells.start, self._first + cells.stop
            )
            yield Batch(
                sides, cell_offsets(sides), self.slots[cells], ratios, self.similarity, encoded
            )


class Shards:
    """A corpus's shards. They are kept up to a budget, and beyond it made anew on each pass."""

    def __init__(
        self, sides: Sides, keep_bytes: int = 0, threads: int = 1, encoded: ByCell | None = None
    ) -> None:
        self.pairs = len(sides[0].offsets) - 1
        self._threads = threads
        self._parts = list(cut_by_cells(sides, SHARD_CELLS))
        self._encoded = encoded
        self._kept: dict[int, Shard] = {}
        self._room = keep_bytes

    def _get(self, index: int) -> Shard:
        sides, cells = self._parts[index]
        return self._kept.get(index) or Shard(sides, self._threads, self._encoded, cells.start)

    def __iter__(self) -> Iterator[Shard]:
        """With several threads, a shard is made while the one before it is in use."""
        threads = self._threads if len(self._parts) > 1 else 1
        with closing(prefetched(self._get, range(len(self._parts)), threads)) as shards:
            for index, shard in enumerate(shards):
                if index not in self._kept and shard.nbytes <= self._room:
                    self._kept[index] = shard
                    self._room -= shard.nbytes
                yield shard
