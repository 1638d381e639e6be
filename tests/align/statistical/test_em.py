"""The EM loop, for the models without labels."""

import numpy as np
import pytest
from conftest import DEVICE
from corpora import PAIRS, cipher, trained
from numpy.testing import assert_allclose

from itg_torch.align.schedule import schedule
from itg_torch.align.statistical import em, shards
from itg_torch.align.training import Training
from itg_torch.runtime.run import Run


def test_em_keeps_the_model_from_before_the_error_rose():
    training, errors, seen = Training(PAIRS, "hmm", False, Run()), iter([0.3, 0.2, 0.25, 0.1]), []

    def error(model):
        seen.append(model)
        return next(errors)

    best = em.train(
        schedule(training.model.settings),
        training.model.settings,
        training.model.lexicon,
        training.shards,
        Run(),
        em.Guidance(error=error),
    )
    assert (len(seen), best is seen[1]) == (3, True)


@pytest.mark.parametrize(
    "config", ["ibm1", {"model": "ibm1"}, "hmm", {"model": "sitg", "sitg": {"exact_length": 7}}]
)
def test_tensor_e_steps_match_the_kernels(config):
    uneven = [(a, b + b[:3]) for a, b in cipher(12, longest=40)[0]]
    training, batch = trained(PAIRS + uneven, config)
    kernel, reference = (training.model.expect(batch, device) for device in (None, DEVICE))
    assert_allclose(kernel.link_counts, reference.link_counts, atol=2e-5)
    assert_allclose(kernel.scores, reference.scores, atol=1e-5)
    for name, counts in kernel.counts.items():
        assert_allclose(counts, reference.counts[name], atol=2e-3, rtol=1e-4)


def test_unpruned_sitg_em_raises_the_likelihood():
    plain = {"stems": [], "backoff": 1e-4, "spelling": 0, "leave_out": 0, "prune": 0}
    config = {"model": "sitg", "lexicon": plain, "sitg": {"iterations": 0, "beam": 0}}
    training, _ = trained(PAIRS, config)
    model, likelihoods = training.model, []
    for _ in range(5):
        (batch,) = (
            b for shard in training.shards for b in shard.batches(model.lexicon.ratios(shard))
        )
        likelihoods.append(model.expect(batch, None).scores @ batch.shapes[:, 1:].sum(1))
        model = em.iterate(model, training.shards, Run(), "")
    assert (np.diff(likelihoods) > 0).all()


def test_cutting_into_shards_and_batches_changes_only_rounding(monkeypatch):
    whole = Training(PAIRS, None, False, Run()).model.lexicon.counts
    monkeypatch.setattr(shards, "SHARD_WORD_PAIRS", 700)
    monkeypatch.setattr(shards, "BATCH_WORD_PAIRS", 100)
    cut = Training(PAIRS, None, False, Run(threads=2)).model.lexicon.counts
    assert_allclose(cut.toarray(), whole.toarray(), atol=1e-3)
