"""Tuning an encoder through the ITG: by `ITGLoss` on a beam, with leaves of one word to several."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call

from itg_torch.align.encoder.similarities import padded, standardised
from itg_torch.align.encoder.vectors import Encoder
from itg_torch.align.settings import Settings, TuningSettings
from itg_torch.align.supervised.descent import NetworkWeights, Plan, descend
from itg_torch.align.supervised.targets import link_matrices
from itg_torch.chart.core import host
from itg_torch.chart.itg.distribution import ITG
from itg_torch.corpus.text import number_sentences
from itg_torch.formats.links import Links
from itg_torch.nn.loss import ITGLoss
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.run import Run

_CHART_RATE = 0.01  # the learning rate of the chart's own scores
# Where those start. A link scores sharpness * (similarity - centre).
_SHARPNESS, _CENTRE, _INVERTED, _PHRASE = 3.0, 1.5, -1.0, -1.0


class Example(NamedTuple):
    source: Sequence[str]
    target: Sequence[str]
    links: Links


class _Tuner(nn.Module):
    """Its parameters are the changes to an encoder's weights, and the chart's own scores."""

    def __init__(self, weights: dict[str, Tensor], settings: TuningSettings) -> None:
        super().__init__()
        self.settings = settings
        self.names = list(weights)
        self.changes = nn.ParameterList(map(torch.zeros_like, weights.values()))
        extra = torch.arange(1, settings.phrases) * _PHRASE
        self.link = nn.Parameter(torch.tensor([_SHARPNESS, _CENTRE]))
        self.rules = nn.Parameter(torch.tensor([0.0, _INVERTED]))
        self.phrases = nn.Parameter(torch.stack([extra, extra]))  # of source words, of target words

    def _similarity(self, encoder: Encoder, layer: int, examples: Sequence[Example]) -> Tensor:
        """Compute (batch, n, m) similarities with the changed weights, differentiably."""
        text = number_sentences([side for example in examples for side in example[:2]])
        weights = {
            name: encoder.get_parameter(name) + change
            for name, change in zip(self.names, self.changes, strict=True)
        }
        sums = self.link.new_zeros(len(text.tokens), 1, encoder.width)
        for rows in encoder.rows(text, np.tile([0, 1], len(examples))):
            sums = sums.index_add(0, *functional_call(encoder, weights, (rows, [layer])))
        # Without this, a batch of words that have no pieces would leave the other ranks waiting.
        sums = sums + 0 * sum(change.flatten()[0] for change in self.changes)
        sides = (padded(sums, text.offsets[side:-1:2], text.lengths[side::2]) for side in range(2))
        with torch.autocast(sums.device.type, enabled=False):
            return standardised(*sides)[:, 0]

    def forward(self, encoder: Encoder, layer: int, examples: Sequence[Example]) -> Tensor:
        """Return the summed loss of some examples."""
        similarity = self._similarity(encoder, layer, examples)
        phrases = similarity.new_full([self.settings.phrases] * 2, -torch.inf)
        phrases[0, 0] = 0
        phrases[1:, 0], phrases[0, 1:] = self.phrases
        sharpness, centre = self.link
        chart = ITG(
            sharpness * (similarity - centre),
            straight=self.rules[0],
            inverted=self.rules[1],
            phrases=phrases,
            beam=self.settings.beam,
            source_lengths=[len(example.source) for example in examples],
            target_lengths=[len(example.target) for example in examples],
            validate_args=False,
        )
        gold = link_matrices([example.links for example in examples], *similarity.shape[1:])
        return ITGLoss("sum")(chart, *host.send(gold, similarity.device))


def tuned(
    encoder: Encoder,
    layer: int,
    examples: Sequence[Example],
    settings: Settings,
    run: Run,
    checkpoints: Checkpoints,
) -> NetworkWeights:
    """Learn changes to an encoder's weights, for `Encoder.change`.

    The encoder itself stays as it is.
    """
    tuning = settings.tuning
    assert tuning is not None
    assert settings.descent is not None
    tuner = _Tuner(encoder.tunable(layer), tuning).to(run.device or "cpu", torch.float32)
    groups = [
        {"params": list(tuner.changes), "lr": tuning.learning_rate},
        {"params": list(tuner.parameters(recurse=False)), "lr": _CHART_RATE, "weight_decay": 0.0},
    ]
    pairs = tuning.epochs * len(examples)
    weights = descend(
        tuner,
        lambda network, pairs, _: network(encoder, layer, [examples[pair] for pair in pairs]),
        np.array([max(len(example.source), len(example.target)) for example in examples]),
        Plan("encoder", "Tuning the encoder", groups, pairs, tuning.batch, tuning.seed),
        settings.descent,
        run,
        checkpoints,
    )
    return {
        encoder.keys[name]: weights[f"changes.{number}"].astype(np.float16)
        for number, name in enumerate(tuner.names)
    }
