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
from itg_torch.corpus.text import Text, Texts, number_sentences
from itg_torch.runtime.arrays import offsets_of, runs
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.run import Run
from itg_torch.runtime.scratch import Scratch
from itg_torch.runtime.torch_threads import one_thread

_NUMBERS = 1 << 25  # of the word vectors that are held at once
_BUCKET_WORD_PAIRS = 1 << 15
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


def _distinct(texts: Texts) -> tuple[Text, np.ndarray]:
    """List both sides' sentences once each, and (2, pairs) the token at which each pair's start."""
    numbers: dict[tuple[str, ...], int] = {}
    places = [
        [
            numbers.setdefault(tuple(words), len(numbers))
            for words in text.sentences(0, len(text.lengths))
        ]
        for text in texts
    ]
    distinct = number_sentences(numbers)
    return distinct, distinct.offsets[np.array(places)]


def by_word_pair(encoder: Encoder, texts: Texts, layers: Sequence[int], threads: int) -> np.ndarray:
    """Compute (layers, word pairs) similarities, for pairs that have words on both sides."""
    if not len(texts[0].lengths):
        return np.empty((len(layers), 0), _STORED)
    sentences, starts = _distinct(texts)
    vectors = encoder.word_vectors(sentences, layers, threads)
    n, m = texts[0].lengths, texts[1].lengths
    word_pairs = offsets_of(n * m)
    out = np.empty((len(layers), word_pairs[-1]), _STORED)
    shapes = np.column_stack([word_pairs[:-1], n, m])
    with one_thread(), torch.autocast("cpu", enabled=False):
        for bucket in padded_buckets(shapes, np.arange(len(n)), _BUCKET_WORD_PAIRS // len(layers)):
            sides = (
                padded(vectors, *side)
                for side in zip(starts[:, bucket.pairs], bucket.lengths.T, strict=True)
            )
            found = host.read(standardised(*sides))
            out[:, bucket.word_pairs] = found.swapaxes(0, 1)[:, bucket.real]
    if not np.isfinite(out).all():
        raise InputError("the encoder gives vectors that are NaN or infinite. Give another.")
    return out


class Similarities:
    """The similarities of a corpus of usable pairs. Each pair is encoded once at most."""

    def __init__(
        self, texts: Texts, encoder: Encoder, layer: int, weights: tuple[float, ...]
    ) -> None:
        """Start with no pair encoded. `weights` has the last three fields of `Encoded`."""
        self._texts, self._encoder, self._layer, self._weights = texts, encoder, layer, weights
        self._cells = offsets_of(texts[0].lengths * texts[1].lengths)
        self._is_known = np.zeros(len(self._cells) - 1, bool)
        self._scratch = Scratch()

    def put(self, pairs: np.ndarray, values: np.ndarray) -> None:
        """Store the similarities of some pairs, which come in the order of those pairs."""
        ends = (self._cells[pairs + 1] - self._cells[pairs]).cumsum()
        breaks = np.flatnonzero(np.diff(pairs, prepend=-2) != 1)
        for pair, part in zip(pairs[breaks], np.split(values, ends[breaks[1:] - 1]), strict=False):
            self._scratch.write(int(self._cells[pair]) * _STORED.itemsize, part)
        self._is_known[pairs] = True

    def _groups(self, pairs: np.ndarray) -> Iterator[np.ndarray]:
        words = (self._texts[0].lengths + self._texts[1].lengths)[pairs].cumsum()
        group = words * self._encoder.width // _NUMBERS
        return filter(len, np.split(pairs, np.flatnonzero(np.diff(group)) + 1))

    def encode(self, run: Run, wanted: np.ndarray | bool = True) -> None:
        """Encode the pairs of a mask, unless they are already known."""
        pairs = np.flatnonzero(wanted & ~self._is_known)
        done = 0
        for some in self._groups(pairs):
            run.progress("Encoding", done, len(pairs))
            self.put(
                some,
                by_word_pair(self._encoder, some_of(self._texts, some), [self._layer], run.threads)[
                    0
                ],
            )
            done += len(some)
        if done:
            run.progress("Encoding", done, done)

    def __call__(self, start: int, stop: int) -> Encoded:
        """Read a range of word pairs, which must cover whole sentence pairs."""
        values = self._scratch.read(int(start) * _STORED.itemsize, np.zeros(stop - start, _STORED))
        first, last = np.searchsorted(self._cells, [start, stop])
        is_known = np.repeat(self._is_known[first:last], np.diff(self._cells[first : last + 1]))
        return Encoded(np.where(is_known, values.astype(np.float32), np.nan), *self._weights)
