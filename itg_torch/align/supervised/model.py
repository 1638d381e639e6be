"""The default model, with a network on top that has learnt from gold links where it errs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import torch
from safetensors.numpy import load_file
from torch import Tensor, nn

from itg_torch.align.grammars.seeded import SeededItg
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.directional import Posteriors
from itg_torch.align.statistical.lexicon import Lexicon
from itg_torch.align.statistical.shards import Batch, Shards
from itg_torch.align.statistical.stage import WEIGHT, Counts, Decoded
from itg_torch.align.supervised.descent import Plan, descend, weights_of
from itg_torch.align.supervised.features import features_of
from itg_torch.align.supervised.scorer import Features, Padded, Scorer, link_loss
from itg_torch.align.supervised.targets import link_matrices
from itg_torch.chart.core import host
from itg_torch.chart.forest.buckets import Bucket, padded_buckets
from itg_torch.formats.links import Links
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.run import Run
from itg_torch.runtime.torch_threads import one_thread

SHIPPED = Path(__file__).with_name("shipped") / "scorer.safetensors"
THRESHOLD = 0.45  # a link lowers the error rate when its probability is a little under a half
# The stored name of how far the result moves from the default model's answer to the network's.
CORRECTION = "share"
_GENTLER = 1 / 6  # of the learning rate, which would undo what the shipped weights know
_DEVICE_WORD_PAIRS = 1 << 17  # in a batch


def new_network(settings: Settings) -> Scorer:
    """Initialise the scorer from its seed alone, without the caller's random numbers."""
    return Scorer(settings, torch.Generator("cpu").manual_seed(settings.scorer.seed))


def _stored(weights: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {WEIGHT + name: value for name, value in weights.items()}


def sure_of(answer: np.ndarray, posterior: np.ndarray) -> np.ndarray:
    """Turn the default model's links into probabilities that a small correction cannot undo."""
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
        weights = weights_of(new_network(settings))
        if settings.scorer.corrects:
            weights[CORRECTION] = np.zeros(1, np.float32)
        if settings.scorer.sees_layers:
            weights |= load_file(SHIPPED)
            weights[CORRECTION] = weights[CORRECTION] * np.float32(settings.scorer.knowledge)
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
        network = new_network(self.settings)
        state = {
            name: torch.tensor(self.parameters[WEIGHT + name]) for name in network.state_dict()
        }
        network.load_state_dict(state)
        return network.to(device or "cpu")

    @cached_property
    def _networks(self) -> dict[str | None, Scorer]:
        """The scorer on each device on which it has aligned."""
        return {}

    def features(self, batch: Batch, posteriors: Posteriors, device: str | None) -> list[Features]:
        """Describe each pair of a batch to the network."""
        answer = self.parse(batch, posteriors, device) if self.settings.scorer.corrects else None
        return list(features_of(batch, posteriors, answer, self.lexicon, self.settings.scorer))

    def decode(self, batch: Batch, device: str | None) -> Decoded:
        """Choose links.

        The CPU takes one pair at a time, as padding would change a convolution's rounding.
        """
        posteriors = self.posteriors(batch, device)
        features = self.features(batch, posteriors, device)
        if device not in self._networks:
            self._networks[device] = self._network(device)
        shapes, pairs = batch.shapes, np.arange(batch.size)
        buckets = padded_buckets(shapes, pairs, _DEVICE_WORD_PAIRS)
        final, leaves = np.empty((2, len(batch.places)), np.float32)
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
            start = sure_of(answer, posteriors.links.mean(0))
            final = start + self.parameters[WEIGHT + CORRECTION].clip(0, 1) * (final - start)
        return Decoded.from_links(
            shapes, final > THRESHOLD, final, posteriors.scores, final + leaves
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
            for pair in self.features(batch, self.posteriors(batch, run.device), run.device)
        ]

        def loss(shared: nn.Module, some: np.ndarray, dropout: torch.Generator | None) -> Tensor:
            pairs = Padded.of([features[pair] for pair in some], run.device)
            matrices = link_matrices([gold[pair] for pair in some], *pairs.grid.shape[1:3])
            wanted = host.send(matrices, pairs.grid.device)
            output = shared(pairs, dropout)
            if dropout is None:
                return link_loss(pairs, output.final, wanted)
            return network.loss(pairs, output, wanted)

        rate = settings.learning_rate * (_GENTLER if settings.sees_layers else 1)
        plan = Plan(
            "scorer",
            "Learning from the gold",
            [{"params": network.parameters(), "lr": rate, "weight_decay": 0.05}],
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
            before = start[WEIGHT + CORRECTION] * settings.sees_layers
            earned = np.float32(len(gold) / (len(gold) + settings.doubt))
            weights[CORRECTION] = before + (1 - before) * earned
        return replace(self, parameters={**self.parameters, **_stored(weights)})


class Scored(Supervised):
    """The default model with an encoder, which ends with the shipped scorer and needs no gold.

    The scorer keeps to neither brackets nor A*'s tree, so with those the links are the ITG's.
    """

    needs_gold = False
    follows_brackets = searches_exactly = True

    def decode(self, batch: Batch, device: str | None) -> Decoded:
        if self.exact or any(side.limits is not None for side in batch.sides):
            return SeededItg.decode(self, batch, device)
        return super().decode(batch, device)
