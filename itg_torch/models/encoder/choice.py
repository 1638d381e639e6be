"""Choosing an encoder's layer, and how far to trust it, by its agreement with the statistics.

The evidence is the links that the statistics alone are sure of, between words that are spelt
differently and that are linked elsewhere in the text too. For each layer, a softmax regression
finds each link's source word among its sentence's. Position is a feature too, since even random
weights know that. The encoder's *gain* is the share that it removes of the loss by position alone.
Each pair of words counts once, as an English encoder knows another language's commonest words too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from itg_torch.chart.forest.guided import locate
from itg_torch.formats.corpus import offsets_of, runs
from itg_torch.models.directional import Hmm
from itg_torch.models.labelled import Table
from itg_torch.models.shards import Batch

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
    """Each link's candidates, link after link."""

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

    def shares(self) -> np.ndarray:
        """Of each link. Those of one pair of words sum to 1."""
        _, pair, counts = np.unique(self.words, axis=1, return_inverse=True, return_counts=True)
        return 1 / counts[pair.ravel()]


def evidence_of(
    statistics: Hmm, batch: Batch, similarity: np.ndarray, device: str | None
) -> Evidence:
    """From the similarities of each layer, by cell."""
    is_sure = statistics.posteriors(batch, device).links.prod(0) > _SURE
    is_sure &= batch.cell_ratios().min(0) > _ATTESTED
    is_sure &= batch.similarity[batch.slots] < _UNLIKE
    links = np.flatnonzero(is_sure)
    source, target = (
        side.indices[token[links]]
        for side, token in zip(batch.sides, batch.tokens_by_cell(), strict=True)
    )
    is_repeated = Table(statistics.lexicon.dictionary)[source, target] > _REPEATED
    links, words = links[is_repeated], np.stack([source, target])[:, is_repeated]
    pair, _, j = locate(batch.shapes, links)
    first, n, m = batch.shapes[pair].T
    i, link = runs(np.zeros_like(n), n)
    cells = first[link] + i * m[link] + j[link]
    steps = abs(i - j[link])
    position = np.stack([10 * batch.off_diagonal()[cells], np.log1p(steps), steps == 0])
    return Evidence(n, words, cells == links[link], position, similarity[:, cells])


def _least_loss(evidence: Evidence, features: np.ndarray) -> float:
    """In nats, with a standard normal prior on each weight."""
    link = np.repeat(np.arange(len(evidence.sizes)), evidence.sizes)
    starts = offsets_of(evidence.sizes)[:-1]
    shares = evidence.shares()[link]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        scores = weights @ features
        scores -= np.logaddexp.reduceat(scores, starts)[link]
        gradient = features @ (shares * (np.exp(scores) - evidence.is_link)) + weights
        return weights @ weights / 2 - scores @ (shares * evidence.is_link), gradient

    return minimize(loss, np.zeros(len(features)), jac=True, method="L-BFGS-B").fun


def choose(evidence: Evidence) -> tuple[int, float]:
    """The best of its layers, and the trust, from 0 to 1."""
    layers = [np.vstack([layer, evidence.position]) for layer in evidence.similarity]
    losses = 1 + np.array([_least_loss(evidence, features) for features in layers])
    depth = np.arange(1, len(layers) + 1) / len(layers)
    prior = 1 + _DEPTH_PENALTY * (depth - _USUAL_DEPTH) ** 2
    best = int(((losses + _PRIOR_NATS) * prior).argmin())
    gain = 1 - losses[best] / (1 + _least_loss(evidence, evidence.position))
    gain = np.average([gain, _USUAL_GAIN], weights=[evidence.shares().sum(), _PRIOR_LINKS])
    return best, round(float(np.clip((gain - _USELESS) / (_TRUSTED - _USELESS), 0, 1)), 2)


def need(words: float) -> float:
    """A factor of the trust. The more text, the more often the statistics know better."""
    return max((_LITTLE_TEXT / max(words, _LITTLE_TEXT)) ** _DECAY, _LEAST_NEED)
