"""Joining an encoder's similarities with the lexicon's scores, as a product of experts."""

from typing import NamedTuple

import numpy as np


class Encoded(NamedTuple):
    """An encoder's similarities for a batch, and how much they weigh against the lexicon."""

    similarity: np.ndarray  # by word pair, in its pair's standard deviations; NaN if not encoded
    sharpness: float  # nats for each of those
    lexicon: float  # the power of the lexicon's scores
    trust: float = 1.0  # below 1, those two move towards having no effect
    layers: np.ndarray | None = None  # (layers, word pairs) `similarity` and its neighbours'

    def joined(self, ratios: np.ndarray, tokens: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Join (2, word pairs) ratios with the encoder's factor, whose mean over a word's sources
        is 1.
        """
        is_known = ~np.isnan(self.similarity)
        factor = np.exp(
            self.trust * self.sharpness * np.nan_to_num(self.similarity).astype(np.float64)
        )
        joined = ratios ** (1 - np.float32(self.trust * (1 - self.lexicon)) * is_known)
        for direction, generated in zip(joined, tokens[::-1], strict=True):
            mean = np.bincount(generated, factor) / np.bincount(generated)
            direction *= np.maximum(factor / mean[generated], 1e-12)
        return joined
