"""A corpus cut into shards, each with its word pairs numbered, and shards cut into batches.

The cuts depend on the corpus alone, never on the threads, so results do not either.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from itg_torch.align.encoder.join import Encoded
from itg_torch.align.statistical import slot_kernels
from itg_torch.align.statistical.vocabulary import Words
from itg_torch.chart.forest.guided import locate
from itg_torch.corpus import brackets
from itg_torch.corpus.parts import Corpus
from itg_torch.runtime.arrays import offsets_of
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.scratch import Kept, Scratch, Waiting

SHARD_WORD_PAIRS = 1 << 23
BATCH_WORD_PAIRS = 1 << 18
_LARGE_BATCHES = 8  # of a shard
ByWordPair = Callable[[int, int], Encoded]  # from a range of a corpus's word pairs


class Side(NamedTuple):
    """One side of some pairs, none of which is empty."""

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
        """Each token's number in the vocabulary."""
        return self.words.index.take(self.tokens)

    def padded(self, by_token: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """Pad a value for each token into (pairs, words, ...), repeating a sentence's last
        value.
        """
        lengths = self.lengths[pairs, None]
        return by_token[
            self.offsets[pairs, None] + np.minimum(np.arange(lengths.max()), lengths - 1)
        ]


Sides = tuple[Side, Side]


def word_pair_offsets(sides: Sides) -> np.ndarray:
    """Return where each pair's word pairs start. It has one for every source and target word."""
    return offsets_of(sides[0].lengths * sides[1].lengths)


def cut_by_word_pairs(sides: Sides, size: int) -> Iterator[tuple[Sides, slice]]:
    """Cut pairs into even runs of at most about `size` word pairs, and yield each with its
    range.
    """
    word_pairs = word_pair_offsets(sides)
    if 0 < word_pairs[-1] <= size:
        yield sides, slice(0, word_pairs[-1])
        return
    goals = np.linspace(0, word_pairs[-1], -(-word_pairs[-1] // size) + 1)
    for first, stop in pairwise(np.unique(np.searchsorted(word_pairs, goals)).tolist()):
        yield (
            (sides[0].cut(first, stop), sides[1].cut(first, stop)),
            slice(word_pairs[first], word_pairs[stop]),
        )


class Batch(NamedTuple):
    """What a model sees of some pairs.

    Word pairs are flat: pair after pair, in source-major order.
    """

    sides: Sides
    word_pairs: np.ndarray  # (pairs + 1,) offsets
    slots: np.ndarray  # for each word pair
    ratios: np.ndarray  # (slots, 2) the lexicon's scores
    similarity: np.ndarray  # (slots,) of the spellings
    encoded: Encoded | None = None

    @property
    def size(self) -> int:
        return len(self.word_pairs) - 1

    @property
    def shapes(self) -> np.ndarray:
        """(pairs, 3) each pair's first word pair, n and m."""
        return np.array(
            [self.word_pairs[:-1], self.sides[0].lengths, self.sides[1].lengths]
        ).T.copy()

    def word_pair_ratios(self) -> np.ndarray:
        """Return (2, word pairs) the lexicon's ratios, joined with an encoder's similarities if
        any.
        """
        ratios = slot_kernels.gather(self.ratios, self.slots)
        return (
            ratios
            if self.encoded is None
            else self.encoded.joined(ratios, self.tokens_by_word_pair())
        )

    def tokens_by_word_pair(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each word pair's source token and target token, counted over the whole batch."""
        pair, i, j = locate(self.shapes, np.arange(self.word_pairs[-1]))
        return self.sides[0].offsets[pair] + i, self.sides[1].offsets[pair] + j

    def off_diagonal(self) -> np.ndarray:
        """Return how far apart each word pair's two words stand, as fractions of their
        sentences.
        """
        pair, i, j = locate(self.shapes, np.arange(self.word_pairs[-1]))
        return abs(
            (i + 0.5) / self.sides[0].lengths[pair] - (j + 0.5) / self.sides[1].lengths[pair]
        )


class Slots(NamedTuple):
    """The distinct word pairs of some sentence pairs, numbered as `slot_kernels` describes."""

    starts: np.ndarray  # by source word
    partners: np.ndarray  # by slot
    similarity: np.ndarray  # by slot, of the spellings
    of_word_pair: np.ndarray | Waiting

    @classmethod
    def of(cls, sides: Sides) -> "Slots":
        source, target = sides
        word_pairs = int(word_pair_offsets(sides)[-1])
        starts = np.zeros(len(source.words.index) + 1, np.int64)
        of_word_pair = np.empty(word_pairs, np.int32)
        partners = np.empty(word_pairs + 1, np.int32)
        slot_kernels.number_slots(
            source.tokens, source.offsets, target.tokens, target.offsets, len(target.words.index),
            starts, of_word_pair, partners,
        )  # fmt: skip
        partners = partners[: starts[-1]].copy()
        similarity = np.empty(len(partners), np.uint8)
        spellings = source.words.spellings, target.words.spellings
        slot_kernels.compare_spellings(
            starts, partners, *spellings, slot_kernels.SIMILARITIES, similarity
        )
        return cls(starts, partners, similarity, of_word_pair)


class Shard(NamedTuple):
    """Some sentence pairs whose slots are scored together."""

    sides: Sides
    slots: Slots
    encoded: ByWordPair | None = None
    first: int = 0  # the number of its first word pair in `encoded`

    def batches(self, ratios: np.ndarray, large: bool = False) -> Iterator[Batch]:
        """Cut the shard into batches. `large` ones hold more pairs, but there are still several."""
        slots = self.slots
        size = word_pair_offsets(self.sides)[-1] // _LARGE_BATCHES + 1 if large else 0
        for sides, word_pairs in cut_by_word_pairs(self.sides, max(size, BATCH_WORD_PAIRS)):
            encoded = self.encoded and self.encoded(
                self.first + word_pairs.start, self.first + word_pairs.stop
            )
            yield Batch(
                sides,
                word_pair_offsets(sides),
                slots.of_word_pair[word_pairs],
                ratios,
                slots.similarity,
                encoded,
            )


class Shards:
    """A corpus's shards, made as they are needed."""

    def __init__(
        self,
        corpus: Corpus,
        words: Sequence[Words],
        encoded: ByWordPair | None = None,
        keep: bool = False,
    ) -> None:
        """Take a corpus of usable pairs.

        With `keep`, numbered slots are kept on disk if it has room.
        """
        self.pairs = sum(len(text.lengths) for text, _ in corpus)
        self._corpus = corpus
        self.words = words
        self._encoded = encoded
        self._scratch = Scratch()
        self._keeps = keep
        self._kept: dict[int, list[Kept]] = {}  # by first word pair

    def _slots(self, sides: Sides, first: int) -> Slots:
        if first not in self._kept:
            slots = Slots.of(sides)
            if not self._keep(first, list(map(np.asarray, slots))):
                return slots
        *by_slot, of_word_pair = self._kept[first]
        starts, partners, similarity = map(self._scratch.fetch, by_slot)
        return Slots(starts, partners, similarity, Waiting(self._scratch, of_word_pair))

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

    def parts(self) -> Iterator[Sides]:
        """Yield the corpus's parts, before they are cut."""
        for source, target in self._corpus:
            yield Side(self.words[0], *source[1:]), Side(self.words[1], *target[1:])

    def makers(self) -> Iterator[Callable[[], Shard]]:
        """Yield a function that makes each shard. They may run on any thread, one at a time."""
        before = 0
        for part in self.parts():
            for sides, word_pairs in cut_by_word_pairs(part, SHARD_WORD_PAIRS):
                yield partial(self._shard, sides, before)
                before += int(word_pairs.stop - word_pairs.start)

    def __iter__(self) -> Iterator[Shard]:
        return (make() for make in self.makers())
