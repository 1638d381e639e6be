"""An ITG on the HMMs' posteriors, whose scores are linear in features and learnt by `ITGLoss`.

A leaf may link one word with up to three. Its other words are scored by the attachment step's
features, but for `rival`, which needs the finished links. The rules' scores go by how often a
pair's likeliest links descend.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from tune_decoding import Scored

from itg_torch import ITG
from itg_torch.align.statistical.attachment import (
    CLOSES,
    COMMONNESS,
    FAMILIARITY,
    OPENS,
    PUNCTUATION,
)
from itg_torch.chart.forest.buckets import Bucket, padded_buckets
from itg_torch.nn import ITGLoss

LONGEST, PAIRS, EPOCHS = 45, 100, 4  # of the pairs that it learns from, in each set
BEAM, WORDS = 16, 3
FLOOR = 0.05  # the least mean posterior of the link that heads a leaf
_NEVER = -1e4


class Features(NamedTuple):
    bucket: Bucket
    links: Tensor  # (2, pairs, n, m) each HMM's posteriors
    similarity: Tensor  # (pairs, n, m)
    traits: list[Tensor]  # (pairs, words, traits) of each side
    gold: Tensor  # (2, pairs, n, m)


def features(scored: Scored, pairs: np.ndarray, cells: int) -> Iterator[Features]:
    batch, links = scored.batch, scored.posteriors.links
    similarity = batch.encoded.similarity if batch.encoded else 0 * links[0]
    for bucket in padded_buckets(batch.shapes, pairs, cells):
        traits = (x.padded(x.words.traits[x.tokens], bucket.pairs) for x in batch.sides)
        yield Features(
            bucket,
            torch.tensor(np.stack(list(map(bucket.padded, links)))),
            torch.tensor(bucket.padded(similarity)),
            [torch.tensor(side).float() for side in traits],
            torch.tensor(np.stack(list(map(bucket.padded, scored.gold)))),
        )


def shifted(scores: Tensor) -> Tensor:
    """(pairs, n, words further on, m)."""
    return pad(scores, (0, WORDS)).unfold(2, scores.shape[2], 1)


class LearntChart(nn.Module):
    def __init__(self, has_phrases: bool) -> None:
        super().__init__()
        self.has_phrases = has_phrases
        self.link = nn.Parameter(torch.tensor([-2.5, 6.0, 0.0, 0.0]))
        self.rules = nn.Parameter(torch.zeros(2, 2))
        self.joining = nn.Parameter(torch.tensor([-1.7, 3.0, -0.8, -0.4, 0.0, -1.9, 0.0]))
        self.edges = nn.Parameter(torch.tensor([-0.3, 0.1]))
        self.distance = nn.Parameter(torch.tensor(-0.75))

    def _phrases(
        self, link: Tensor, links: Tensor, similarity: Tensor, traits: Sequence[Tensor]
    ) -> Tensor:
        """(pairs, n, m, WORDS) for a word of the first side with a run of the second's."""
        posterior = links[0]
        given, generated = traits[0][:, :, None], traits[1][:, None]
        columns = torch.broadcast_tensors(
            torch.ones(()),
            posterior,
            posterior.sum(1, keepdim=True) - posterior,
            given[..., COMMONNESS],
            given[..., FAMILIARITY] * (1 - posterior),
            torch.maximum(given[..., PUNCTUATION], generated[..., PUNCTUATION]),
            similarity,
        )
        instead = torch.stack(columns, 3) @ self.joining - link
        before, after = (
            shifted(instead + generated[..., edges] @ self.edges)
            for edges in ([CLOSES, OPENS], [OPENS, CLOSES])
        )
        heads = shifted(_NEVER * (links.mean(0) < FLOOR))

        def headed(size: int, head: int) -> Tensor:
            far = sum(abs(word - head) > 1 for word in range(size))
            others = before[:, :, :head].sum(2) + after[:, :, head + 1 : size].sum(2)
            return heads[:, :, head] + others + far * self.distance

        sizes = range(1, WORDS + 1)
        return torch.stack(
            [torch.stack([headed(q, head) for head in range(q)]).logsumexp(0) for q in sizes], 3
        )

    def forward(self, pairs: Features) -> ITG:
        links, similarity = pairs.links, pairs.similarity
        mean = links.mean(0)
        link = torch.stack([torch.ones_like(mean), mean, links.prod(0), similarity], 3) @ self.link
        weight, place = mean.max(2)
        weight = weight[:, 1:] * weight[:, :-1]
        descends = ((weight * (place.diff() < 0)).sum(1) + 0.2) / (weight.sum(1) + 1)
        straight, inverted = self.rules @ torch.stack([torch.ones_like(descends), descends.logit()])
        phrases = None
        if self.has_phrases:
            phrases = link.new_full((*link.shape, WORDS, WORDS), -torch.inf)
            phrases[..., 0, :] = self._phrases(link, links, similarity, pairs.traits)
            turned = self._phrases(link.mT, links.flip(0).mT, similarity.mT, pairs.traits[::-1])
            phrases[..., :, 0] = turned.transpose(1, 2)
            phrases = phrases.masked_fill(phrases < _NEVER / 2, -torch.inf)
        else:
            link = link.masked_fill(mean < FLOOR, -torch.inf)
        n, m = torch.tensor(pairs.bucket.lengths).T
        return ITG(
            link,
            straight=straight,
            inverted=inverted,
            phrases=phrases,
            beam=BEAM,
            source_lengths=n,
            target_lengths=m,
        )

    def learn(self, devs: Sequence[Scored]) -> "LearntChart":
        batches = []
        for dev in devs:
            short = np.flatnonzero(dev.batch.shapes[:, 1:].max(1) <= LONGEST)
            batches += features(dev, short[:PAIRS], 4000)
        optimizer = torch.optim.Adam(self.parameters(), 0.05)
        decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.02, EPOCHS * len(batches))
        for number in np.random.default_rng(0).permutation(EPOCHS * len(batches)):
            pairs = batches[number % len(batches)]
            optimizer.zero_grad()
            (ITGLoss("sum")(self(pairs), *pairs.gold) / pairs.bucket.lengths.sum()).backward()
            optimizer.step()
            decay.step()
        return self.requires_grad_(False)

    def marginals(self, scored: Scored) -> np.ndarray:
        """By cell."""
        found = np.zeros(scored.batch.word_pairs[-1], np.float32)
        for pairs in features(scored, np.arange(scored.batch.size), 30_000):
            pairs.bucket.write(self(pairs).marginals.numpy(), found)
        return found
