"""Choosing an encoder's layer, and how far to trust it, by its agreement with the statistics.

The evidence is the links that the statistics alone are sure of, between words that are spelt
differently and that are linked elsewhere in the text too. For each layer, a softmax regression
finds each link's source word among its sentence's. Position is a feature too, since even random
weights know that. The encoder's *gain* is the fraction that it removes of the loss with position
alone. Each pair of words counts once, as an English encoder knows another language's commonest
words too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from itg_torch.align.grammars.labelled import Table
from itg_torch.align.statistical.directional import Hmm
from itg_torch.align.statistical.shards import Batch
from itg_torch.chart.forest.guided import locate
from itg_torch.runtime.arrays import offsets_of, runs

_SURE = 0.8  # the product of both posteriors
_ATTESTED = 3.0  # times likelier than chance, by the lexicon
_REPEATED = 2.5  # expected links in the text; a small one is sure of much that it has seen once
_UNLIKE = 25  # of 255, in spelling
# Those links are easy ones, and favour layers that know little context. So depth has a prior.
_USUAL_DEPTH, _DEPTH_PENALTY, _PRIOR_NATS = 0.62, 8.0, 80.0
_USUAL_GAIN, _PRIOR_LINKS = 0.7, 10  # an encoder is trusted until there is evidence
_USELESS, _TRUSTED = 0.35, 0.65  # gains
_LITTLE_TEXT, _DECAY, _LEAST_NEED = 30_000, 2 / 3, 0.15  # words a side, and a power of them


class Evidence(NamedTuple):
    """Sure links, and for each the source words that its target word could have chosen."""

    sizes: np.ndarray  # (links,)
    words: np.ndarray  # (2, links)
    is_link: np.ndarray  # (candidates,)
    position: np.ndarray  # (features, candidates)
    similarity: np.ndarray  # (layers, candidates)

    @classmethod
    def empty(cls, layers: int) -> "Evidence":
        links, candidates = np.zeros((2, 0), int), np.zeros((3 + layers, 0), np.float32)
        return cls(links[0], links, np.zeros(0, bool), candidates[:3], candidates[3:])

    @classmethod
    def joined(cls, parts: Sequence["Evidence"]) -> "Evidence":
        return cls._make(np.concatenate(field, -1) for field in zip(*parts, strict=True))

    def link_weights(self) -> np.ndarray:
        """Weigh each link, so that all links between the same two words weigh 1 together."""
        _, pair, counts = np.unique(self.words, axis=1, return_inverse=True, return_counts=True)
        return 1 / counts[pair.ravel()]


def evidence_of(
    statistics: Hmm, batch: Batch, similarity: np.ndarray, device: str | None
) -> Evidence:
    """Collect a batch's evidence, given (layers, word pairs) similarities."""
    is_sure = statistics.posteriors(batch, device).links.prod(0) > _SURE
    is_sure &= batch.word_pair_ratios().min(0) > _ATTESTED
    is_sure &= batch.similarity[batch.slots] < _UNLIKE
    links = np.flatnonzero(is_sure)
    source, target = (
        side.indices[token[links]]
        for side, token in zip(batch.sides, batch.tokens_by_word_pair(), strict=True)
    )
    is_repeated = Table(statistics.lexicon.dictionary)[source, target] > _REPEATED
    links, words = links[is_repeated], np.stack([source, target])[:, is_repeated]
    pair, _, j = locate(batch.shapes, links)
    first, n, m = batch.shapes[pair].T
    i, link = runs(np.zeros_like(n), n)
    word_pairs = first[link] + i * m[link] + j[link]
    steps = abs(i - j[link])
    position = np.stack([10 * batch.off_diagonal()[word_pairs], np.log1p(steps), steps == 0])
    return Evidence(n, words, word_pairs == links[link], position, similarity[:, word_pairs])


def _least_loss(evidence: Evidence, features: np.ndarray) -> float:
    """Fit the softmax regression, with a standard normal prior on each weight, and return its
    loss.
    """
    link = np.repeat(np.arange(len(evidence.sizes)), evidence.sizes)
    starts = offsets_of(evidence.sizes)[:-1]
    link_weights = evidence.link_weights()[link]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        scores = weights @ features
        scores -= np.logaddexp.reduceat(scores, starts)[link]
        gradient = features @ (link_weights * (np.exp(scores) - evidence.is_link)) + weights
        return weights @ weights / 2 - scores @ (link_weights * evidence.is_link), gradient

    return minimize(loss, np.zeros(len(features)), jac=True, method="L-BFGS-B").fun


def choose(evidence: Evidence) -> tuple[int, float]:
    """Return the index of the best layer, and the trust in it, from 0 to 1."""
    layers = [np.vstack([layer, evidence.position]) for layer in evidence.similarity]
    losses = 1 + np.array([_least_loss(evidence, features) for features in layers])
    depth = np.arange(1, len(layers) + 1) / len(layers)
    prior = 1 + _DEPTH_PENALTY * (depth - _USUAL_DEPTH) ** 2
    best = int(((losses + _PRIOR_NATS) * prior).argmin())
    gain = 1 - losses[best] / (1 + _least_loss(evidence, evidence.position))
    gain = np.average([gain, _USUAL_GAIN], weights=[evidence.link_weights().sum(), _PRIOR_LINKS])
    return best, round(float(np.clip((gain - _USELESS) / (_TRUSTED - _USELESS), 0, 1)), 2)


def need(words: float) -> float:
    """Return a factor on the trust.

    The more text there is, the more often the statistics know better.
    """
    return max((_LITTLE_TEXT / max(words, _LITTLE_TEXT)) ** _DECAY, _LEAST_NEED)
