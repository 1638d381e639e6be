"""What the scorer sees of a pair: the HMMs' view, the encoder's, and the words themselves."""

from collections.abc import Iterator

import numpy as np

from itg_torch.align.settings import ScorerSettings
from itg_torch.align.statistical.directional import Posteriors
from itg_torch.align.statistical.lexicon import Lexicon
from itg_torch.align.statistical.shards import Batch, Side
from itg_torch.align.statistical.slot_kernels import MAX_LETTERS
from itg_torch.align.statistical.stage import Decoded
from itg_torch.align.supervised.scorer import ENDINGS, Features

_SHARPNESS = 3.0  # of the softmax over an encoder's similarities


def _places(side: Side) -> tuple[np.ndarray, np.ndarray]:
    """Return each token's place in its sentence, and that sentence's length."""
    starts, lengths = (np.repeat(x, side.lengths) for x in (side.offsets[:-1], side.lengths))
    return np.arange(len(side.tokens)) - starts, lengths


def _describe(side: Side, known: int, common: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each token's traits, and its two symbols: the word if common, and its ending."""
    words = side.words
    size = words.spellings[:, MAX_LETTERS].astype(np.int64)
    last, before = (words.spellings[np.arange(len(size)), np.maximum(size - k, 0)] for k in (1, 2))
    ending = (31 * before.astype(np.int64) + last) % ENDINGS
    word = np.where(words.index < min(common, known), words.index, common)
    place, length = _places(side)
    edges = [place == 0, place == length - 1]
    scaled = words.traits * [0.5, 1, 0.5, 0.5, 0.4]
    traits = np.column_stack([scaled[side.tokens], np.log1p(size)[side.tokens] - 1.5, *edges])
    symbols = np.stack([word, common + 1 + ending], 1)[side.tokens]
    return traits.astype(np.float32), symbols


def _fractions(weights: np.ndarray, token: np.ndarray) -> np.ndarray:
    """Divide each word pair's weight by the sum of those with the same token."""
    return weights / np.bincount(token, weights)[token]


def _of_statistics(batch: Batch, links: np.ndarray) -> list[np.ndarray]:
    """List four features for each direction in turn, and then spelling and distance."""
    ratios, tokens = batch.word_pair_ratios(), batch.tokens_by_word_pair()
    places = [(place + 0.5) / length for place, length in map(_places, batch.sides)]
    return [
        *links,
        *(np.log(links + 1e-5) / 5 + 1),
        *(np.clip(np.log(ratios), -5, 10) / 5),
        *map(_fractions, ratios[::-1], tokens),
        np.cbrt(batch.similarity[batch.slots] / 255),
        abs(places[0][tokens[0]] - places[1][tokens[1]]),
    ]


def _of_encoder(batch: Batch, sees_layers: bool) -> list[np.ndarray]:
    """List the similarity, or for each layer that and its softmax over rows and over columns."""
    encoded = batch.encoded
    if encoded is None:
        return [np.zeros(len(batch.places), np.float32)]
    if not sees_layers:
        return [encoded.trust * encoded.similarity / 2]
    assert encoded.layers is not None
    tokens, maps = batch.tokens_by_word_pair(), []
    for similarity in encoded.layers.astype(np.float64).clip(-20, 20):
        weights = np.exp(_SHARPNESS * similarity)
        maps += [similarity / 2, *(_fractions(weights, token) for token in tokens)]
    return maps


def features_of(
    batch: Batch,
    posteriors: Posteriors,
    answer: Decoded | None,
    lexicon: Lexicon,
    settings: ScorerSettings,
) -> Iterator[Features]:
    """Describe each pair. For a scorer that corrects an `answer`, that is the last feature."""
    maps = _of_statistics(batch, posteriors.links)
    if answer is not None:
        maps += [*_of_encoder(batch, settings.sees_layers), answer.marks > 0]
    grid = np.stack(maps, 1, dtype=np.float32)
    source, target = (
        _describe(side, len(vocabulary.words), settings.words)
        for side, vocabulary in zip(batch.sides, lexicon.vocabularies, strict=True)
    )
    starts = (side.offsets.tolist() for side in batch.sides)
    for (first, n, m), s, u in zip(batch.shapes.tolist(), *starts, strict=False):
        traits, symbols = ((source[k][s : s + n], target[k][u : u + m]) for k in range(2))
        yield Features(grid[first : first + n * m].reshape(n, m, -1), traits, symbols)
