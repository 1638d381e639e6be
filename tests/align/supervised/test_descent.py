"""The loop of gradient descent, on a regression whose answer is known."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_equal

from itg_torch import InputError
from itg_torch.align.settings import DescentSettings
from itg_torch.align.supervised import descent
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.run import Run

CHANCE = np.random.default_rng(0)
X = torch.tensor(CHANCE.normal(size=(60, 3)), dtype=torch.float32)
NOISE = torch.tensor(CHANCE.normal(size=60), dtype=torch.float32)
Y = X @ torch.tensor([1.0, -2.0, 0.5]) + 0.1 * NOISE
LENGTHS = CHANCE.integers(1, 100, 60)


def fit(y=Y, autocast="off", run=Run(), folder=None, seen=None, **changes):  # noqa: B008
    network = torch.nn.Linear(3, 1, bias=False)
    torch.nn.init.zeros_(network.weight)

    def loss(shared, pairs, chance):
        found = shared(X[pairs])[:, 0]
        if seen is not None:
            seen.append((pairs, found.dtype))
        jitter = 0 if chance is None else 0.01 * torch.randn(len(pairs), generator=chance)
        return (found - y[pairs] + jitter).square().sum()

    groups = [{"params": network.parameters(), "lr": 0.03, "weight_decay": 0.0}]
    plan = descent.Plan("fit", "Fitting", groups, 3000, 5, 0)._replace(**changes)
    settings = DescentSettings(batches=2, autocast=autocast)
    kept = Checkpoints(folder)
    return descent.descend(network, loss, LENGTHS, plan, settings, run, kept)["weight"][0]


@pytest.mark.parametrize(
    ("autocast", "dtype"), [("auto", torch.float32), ("bfloat16", torch.bfloat16)]
)
def test_it_finds_the_least_squares_in_batches_by_length(autocast, dtype):
    seen = []
    assert_allclose(fit(autocast=autocast, seen=seen), np.linalg.lstsq(X, Y)[0], atol=0.02)
    batches, dtypes = zip(*seen, strict=True)
    assert set(dtypes) == {dtype}
    assert sorted(np.concatenate(batches[:12])) == list(range(60))
    assert np.mean([LENGTHS[pairs].std() for pairs in batches]) < LENGTHS.std() / 3


def test_an_interrupted_run_goes_on_to_the_same_weights(tmp_path, monkeypatch):
    def interrupt(title, done, total):
        if done == 40:
            raise KeyboardInterrupt

    monkeypatch.setattr(descent, "_SECONDS_A_CHECKPOINT", 0)
    options = {"pairs": 600, "held_out": 0.2}
    with pytest.raises(KeyboardInterrupt):
        fit(run=Run(progress=interrupt), folder=tmp_path, **options)
    steps = []
    resumed = fit(run=Run(progress=lambda *x: steps.append(x[1])), folder=tmp_path, **options)
    assert_equal(resumed, fit(**options))
    assert steps[0] == 40
    seen = []
    assert_equal(fit(folder=tmp_path, seen=seen, **options), resumed)
    assert not seen


def test_the_start_is_kept_if_held_out_pairs_only_lose():
    held = np.random.default_rng([0, 0]).permutation(60)[:12]
    y, seen = Y.clone(), []
    y[held] *= -1
    assert not fit(y, held_out=0.2, patience=500, seen=seen).any()
    assert len(seen) < 120


def test_weights_that_are_not_numbers_are_refused():
    with pytest.raises(InputError, match="Lower its learning_rate"):
        fit(Y * torch.nan, pairs=10)
