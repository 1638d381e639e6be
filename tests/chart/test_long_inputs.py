"""Windows, beams, phrases and float32 on pairs too long to enumerate; and their limits."""

import pytest
import torch
from enumeration import NEVER, random_scores
from torch.testing import assert_close

from itg_torch import ITG
from itg_torch.chart.windowed import cpu as windowed
from itg_torch.nn import ITGLoss


def nested_swaps(n):
    """A permutation with an inversion of every width that is a power of 4."""
    return torch.eye(n, dtype=torch.float64)[torch.arange(n) ^ (0b101010 % n)]


@pytest.mark.parametrize("deviation", [1, 200])
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((23, 41), {"window": 4}),
        ((12, 140), {"window": 3, "phrases": torch.tensor([[0.0, -1], [-1, -2]])}),
        ((14, 13), {"window": 9}),
        ((14, 17), {"beam": 5}),
        ((13, 11), {"beam": 3, "phrases": torch.tensor([[0.0, -1], [-1, -2]])}),
        ((9, 19), {"phrases": torch.tensor([[0.0, -1, -2], [-1, -2, -3]])}),
    ],
)
def test_kernels_match_the_tensor_back_end(shape, options, deviation):
    scores = random_scores(*shape, deviation, batch=(2,))
    scores["link"][torch.rand(2, *shape) < 0.1] = NEVER
    link, direction = scores["link"].requires_grad_(), torch.randn(2, *shape, dtype=torch.float64)
    lengths = {"source_lengths": [shape[0], 7], "target_lengths": [9, shape[1]]}
    results = []
    for backend in ("cpu", "tensor"):
        dist = ITG(**scores, **lengths, **options, backend=backend)
        product = torch.autograd.grad(dist.marginals, link, direction)
        results.append([dist.log_partition, dist.marginals, dist.rule_marginals, dist.max, product])
    assert_close(*results, atol=1e-8, rtol=1e-11)


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
def test_a_window_counts_its_permutations(backend):
    """Those of window 2 are the Fibonacci numbers, far past the range of float64 here."""
    n, (count, following) = 300 if backend == "cpu" else 40, (1, 1)
    for _ in range(n):
        count, following = following, count + following
    dist = ITG(torch.full((n, n), 5.0).double(), NEVER, NEVER, window=2, backend=backend)
    assert_close(dist.log_partition - 5 * n, torch.tensor(float(count), dtype=torch.float64).log())


@pytest.mark.parametrize("options", [{"window": 9}, {"beam": 45}, {"beam": 10**12}])
def test_a_large_enough_limit_is_the_whole_chart(options):
    link = torch.randn(6, 9, dtype=torch.float64)
    assert_close(ITG(link, **options).marginals, ITG(link).marginals, atol=1e-12, rtol=0)


def test_a_beam_finds_wide_inversions():
    planted = nested_swaps(64)
    link = torch.randn(64, 64) - 5 + 9 * planted
    assert torch.equal(ITG(link, beam=8).argmax, planted)
    near, exact = ITG(link[:16, 32:48], beam=8), ITG(link[:16, 32:48])
    assert near.log_partition <= exact.log_partition
    assert (near.marginals - exact.marginals).abs().sum() < 16 * 0.002


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
@pytest.mark.parametrize("beam", [1, 2])
def test_a_pair_that_has_an_alignment_keeps_one(beam, backend):
    link = (5 * torch.randn(30, 8, 8)).masked_fill(torch.rand(30, 8, 8) < 0.5, NEVER)
    wanted = ITG(link, NEVER, NEVER).log_partition > NEVER
    dist = ITG(link, NEVER, NEVER, beam=beam, backend=backend)
    assert 0 < wanted.sum() < 30
    assert torch.equal(dist.log_partition > NEVER, wanted)


def test_the_loss_under_a_beam_is_that_of_the_gold_it_lacked():
    gold, link = nested_swaps(16), torch.randn(16, 16, dtype=torch.float64, requires_grad=True)
    dist = ITG(link, beam=2)
    loss = ITGLoss()(dist, gold)
    assert dist.log_prob(gold) == NEVER
    assert dist.log_partition < loss + (gold * link).sum() < ITG(link).log_partition
    assert (torch.autograd.grad(loss, link)[0][gold > 0] < 0).all()


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
@pytest.mark.parametrize("options", [{}, {"window": 4}])
@pytest.mark.parametrize(
    ("deviation", "offset"),
    [(0.01, 0), (1, 0), (10, 0), (1e3, 0), (1e7, 0), (1, 40), (1, 1e5), (1, -300)],
)
def test_float32_is_close_at_any_scale(deviation, offset, options, backend):
    link = deviation * torch.randn(2, 14, 13) + offset
    nulls = offset / 2 + torch.randn(14), offset / 2 + torch.randn(13)
    for given in ((link,), (link, *nulls)):
        found = ITG(*given, dtype=torch.float32, backend=backend, **options).marginals
        assert_close(found, ITG(*given, **options).marginals, atol=1e-3, rtol=0)


