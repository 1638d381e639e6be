"""Tuning the phrase model."""

import numpy as np
import pytest
import torch
from corpora import cipher

from itg_torch import Translator
from itg_torch.metrics.translation import bleu
from itg_torch.translate.decode.phrase import risk


def test_tuning_repairs_bad_weights():
    text, _ = cipher(400, longest=7, words=25)
    pairs = [(source, [f"{word}x" for word in reversed(source)]) for source, _ in text]
    config = {"weights": {"Distortion0": [0.3], "Orientation0": [0.0] * 8}, "model": {"classes": 4}}
    before, after = (
        bleu([[" ".join(t) for _, t in pairs[350:]]]).score(
            list(
                map(
                    str,
                    Translator.build(pairs[:300], dev, config).translate(
                        [s for s, _ in pairs[350:]]
                    ),
                )
            )
        )
        for dev in ((), pairs[300:350])
    )
    assert before < 50 < 90 < after


@pytest.mark.parametrize("reference_length", [6, 8, 12], ids=["long", "even", "short"])
def test_the_risk_and_its_gradient_match_autograd(reference_length):
    rng, sizes = np.random.default_rng(0), [4, 1, 7]
    lengths = rng.integers(6, 11, (12, 1))
    ngrams = lengths - np.arange(4)
    statistics = np.hstack(
        [lengths, 0 * lengths + reference_length, rng.binomial(ngrams, 0.5), ngrams]
    )
    lists = risk._Lists(np.array(sizes), rng.random(12) / 9, rng.random((12, 3)), 1.0 * statistics)
    start, moved = rng.normal(size=(2, 3)) / 9

    weights = torch.tensor(moved, requires_grad=True)
    scores = 20 * (torch.tensor(lists.features) @ weights + torch.tensor(lists.fixed))
    shares = torch.cat([part.softmax(0) for part in scores.split(sizes)])
    totals = shares @ torch.tensor(lists.statistics) + 0.1
    brevity = torch.nn.functional.softplus(totals[1] / totals[0] - 1, 400, 700)
    log_bleu = (totals[2:6] / totals[6:]).log().mean() - brevity
    wanted = 0.15 * (weights - torch.tensor(start)).square().sum() - log_bleu
    wanted.backward()
    value, gradient = risk._risk(moved, start, lists)
    assert [value, *gradient] == pytest.approx([wanted.item(), *weights.grad.tolist()])
