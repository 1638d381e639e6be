"""A corpus cut into shards, each with its word pairs numbered, and shards cut into batches.

A shard is one thread's piece of work. The cuts depend on the corpus alone, never on the threads, so
results do not either.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from itg_torch.align.encoder.join import Encoded
from itg_torch.align.statistical import slot_kernels
from itg_torch.align.statistical.trellis import by_lengths
from itg_torch.align.statistical.vocabulary import Words
from itg_torch.chart.forest.guided import locate
from itg_torch.corpus import brackets
from itg_torch.corpus.parts import Corpus
from itg_torch.runtime.arrays import offsets_of
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.scratch import Kept, Scratch

SHARD_WORD_PAIRS = 3 << 19  # at most
SMALL_SHARD_WORD_PAIRS = 1 << 18
BATCH_WORD_PAIRS = 1 << 19
_WORD_PAIRS_PER_SHARD = 30_000  # a corpus is cut into k large shards of k times this size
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

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rising numbers of the words that occur, and each token's number among them."""
        occurs = np.zeros(len(self.words.index), bool)
        occurs[self.tokens] = True
        words = np.flatnonzero(occurs)
        numbers = np.empty(len(occurs), np.int32)
        numbers[words] = np.arange(len(words))
        return words, numbers.take(self.tokens)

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
    starts: np.ndarray  # by source word, its first slot
    places: np.ndarray  # by word pair, from there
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

    @property
    def slots(self) -> np.ndarray:
        """Each word pair's slot."""
        source, target = self.sides
        row_lengths = np.repeat(target.lengths, source.lengths)
        return np.repeat(self.starts.take(source.tokens), row_lengths) + self.places

    def word_pair_ratios(self) -> np.ndarray:
        """Return (2, word pairs) the lexicon's ratios, joined with any encoder's similarities."""
        ratios = self.ratios.take(self.slots, 0).T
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
    places: np.ndarray  # by word pair

    @classmethod
    def of(cls, sides: Sides) -> "Slots":
        source, target = sides
        words = len(source.words.index), len(target.words.index)
        order = by_lengths(source.lengths, target.lengths)
        starts, partners, places = slot_kernels.number_slots(source[1:3], target[1:3], words, order)
        similarity = np.empty(len(partners), np.uint8)
        spellings = source.words.spellings, target.words.spellings
        slot_kernels.compare_spellings(
            starts, partners, *spellings, slot_kernels.SIMILARITIES, similarity
        )
        return cls(starts, partners, similarity, places)


class Shard(NamedTuple):
    """Some sentence pairs whose slots are scored together. Its sides list only their own words."""

    sides: Sides
    slots: Slots
    encoded: ByWordPair | None = None
    first: int = 0  # the number of its first word pair in `encoded`

    @property
    def size(self) -> int:
        return len(self.sides[0].offsets) - 1

    def _batch(self, ratios: np.ndarray, sides: Sides, word_pairs: slice) -> Batch:
        start, stop = self.first + word_pairs.start, self.first + word_pairs.stop
        starts, _, similarity, places = self.slots
        encoded = self.encoded and self.encoded(start, stop)
        offsets = word_pair_offsets(sides)
        return Batch(sides, offsets, starts, places[word_pairs], ratios, similarity, encoded)

    def whole(self, ratios: np.ndarray) -> Batch:
        """Return the shard as one batch."""
        return self._batch(ratios, self.sides, slice(0, len(self.slots.places)))

    def batches(self, ratios: np.ndarray) -> Iterator[Batch]:
        """Cut the shard into batches, for work that holds several numbers for each word pair."""
        cuts = cut_by_word_pairs(self.sides, BATCH_WORD_PAIRS)
        return (self._batch(ratios, sides, word_pairs) for sides, word_pairs in cuts)


def _with_own_words(sides: Sides, distinct: Sequence[np.ndarray]) -> Sides:
    """Renumber both sides by the results of `Side.distinct`, the source's first."""
    source, target = (
        side._replace(words=side.words.take(words), tokens=tokens)
        for side, words, tokens in zip(sides, distinct[::2], distinct[1::2], strict=True)
    )
    return source, target


class Shards:
    """A corpus's shards, made as they are needed."""

    def __init__(
        self,
        corpus: Corpus,
        words: Sequence[Words],
        encoded: ByWordPair | None = None,
        keep: bool = False,
        large: bool = False,
    ) -> None:
        """Take a corpus of usable pairs.

        With `keep`, numbered slots are kept on disk if it has room. `large` shards have fewer slots
        for their word pairs, which matters to a cheap model. Their size and their number then both
        grow as the root of the corpus, so that a small corpus still has work for many threads.
        """
        sizes = [(len(left.lengths), left.lengths @ right.lengths) for left, right in corpus]
        self.pairs, word_pairs = np.sum(sizes, 0).tolist()
        size = math.isqrt(word_pairs * _WORD_PAIRS_PER_SHARD) if large else 0
        self._size = min(max(size, SMALL_SHARD_WORD_PAIRS), SHARD_WORD_PAIRS)
        self._corpus = corpus
        self.words = words
        self._encoded = encoded
        self._scratch = Scratch() if keep else None
        self._kept: dict[int, tuple[Scratch, list[Kept]]] = {}  # by first word pair

    def _keep(self, first: int, arrays: Sequence[np.ndarray]) -> None:
        scratch = self._scratch
        if scratch is not None and scratch.can_spare(sum(array.nbytes for array in arrays)):
            try:
                self._kept[first] = scratch, list(map(scratch.keep, arrays))
            except InputError:  # no room after all
                self._scratch = None
                self._kept.clear()

    def shard_of(self, sides: Sides, first: int) -> Shard:
        """Make the shard of some pairs. `first` is the number of their first word pair."""
        if kept := self._kept.get(first):
            arrays = list(map(kept[0].fetch, kept[1]))
            sides, slots = _with_own_words(sides, arrays[:4]), Slots(*arrays[4:])
        else:
            distinct = [*sides[0].distinct(), *sides[1].distinct()]
            sides = _with_own_words(sides, distinct)
            slots = Slots.of(sides)
            self._keep(first, [*distinct, *slots])
        return Shard(sides, slots, self._encoded, first)

    def part(self, number: int) -> Sides:
        """Return one of the corpus's parts, before it is cut."""
        source, target = self._corpus[number]
        return Side(self.words[0], *source[1:]), Side(self.words[1], *target[1:])

    def makers(self) -> Iterator[Callable[[], Shard]]:
        """Yield a function that makes each shard. They may run on any threads."""
        before = 0
        for part in map(self.part, range(len(self._corpus))):
            for sides, word_pairs in cut_by_word_pairs(part, self._size):
                yield partial(self.shard_of, sides, before)
                before += int(word_pairs.stop - word_pairs.start)

    def __iter__(self) -> Iterator[Shard]:
        return (make() for make in self.makers())
