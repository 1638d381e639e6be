"""The default model, with a network on top that has learnt from gold links where it errs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from itg_torch.align.grammars.seeded import SeededItg
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.directional import Posteriors
from itg_torch.align.statistical.lexicon import Lexicon
from itg_torch.align.statistical.shards import Batch, Shards, Side
from itg_torch.align.statistical.slot_kernels import MAX_LETTERS
from itg_torch.align.statistical.stage import WEIGHT, Counts, Decoded
from itg_torch.align.supervised.descent import Plan, descend, weights_of
from itg_torch.align.supervised.scorer import ENDINGS, Features, Padded, Scorer, link_loss
from itg_torch.align.supervised.targets import link_matrices
from itg_torch.chart.core import host
from itg_torch.chart.forest.buckets import Bucket, padded_buckets
from itg_torch.formats.links import Links
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.run import Run
from itg_torch.runtime.torch_threads import one_thread

_THRESHOLD = 0.45  # a link lowers the error rate when its probability is a little under a half
# The stored name of how far the result moves from the default model's answer to the network's.
_CORRECTION = "share"
_DEVICE_WORD_PAIRS = 1 << 17  # in a batch


def _new_network(settings: Settings) -> Scorer:
    """Initialise the scorer from its seed alone, leaving the caller's random numbers as they
    are.
    """
    return Scorer(settings, torch.Generator("cpu").manual_seed(settings.scorer.seed))


def _stored(weights: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {WEIGHT + name: value for name, value in weights.items()}


def _sure_of(answer: np.ndarray, posterior: np.ndarray) -> np.ndarray:
    """Turn the default model's links into probabilities that a small correction does not
    overturn.
    """
    return np.where(answer > 0, 0.7 + 0.3 * posterior, 0.17 * posterior)


class Supervised(SeededItg):
    """An aligner that trains the HMMs without supervision, and then fits a link scorer to gold
    alignments.
    """

    needs_gold = True
    is_cheap = False
    follows_brackets = searches_exactly = False

    @classmethod
    def start(cls, settings: Settings, lexicon: Lexicon) -> Self:
        parameters = super().start(settings, lexicon).parameters
        weights = weights_of(_new_network(settings))
        if settings.scorer.corrects:
            weights[_CORRECTION] = np.zeros(1, np.float32)
        return cls(settings, lexicon, {**parameters, **_stored(weights)})

    def own_counts(self, lexicon: Lexicon, places: Sequence[np.ndarray]) -> Counts:
        """Carry the weights over.

        A word that is newly among the commonest starts from the rare words' vector.
        """
        weights = {k: v.copy() for k, v in self.parameters.items() if k.startswith(WEIGHT)}
        common = self.settings.scorer.words
        for vectors, new in zip(weights[f"{WEIGHT}symbols"], places, strict=True):
            old = np.full(common, common)
            kept = np.flatnonzero(new[:common] < common)
            old[new[kept]] = kept
            vectors[:common] = vectors[old]
        return super().own_counts(lexicon, places) | weights

    def _network(self, device: str | None) -> Scorer:
        network = _new_network(self.settings)
        state = {
            name: torch.tensor(self.parameters[WEIGHT + name]) for name in network.state_dict()
        }
        network.load_state_dict(state)
        return network.to(device or "cpu")

    @cached_property
    def _networks(self) -> dict[str | None, Scorer]:
        """The scorer on each device on which it has aligned."""
        return {}

    def _describe(self, side: Side, known: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each token's traits, and its two symbols: the word if it is common, and its
        ending.
        """
        words = side.words
        common = self.settings.scorer.words
        size = words.spellings[:, MAX_LETTERS].astype(np.int64)
        last, before = (
            words.spellings[np.arange(len(size)), np.maximum(size - k, 0)] for k in (1, 2)
        )
        ending = (31 * before.astype(np.int64) + last) % ENDINGS
        word = np.where(words.index < min(common, known), words.index, common)
        lengths = np.diff(side.offsets)
        place = np.arange(len(side.tokens)) - np.repeat(side.offsets[:-1], lengths)
        edges = [place == 0, place == np.repeat(lengths, lengths) - 1]
        scaled = words.traits * [0.5, 1, 0.5, 0.5, 0.4]
        traits = np.column_stack([scaled[side.tokens], np.log1p(size)[side.tokens] - 1.5, *edges])
        symbols = np.stack([word, common + 1 + ending], 1)[side.tokens]
        return traits.astype(np.float32), symbols

    def _features(
        self, batch: Batch, posteriors: Posteriors, device: str | None
    ) -> Iterator[Features]:
        links = posteriors.links
        ratios = batch.word_pair_ratios()
        tokens = batch.tokens_by_word_pair()
        fractions = []
        places = []
        for side, token, ratio in zip(batch.sides, tokens, ratios[::-1], strict=True):
            fractions.append(ratio / np.bincount(token, ratio)[token])
            lengths = np.diff(side.offsets)
            place = np.arange(len(side.tokens)) - np.repeat(side.offsets[:-1], lengths) + 0.5
            places.append((place / np.repeat(lengths, lengths))[token])
        maps = [*links, *(np.log(links + 1e-5) / 5 + 1), *(np.clip(np.log(ratios), -5, 10) / 5)]
        maps += [
            *fractions,
            np.cbrt(batch.similarity[batch.slots] / 255),
            abs(places[0] - places[1]),
        ]
        if self.settings.scorer.corrects:
            answer = self.parse(batch, posteriors, device)
            encoded = batch.encoded
            similarity = 0 * links[0] if encoded is None else encoded.trust * encoded.similarity
            maps += [similarity / 2, answer.marks > 0]
        grid = np.stack(maps, 1, dtype=np.float32)
        source, target = (
            self._describe(side, len(vocabulary.words))
            for side, vocabulary in zip(batch.sides, self.lexicon.vocabularies, strict=True)
        )
        starts = (side.offsets.tolist() for side in batch.sides)
        for (first, n, m), s, u in zip(batch.shapes.tolist(), *starts, strict=False):
            traits, symbols = ((source[k][s : s + n], target[k][u : u + m]) for k in range(2))
            yield Features(grid[first : first + n * m].reshape(n, m, -1), traits, symbols)

    def decode(self, batch: Batch, device: str | None) -> Decoded:
        """Choose links.

        The CPU takes one pair at a time, as padding would change a convolution's rounding.
        """
        posteriors = self.posteriors(batch, device)
        features = list(self._features(batch, posteriors, device))
        if device not in self._networks:
            self._networks[device] = self._network(device)
        shapes, pairs = batch.shapes, np.arange(batch.size)
        buckets = padded_buckets(shapes, pairs, _DEVICE_WORD_PAIRS)
        final, leaves = np.empty((2, len(batch.slots)), np.float32)
        kind = torch.device(device or "cpu").type
        with torch.no_grad(), one_thread(), torch.autocast(kind, enabled=False):
            for bucket in buckets if device else (Bucket.of(shapes, x) for x in pairs[:, None]):
                output = self._networks[device](
                    Padded.of([features[x] for x in bucket.pairs], device)
                )
                found = host.read(torch.stack([output.final.sigmoid(), output.leaves]))
                bucket.write(found[0], final)
                bucket.write(found[1], leaves)
        if self.settings.scorer.corrects:
            answer = np.concatenate([pair.grid[..., -1].ravel() for pair in features])
            start = _sure_of(answer, posteriors.links.mean(0))
            final = start + self.parameters[WEIGHT + _CORRECTION].clip(0, 1) * (final - start)
        return Decoded.from_links(
            shapes, final > _THRESHOLD, final, posteriors.scores, final + leaves
        )

    def links(self, batch: Batch, device: str | None) -> np.ndarray:
        return self.decode(batch, device).marks

    def fitted(
        self, shards: Shards, gold: Sequence[Links], run: Run, checkpoints: Checkpoints
    ) -> Self:
        """Train the network on at least two pairs, and keep what does best on some held out."""
        settings = self.settings.scorer
        assert self.settings.descent is not None
        network = self._network(run.device)
        features = [
            pair
            for shard in shards
            for batch in shard.batches(self.lexicon.ratios(shard))
            for pair in self._features(batch, self.posteriors(batch, run.device), run.device)
        ]

        def loss(shared: nn.Module, some: np.ndarray, dropout: torch.Generator | None) -> Tensor:
            pairs = Padded.of([features[pair] for pair in some], run.device)
            matrices = link_matrices([gold[pair] for pair in some], *pairs.grid.shape[1:3])
            wanted = host.send(matrices, pairs.grid.device)
            output = shared(pairs, dropout)
            if dropout is None:
                return link_loss(pairs, output.final, wanted)
            return network.loss(pairs, output, wanted)

        plan = Plan(
            "scorer",
            "Learning from the gold",
            [{"params": network.parameters(), "lr": settings.learning_rate, "weight_decay": 0.05}],
            settings.steps,
            settings.batch,
            settings.seed,
            settings.held_out,
            settings.patience,
        )
        lengths = np.array([max(pair.grid.shape[:2]) for pair in features])
        weights = descend(network, loss, lengths, plan, self.settings.descent, run, checkpoints)
        start = self.parameters
        has_learnt = any((start[name] != x).any() for name, x in _stored(weights).items())
        if settings.corrects and has_learnt:
            weights[_CORRECTION] = np.array([len(gold) / (len(gold) + settings.doubt)], np.float32)
        return replace(self, parameters={**self.parameters, **_stored(weights)})