def test_autocast_leaves_a_float32_chart_alone():
    link = torch.randn(6, 7)
    with torch.autocast("cpu"):
        found = ITG(link, dtype=torch.float32, backend="tensor").marginals
    assert_close(found, ITG(link).marginals, atol=1e-5, rtol=0)


@pytest.mark.parametrize("options", [{"window": 3}, {"beam": 3}, {"dtype": torch.float32}])
def test_batch_and_threads_do_not_change_a_bit(options):
    link, lengths = 3 * torch.randn(3, 11, 40), [(11, 40), (5, 9), (10, 33)]
    torch.set_num_threads(2)
    source, target = torch.tensor(lengths).T
    together = ITG(link, source_lengths=source, target_lengths=target, **options).marginals
    torch.set_num_threads(1)
    for pair, (n, m) in enumerate(lengths):
        assert torch.equal(ITG(link[pair, :n, :m], **options).marginals, together[pair, :n, :m])


@pytest.mark.parametrize(("window", "deviation"), [(3, 1), (9, 1), (4, 200)])
def test_strips_of_a_long_target_change_only_rounding(monkeypatch, window, deviation):
    scores = random_scores(13, 70, deviation, batch=(4,))
    link, direction = scores["link"].requires_grad_(), torch.randn(4, 13, 70, dtype=torch.float64)
    lengths = {"source_lengths": [13, 2, 9, 0], "target_lengths": [70, 64, 33, 20]}
    results = []
    for margins in (100, 1, 2):
        monkeypatch.setattr(windowed, "STRIP_MARGINS", margins)
        dist = ITG(**scores, **lengths, window=window)
        nulls = dist.source_null_marginals, dist.target_null_marginals
        product = torch.autograd.grad(dist.marginals, link, direction)
        results.append([dist.log_partition, dist.marginals, *nulls, dist.rule_marginals, product])
    for in_strips in results[1:]:
        assert_close(in_strips, results[0], atol=1e-9, rtol=1e-11)


def test_kl_broadcasts():
    p, q = torch.randn(3, 1, 3, 4), torch.randn(2, 3, 4)
    assert_close(ITG(p).kl(ITG(q)), ITG(p.expand(3, 2, 3, 4)).kl(ITG(q.expand(3, 2, 3, 4))))


def test_kl_between_different_phrases():
    link = torch.randn(3, 3, dtype=torch.float64)
    plain, wider = ITG(link), ITG(link, phrases=torch.zeros(2, 2))
    assert_close(plain.kl(wider), wider.log_partition - plain.log_partition)
    assert wider.kl(plain) == torch.inf


def test_max_memory_counts_a_mask_and_cuts_its_batch():
    link, mask = torch.randn(40, 10, 10), torch.rand(11, 11, 11, 11) < 0.9
    wanted = ITG(link, cells=mask).marginals
    assert torch.equal(ITG(link, cells=mask, max_memory=2_000_000).marginals, wanted)
    with pytest.raises(MemoryError, match="each cell"):
        ITG(link, cells=mask, max_memory=2_000_000).cell_marginals.sum()
    with pytest.raises(MemoryError, match="window or beam"):
        ITG(link, cells=mask, max_memory=100_000).marginals.sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 0}, "window is 0"),
        ({"window": 2.5}, "whole number"),
        ({"beam": True}, "whole number"),
        ({"window": 2, "beam": 2}, "cannot be combined"),
        ({"window": 2, "phrases": torch.zeros(3, 1)}, "do not fit a window"),
        ({"phrases": torch.zeros(3, 3, 2, 2)}, "phrases has shape"),
        ({"phrases": (2, 2)}, "must be a tensor"),
        ({"phrases": torch.full((2, 2), torch.nan)}, "phrases holds NaN"),
        ({"dtype": torch.float16}, "float32 or torch.float64"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ITG(torch.zeros(2, 3), **options)


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
def test_float32_takes_rules_near_the_end_of_its_range(backend):
    link, rule = 30 * torch.randn(200, 2, 5), torch.linspace(40, 100, 200)
    found, wanted = (
        ITG(link, straight=rule, dtype=dtype, backend=backend).rule_marginals
        for dtype in (torch.float32, torch.float64)
    )
    assert_close(found, wanted, atol=1e-3, rtol=0)
