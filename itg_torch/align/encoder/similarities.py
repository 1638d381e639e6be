"""An encoder's similarity for each word pair of a corpus. They are kept in scratch space."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from itg_torch.align.encoder.join import Encoded
from itg_torch.align.encoder.vectors import Encoder
from itg_torch.chart.core import host
from itg_torch.chart.forest.buckets import padded_buckets
from itg_torch.corpus.parts import Corpus
from itg_torch.corpus.selection import usable, usable_pairs
from itg_torch.corpus.text import Text, Texts, number_sentences
from itg_torch.runtime.arrays import offsets_of, runs
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.run import Run
from itg_torch.runtime.scratch import Scratch
from itg_torch.runtime.torch_threads import one_thread

_NUMBERS = 12 << 20  # of the word vectors that are held at once
_BUCKET_WORD_PAIRS = 1 << 15
_NEIGHBOUR = 2  # layers away
_STORED = np.dtype(np.float16)


def some_of(texts: Texts, pairs: np.ndarray) -> Texts:
    def taken(text: Text) -> Text:
        places = runs(text.offsets[pairs], text.offsets[pairs + 1])[0]
        return Text(text.words, text.tokens[places], offsets_of(np.diff(text.offsets)[pairs]))

    return taken(texts[0]), taken(texts[1])


def standardised(source: Tensor, target: Tensor) -> Tensor:
    """Compute (..., n, m) cosines of (..., words, width) vectors, as z-scores within each pair.

    A vector of zeros is padding, or a word with no pieces. Its similarities are 0.
    """
    is_real = source.any(-1)[..., :, None] & target.any(-1)[..., None, :]
    cosines = normalize(source, dim=-1) @ normalize(target, dim=-1).mT

    def mean(values: Tensor) -> Tensor:
        return values.sum((-1, -2), keepdim=True) / is_real.sum((-1, -2), keepdim=True).clamp(min=1)

    centred = (cosines - mean(cosines)) * is_real
    return centred * (mean(centred.square()) + 1e-10).rsqrt()


def padded(vectors: Tensor, starts: np.ndarray, lengths: np.ndarray) -> Tensor:
    """Gather (tokens, layers, width) into (sentences, layers, words, width), with zeros as
    padding.
    """
    word = np.arange(lengths.max())
    is_real = word < lengths[:, None]
    places = host.send((starts[:, None] + word) * is_real, vectors.device)
    return (vectors[places] * host.send(is_real, vectors.device)[..., None, None]).transpose(1, 2)


def _distinct(texts: Texts, tells_sides_apart: bool) -> tuple[Text, np.ndarray, np.ndarray]:
    """List both sides' sentences once each.

    Returns:
        The sentences; the side of each; and (2, pairs) the token at which each pair's start.
    """
    numbers: dict[tuple[int, tuple[str, ...]], int] = {}
    places = [
        [
            numbers.setdefault((side * tells_sides_apart, tuple(words)), len(numbers))
            for words in text.sentences(0, len(text.lengths))
        ]
        for side, text in enumerate(texts)
    ]
    sides, sentences = zip(*numbers, strict=True)
    distinct = number_sentences(sentences)
    return distinct, np.array(sides), distinct.offsets[np.array(places)]


def by_word_pair(encoder: Encoder, texts: Texts, layers: Sequence[int], threads: int) -> np.ndarray:
    """Compute (layers, word pairs) similarities, for pairs that have words on both sides."""
    groups = _groups(texts, np.arange(len(texts[0].lengths)), len(layers) * encoder.width)
    found = (_of_group(encoder, some_of(texts, pairs), layers, threads) for pairs in groups)
    return np.concatenate([np.empty((len(layers), 0), _STORED), *found], 1)


def _groups(texts: Texts, pairs: np.ndarray, numbers: int) -> Iterator[np.ndarray]:
    """Cut some pairs into runs whose vectors fit in memory, at so many numbers a word."""
    group = (texts[0].lengths + texts[1].lengths)[pairs].cumsum() * numbers // _NUMBERS
    return filter(len, np.split(pairs, np.flatnonzero(np.diff(group)) + 1))


def _of_group(encoder: Encoder, texts: Texts, layers: Sequence[int], threads: int) -> np.ndarray:
    sentences, sides, starts = _distinct(texts, bool(encoder.reading.languages))
    vectors = encoder.word_vectors(sentences, sides, layers, threads)
    n, m = texts[0].lengths, texts[1].lengths
    word_pairs = offsets_of(n * m)
    out = np.empty((len(layers), word_pairs[-1]), _STORED)
    shapes = np.column_stack([word_pairs[:-1], n, m])
    with one_thread(), torch.autocast("cpu", enabled=False):
        for bucket in padded_buckets(shapes, np.arange(len(n)), _BUCKET_WORD_PAIRS // len(layers)):
            both = (
                padded(vectors, *side)
                for side in zip(starts[:, bucket.pairs], bucket.lengths.T, strict=True)
            )
            found = host.read(standardised(*both))
            out[:, bucket.word_pairs] = found.swapaxes(0, 1)[:, bucket.real]
    if not np.isfinite(out).all():
        raise InputError("the encoder gives vectors that are NaN or infinite. Give another.")
    return out


def with_neighbours(layer: int) -> list[int]:
    """List a layer, and the two that the shipped scorer also reads.

    Those are lower ones, which are computed on the way and so take no more time.
    """
    return [max(layer - k * _NEIGHBOUR, 1) for k in range(3)]


class Similarities:
    """The similarities of a corpus's usable pairs. Each pair is encoded once at most."""

    def __init__(
        self,
        corpus: Corpus,
        encoder: Encoder,
        layers: Sequence[int],
        weights: tuple[float, float, float],
    ) -> None:
        """Start with no pair encoded.

        Args:
            corpus: of which one part at a time is read.
            encoder: on the device that is to run it.
            layers: to keep. The first is joined with the lexicon.
            weights: the sharpness, the lexicon's power and the trust, as in `Encoded`.
        """
        self._corpus, self._encoder, self.layers, self._weights = corpus, encoder, layers, weights
        sizes = [(part[0].lengths * part[1].lengths)[usable(*part)] for part in corpus]
        self._cells = offsets_of(np.concatenate(sizes))
        self._is_known = np.zeros(len(self._cells) - 1, bool)
        self._scratch = Scratch()
        self._bytes = len(layers) * _STORED.itemsize  # of a word pair

    def put(self, pairs: np.ndarray, values: np.ndarray) -> None:
        """Store (layers, word pairs) similarities, which come in the order of some pairs."""
        ends = (self._cells[pairs + 1] - self._cells[pairs]).cumsum()
        breaks = np.flatnonzero(np.diff(pairs, prepend=-2) != 1)
        parts = np.split(values.T, ends[breaks[1:] - 1])
        for pair, part in zip(pairs[breaks], parts, strict=False):
            self._scratch.write(int(self._cells[pair]) * self._bytes, part)
        self._is_known[pairs] = True

    def _groups(self, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, Texts]]:
        """Yield the numbers and the text of some wanted pairs at a time."""
        before = 0
        for texts in map(usable_pairs, self._corpus):
            pairs = np.flatnonzero(wanted[before : before + len(texts[0].lengths)])
            for some in _groups(texts, pairs, len(self.layers) * self._encoder.width):
                yield before + some, some_of(texts, some)
            before += len(texts[0].lengths)

    def encode(self, run: Run, wanted: np.ndarray | bool = True) -> None:
        """Encode the pairs of a mask, unless they are already known."""
        missing = wanted & ~self._is_known
        done = 0
        for pairs, texts in self._groups(missing):
            run.progress("Encoding", done, int(missing.sum()))
            self.put(pairs, _of_group(self._encoder, texts, self.layers, run.threads))
            done += len(pairs)
        if done:
            run.progress("Encoding", done, done)

    def __call__(self, start: int, stop: int) -> Encoded:
        """Read a range of word pairs, which must cover whole sentence pairs."""
        values = np.zeros((stop - start, len(self.layers)), _STORED)
        layers = self._scratch.read(int(start) * self._bytes, values).T
        first, last = np.searchsorted(self._cells, [start, stop])
        is_known = np.repeat(self._is_known[first:last], np.diff(self._cells[first : last + 1]))
        similarity = np.where(is_known, layers[0].astype(np.float32), np.nan)
        return Encoded(similarity, *self._weights, layers)
