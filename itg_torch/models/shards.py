"""A corpus cut into shards, each with its word pairs numbered, and shards cut into batches.

The cuts depend on the corpus alone, never on the threads, so results do not either.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from itg_torch.chart.forest.guided import locate
from itg_torch.chart.forest.guided_kernel import MAX_WORDS
from itg_torch.formats import brackets
from itg_torch.formats.corpus import Text, offsets_of
from itg_torch.formats.parts import Corpus
from itg_torch.models import word_pairs
from itg_torch.models.encoder.join import Encoded
from itg_torch.models.vocabulary import Words
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.scratch import CompiledBeam, Scratch, Waiting

SHARD_CELLS = 1 << 23
BATCH_CELLS = 1 << 18
_LARGE_BATCHES = 8  # of a shard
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
        return self.words.index.take(self.tokens)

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


class Slots(NamedTuple):
    """Some pairs' distinct word pairs, numbered as `models.word_pairs` describes."""

    starts: np.ndarray  # by source word
    partners: np.ndarray  # by slot
    similarity: np.ndarray  # by slot, of the spellings
    of_cell: np.ndarray | Waiting

    @classmethod
    def of(cls, sides: Sides) -> "Slots":
        source, target = sides
        cells = int(cell_offsets(sides)[-1])
        starts = np.zeros(len(source.words.index) + 1, np.int64)
        of_cell = np.empty(cells, np.int32)
        partners = np.empty(cells + 1, np.int32)
        word_pairs.number_slots(
            source.tokens, source.offsets, target.tokens, target.offsets, len(target.words.index),
            starts, of_cell, partners,
        )  # fmt: skip
        partners = partners[: starts[-1]].copy()
        similarity = np.empty(len(partners), np.uint8)
        spellings = source.words.spellings, target.words.spellings
        word_pairs.compare_spellings(
            starts, partners, *spellings, word_pairs.SIMILARITIES, similarity
        )
        return cls(starts, partners, similarity, of_cell)


class Shard(NamedTuple):
    """Pairs whose word pairs are scored together."""

    sides: Sides
    slots: Slots
    encoded: ByCell | None = None
    first: int = 0  # the number of its first cell in `encoded`

    def batches(self, ratios: np.ndarray, large: bool = False) -> Iterator[Batch]:
        """`large` ones hold more pairs of like lengths, but still leave several for the threads."""
        slots = self.slots
        size = cell_offsets(self.sides)[-1] // _LARGE_BATCHES + 1 if large else 0
        for sides, cells in cut_by_cells(self.sides, max(size, BATCH_CELLS)):
            encoded = self.encoded and self.encoded(
                self.first + cells.start, self.first + cells.stop
            )
            yield Batch(
                sides, cell_offsets(sides), slots.of_cell[cells], ratios, slots.similarity, encoded
            )


class Shards:
    """A corpus's shards, made as they are needed."""

    def __init__(
        self,
        corpus: Corpus,
        words: Sequence[Words],
        encoded: ByCell | None = None,
        keep: bool = False,
    ) -> None:
        """`corpus` has usable pairs alone. With `keep`, slots wait on disk, if it has room."""
        self.pairs = sum(len(text.lengths) for text, _ in corpus)
        self._corpus = corpus
        self.words = words
        self._encoded = encoded
        self._scratch = Scratch()
        self._keeps = keep
        self._kept: dict[int, list[CompiledBeam]] = {}  # by first cell

    def _slots(self, sides: Sides, first: int) -> Slots:
        if first not in self._kept:
            slots = Slots.of(sides)
            if not self._keep(first, list(map(np.asarray, slots))):
                return slots
        *by_slot, of_cell = self._kept[first]
        starts, partners, similarity = map(self._scratch.fetch, by_slot)
        return Slots(starts, partners, similarity, Waiting(self._scratch, of_cell))

    def _keep(self, first: int, arrays: list[np.ndarray]) -> bool:
        if self._keeps and self._scratch.can_spare(sum(array.nbytes for array in arrays)):
            try:
                self._kept[first] = list(map(self._scratch.keep, arrays))
            except InputError:  # no room after all
                self._keeps = False
                self._kept.clear()
                self._scratch = Scratch()
        return first in self._kept

    def _shard(self, sides: Sides, first: int) -> Shard:
        return Shard(sides, self._slots(sides, first), self._encoded, first)

    def makers(self) -> Iterator[Callable[[], Shard]]:
        """A function for each shard. They may run on any thread, one at a time."""
        before = 0
        for part in self._corpus:
            source, target = (
                Side(words, *text[1:]) for words, text in zip(self.words, part, strict=True)
            )
            for sides, cells in cut_by_cells((source, target), SHARD_CELLS):
                yield partial(self._shard, sides, before)
                before += int(cells.stop - cells.start)

    def __iter__(self) -> Iterator[Shard]:
        return (make() for make in self.makers())
