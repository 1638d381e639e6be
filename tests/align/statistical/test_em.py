"""The EM loop, for the models without labels."""

import numpy as np
import pytest
from conftest import DEVICE
from corpora import PAIRS, cipher, iterated, trained
from numpy.testing import assert_allclose

from itg_torch.align.schedule import schedule
from itg_torch.align.statistical import em, lexicon, link_counts, shards, slabs
from itg_torch.align.training import Training
from itg_torch.runtime import packing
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
        model = iterated(model, training.shards)
    assert (np.diff(likelihoods) > 0).all()


def test_cutting_into_shards_and_batches_changes_only_rounding(monkeypatch):
    whole = Training(PAIRS, None, False, Run()).model.lexicon.counts
    monkeypatch.setattr(shards, "SHARD_WORD_PAIRS", 700)
    monkeypatch.setattr(shards, "BATCH_WORD_PAIRS", 100)
    cut = Training(PAIRS, None, False, Run(threads=2)).model.lexicon.counts
    assert_allclose(cut.toarray(), whole.toarray(), atol=1e-3)


@pytest.mark.parametrize(
    "config", ["ibm1", "hmm", {"model": "ibm1", "ibm1": {"agreement": False}}], ids=range(3)
)
@pytest.mark.parametrize("negligible", [0, 0.01])
def test_kernels_add_the_counts_that_they_would_return(config, negligible):
    training, batch = trained([*PAIRS, ("the house " * 20, "la casa " * 30)], config)
    (shard,) = training.shards
    counted, _, own = training.model.expect(batch, None)
    counted = counted * (counted > negligible)
    wanted = [np.bincount(batch.slots, values) for values in (counted, counted**2)]
    sums, counts = training.model.count(shard, batch.ratios, None, negligible)
    assert_allclose(sums.T, wanted, rtol=1e-4, atol=1e-30)
    np.testing.assert_equal(counts, own)


def stored(config, threads=1):
    return packing.pack("model", Training(PAIRS, config, False, Run(threads)).model.state())


def test_bands_and_waiting_change_no_bit(monkeypatch):
    monkeypatch.setattr(shards, "SHARD_WORD_PAIRS", 300)
    wanted = stored(None)
    for name, value in ("_BAND_WORDS", 5), ("_BAND_ENTRIES", 50), ("_WAITING_ENTRIES", 100):
        monkeypatch.setattr(link_counts, name, value)
    assert stored(None) == stored(None, threads=3) == wanted


@pytest.mark.parametrize("stems", [[2, 3, 4, 6], []])
def test_a_table_in_slabs_changes_no_bit(monkeypatch, stems):
    config = {"large": {"pairs": 1}, "lexicon": {"stems": stems}}
    wanted, reads, each = stored(config), [], slabs.Slabs.each
    monkeypatch.setattr(lexicon, "LINKS_IN_MEMORY", 10)
    monkeypatch.setattr(lexicon, "SLAB_LINKS", 100)
    monkeypatch.setattr(slabs.Slabs, "each", lambda *x: reads.append(1) or each(*x))
    assert stored(config, threads=2) == wanted
    assert reads


def test_a_shard_may_have_more_target_words_than_two_bytes_can_number(monkeypatch):
    monkeypatch.setattr(shards, "SMALL_SHARD_WORD_PAIRS", 1 << 20)
    text = [(["a"], [f"{line}-{j}" for j in range(700)]) for line in range(100)]
    training, batch = trained(text, {"model": "hmm", "ibm1": {"iterations": 1}})
    assert np.array_equal(np.sort(batch.slots), np.arange(70_000))
    kernel, reference = (training.model.expect(batch, device) for device in (None, DEVICE))
    assert_allclose(kernel.link_counts, reference.link_counts, atol=1e-4)
