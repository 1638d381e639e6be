"""The HMMs with a network on top that has learnt from gold links, conventions included."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.optim.swa_utils import AveragedModel

from itg_torch.formats.links import Links
from itg_torch.models.directional import Hmm, Posteriors
from itg_torch.models.lexicon import Lexicon
from itg_torch.models.scorer import ENDINGS, Features, Scorer, link_loss
from itg_torch.models.settings import Settings
from itg_torch.models.shards import Batch, Shards, Side
from itg_torch.models.stage import WEIGHT, Decoded
from itg_torch.models.word_pairs import MAX_LETTERS
from itg_torch.runtime.run import Run
from itg_torch.runtime.torch_threads import one_thread

_THRESHOLD = 0.45  # a link lowers the error rate when its probability is a little under a half
_CHECK_EVERY = 250  # steps
_AVERAGING = 0.997  # of the weights over steps


def _generator(settings: Settings) -> torch.Generator:
    """Chance comes from here alone, so that the caller's random numbers are left as they are."""
    return torch.Generator("cpu").manual_seed(settings.scorer.seed)


def _new_network(settings: Settings) -> Scorer:
    return Scorer(settings, _generator(settings))


def _average(averages: Any, weights: Any, earlier_steps: Any) -> None:
    """An exponential moving average, which forgets faster at first."""
    torch._foreach_lerp_(averages, weights, max(1 - _AVERAGING, 4 / (int(earlier_steps) + 4)))


class _Example(NamedTuple):
    features: Features
    sure: Tensor
    possible: Tensor


def _weights(network: torch.nn.Module) -> dict[str, np.ndarray]:
    return {WEIGHT + name: value.numpy().copy() for name, value in network.state_dict().items()}


class Supervised(Hmm):
    """Trains as the HMMs do, and then is `fitted`."""

    needs_gold = True
    work_on_cpu = "the scorer's network"

    @classmethod
    def start(cls, settings: Settings, lexicon: Lexicon) -> Self:
        parameters = super().start(settings, lexicon).parameters
        return cls(settings, lexicon, {**parameters, **_weights(_new_network(settings))})

    @cached_property
    def _network(self) -> Scorer:
        network = _new_network(self.settings)
        state = {
            name: torch.tensor(self.parameters[WEIGHT + name]) for name in network.state_dict()
        }
        network.load_state_dict(state)
        return network

    def _describe(self, side: Side, known: int) -> tuple[Tensor, Tensor]:
        """Each token's traits, and its two symbols."""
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
        return torch.from_numpy(traits.astype(np.float32)), torch.from_numpy(symbols)

    def _features(self, batch: Batch, posteriors: Posteriors) -> Iterator[Features]:
        links = posteriors.links
        ratios = batch.cell_ratios()
        tokens = batch.tokens_by_cell()
        shares = []
        places = []
        for side, token, ratio in zip(batch.sides, tokens, ratios[::-1], strict=True):
            shares.append(ratio / np.bincount(token, ratio)[token])
            lengths = np.diff(side.offsets)
            place = np.arange(len(side.tokens)) - np.repeat(side.offsets[:-1], lengths) + 0.5
            places.append((place / np.repeat(lengths, lengths))[token])
        maps = [*links, *(np.log(links + 1e-5) / 5 + 1), *(np.clip(np.log(ratios), -5, 10) / 5)]
        maps += [*shares, np.cbrt(batch.similarity[batch.slots] / 255), abs(places[0] - places[1])]
        cells = torch.from_numpy(np.stack(maps).astype(np.float32))
        source, target = (
            self._describe(side, len(vocabulary.words))
            for side, vocabulary in zip(batch.sides, self.lexicon.vocabularies, strict=True)
        )
        starts = (side.offsets.tolist() for side in batch.sides)
        for (first, n, m), s, u in zip(batch.shapes.tolist(), *starts, strict=False):
            traits, symbols = ((source[k][s : s + n], target[k][u : u + m]) for k in range(2))
            yield Features(
                cells[:, first : first + n * m].reshape(-1, n, m).clone(), traits, symbols
            )

    def decode(self, batch: Batch, device: str | None) -> Decoded:
        posteriors = self.posteriors(batch, device)
        with torch.no_grad(), one_thread(), torch.autocast("cpu", enabled=False):
            final, leaves = self._network.decide(
                self._features(batch, posteriors), batch.shapes, device
            )
        return Decoded.from_links(
            batch.shapes, final > _THRESHOLD, final, posteriors.scores, final + leaves
        )

    def _examples(
        self, shards: Shards, gold: Sequence[Links], device: str | None
    ) -> list[_Example]:
        examples = []
        answers = iter(gold)
        for batch in (b for shard in shards for b in shard.batches(self.lexicon.ratios(shard))):
            for features in self._features(batch, self.posteriors(batch, device)):
                sure, possible = torch.zeros(2, *features.cells.shape[1:], dtype=torch.bool)
                for matrix, links in zip((sure, possible), next(answers), strict=True):
                    matrix[[i for i, _ in links], [j for _, j in links]] = True
                examples.append(_Example(features, sure, possible))
        return examples

    def fitted(self, shards: Shards, gold: Sequence[Links], run: Run) -> Self:
        """Train the network on at least two pairs, and keep what does best on some held out."""
        run.stays_on_cpu(self.work_on_cpu)
        settings = self.settings.scorer
        network = copy.deepcopy(self._network)
        chance = _generator(self.settings)
        with one_thread(), torch.autocast("cpu", enabled=False), torch.enable_grad():
            examples = self._examples(shards, gold, run.device)
            examples = [
                examples[index] for index in torch.randperm(len(examples), generator=chance)
            ]
            cut = max(1, round(settings.held_out * len(examples)))
            held_out, training = examples[:cut], examples[cut:]
            optimizer = torch.optim.AdamW(
                network.parameters(), settings.learning_rate, weight_decay=0.05, fused=True
            )
            average = AveragedModel(network, multi_avg_fn=_average).requires_grad_(False)
            best = _weights(average.module)
            least = float("inf")
            best_step = 0
            for step in range(1, settings.steps + 1):
                if (step - 1) % len(training) == 0:
                    training = [
                        training[index] for index in torch.randperm(len(training), generator=chance)
                    ]
                features, sure, possible = training[step % len(training)]
                optimizer.zero_grad()
                output = network(features, chance, run.device)
                network.loss(output, sure, possible, run.device).backward()
                torch.nn.utils.clip_grad_norm_(network.parameters(), 20.0, foreach=True)
                optimizer.step()
                average.update_parameters(network)
                if step % _CHECK_EVERY == 0 or step == settings.steps:
                    loss = sum(
                        float(link_loss(average(x, None, run.device).final, *links))
                        for x, *links in held_out
                    )
                    if loss < least:
                        best = _weights(average.module)
                        least = loss
                        best_step = step
                    if step - best_step >= settings.patience:
                        break
                run.progress("Learning from the gold", step - 1, settings.steps)
            run.progress("Learning from the gold", step, step)
        return replace(self, parameters={**self.parameters, **best})
