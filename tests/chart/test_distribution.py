"""What `ITG` offers beyond marginals, against enumeration and finite differences."""

import math

import enumeration as truth
import pytest
import torch
from enumeration import NEVER, random_scores
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from itg_torch import ITG

CASES = [(1, 0.0, False), (1, 0.15, True), (2000, 0.0, True)]


@pytest.fixture(params=CASES, ids=str)
def scores(request):
    return random_scores(4, 4, *request.param)


def every_alignment(n, m):
    return truth.features(n, m)["link"]


def test_log_prob_entropy_and_count(scores, backend):
    dist, log_p = ITG(**scores, backend=backend), truth.scores_of(**scores).log_softmax(0)
    assert_close(dist.log_prob(every_alignment(4, 4)), log_p, atol=1e-8, rtol=1e-12)
    entropy = torch.special.entr(log_p.exp()).sum().item()
    assert dist.entropy().item() == pytest.approx(entropy, abs=1e-7)
    assert dist.log_count.item() == pytest.approx(math.log((log_p > NEVER).sum()))


def test_log_prob_is_minus_infinity_outside_the_grammar():
    outside = [[(0, 1), (1, 3), (2, 0), (3, 2)], [(0, 0), (0, 1)], [(0, 0), (1, 0)], [(4, 0)]]
    links = torch.stack([truth.matrix(links, 5, 4) for links in outside])
    assert (ITG(torch.zeros(5, 4), source_lengths=4).log_prob(links) == NEVER).all()
    with pytest.raises(ValueError, match="support"):
        ITG(torch.zeros(5, 4)).log_prob(links / 2)


@pytest.mark.parametrize("cells", [False, True])
def test_kl_and_cross_entropy(scores, cells, backend):
    others = random_scores(4, 4, cells=cells)
    p, q = ITG(**scores, backend=backend), ITG(**others, backend=backend)
    log_p, log_q = (truth.scores_of(**s).log_softmax(0) for s in (scores, others))
    cross = -(log_p.exp() * log_q).sum()
    assert p.cross_entropy(q).item() == pytest.approx(cross)
    kl = cross - torch.special.entr(log_p.exp()).sum()
    assert torch.distributions.kl_divergence(p, q).item() == pytest.approx(kl)
    assert q.kl(p).isinf() == log_p.isinf().any()


def test_topk_lists_alignments_in_order(scores, backend):
    dist, (wanted, order) = ITG(**scores, backend=backend), truth.scores_of(**scores).topk(12)
    assert_close(dist.kmax(12), wanted)
    exists = (wanted > NEVER)[:, None, None]
    assert_close(dist.topk(12), every_alignment(4, 4)[order] * exists)


def test_topk_with_ties_padding_and_too_few(backend):
    dist = ITG(torch.zeros(2, 3, 3), source_lengths=[2, 1], target_lengths=[2, 0], backend=backend)
    assert dist.kmax(9).isfinite().sum(0).tolist() == [7, 1]
    assert len(dist.topk(9)[:7, 0].unique(dim=0)) == 7


def test_samples_follow_the_distribution(scores, backend):
    padded = {name: torch.stack([value, value]) for name, value in scores.items()}
    dist = ITG(**padded, source_lengths=[4, 3], target_lengths=[4, 2], backend=backend)
    samples = dist.sample((40, 100)).flatten(0, 1)
    for pair, (n, m) in enumerate([(4, 4), (3, 2)]):
        p = truth.scores_of(**truth.crop(padded, pair, n, m)).softmax(0)
        every = torch.nn.functional.pad(every_alignment(n, m), (0, 4 - m, 0, 4 - n))
        seen = (samples[:, None, pair] == every).flatten(2).all(2).sum(0)
        assert seen.sum() == 4000
        assert not seen[p == 0].any()
        assert ((seen - 4000 * p).abs() <= 4 * (4000 * p).sqrt() + 2).all()


def as_function(scores, read, **options):
    def function(*values):
        return read(ITG(**dict(zip(scores, values, strict=True)), **options))

    return function, [value.requires_grad_() for value in scores.values()]


def everything(dist):
    nulls = dist.source_null_marginals, dist.target_null_marginals
    return dist.log_partition, dist.marginals, *nulls, dist.rule_marginals, dist.entropy()


@pytest.mark.parametrize("offset", [0.0, 400.0], ids=["real", "wide"])
def test_first_and_second_derivatives_reach_every_score(backend, offset):
    scores = random_scores(3, 3, cells=True, batch=(2,))
    scores["link"][0, 1, 2] = NEVER
    for name, sign in (("straight", 1), ("inverted", 1), ("link", -1)):
        scores[name] += sign * offset  # leaves the odds alone, but not the range

    def read(dist):
        return *everything(dist), dist.cell_marginals, dist.max, dist.log_prob(dist.argmax)

    function, inputs = as_function(scores, read, source_lengths=[3, 2], backend=backend)
    assert gradcheck(function, inputs, fast_mode=True, atol=1e-6)
    function, inputs = as_function(scores, everything, source_lengths=[3, 2], backend=backend)
    assert gradgradcheck(function, inputs, fast_mode=True, atol=1e-6)


def test_gradient_of_marginals_is_the_covariance(scores, backend):
    p, links = truth.scores_of(**scores).softmax(0), every_alignment(4, 4).flatten(1)
    wanted = torch.cov(links.T, correction=0, aweights=p)
    jacobian = torch.autograd.functional.jacobian(
        lambda link: ITG(**scores | {"link": link}, backend=backend).marginals, scores["link"]
    )
    assert_close(jacobian.reshape(16, 16), wanted, atol=1e-8, rtol=0)


@pytest.mark.parametrize("estimator", ["straight-through", "relaxed", "perturb-and-map"])
def test_differentiable_samples(estimator):
    link = torch.randn(2, 4, 5, requires_grad=True)
    dist = ITG(link, source_lengths=[4, 2])
    samples = dist.rsample((3,), estimator=estimator, temperature=0.5)
    assert samples.shape == (3, 2, 4, 5)
    assert not samples[:, 1, 2:].any()
    assert not torch.equal(samples[0], samples[1])
    if estimator != "relaxed":
        assert dist.log_prob(samples.detach()).isfinite().all()
    (gradient,) = torch.autograd.grad(samples[..., 0, 0].sum(), link)
    assert (gradient[:, 0, 0] > 0).all()
    assert (gradient[:, 0, 1] < 0).all()


def test_a_cold_relaxed_sample_is_the_perturbed_best():
    dist, samples = ITG(torch.randn(4, 5)), []
    for estimator in ("relaxed", "perturb-and-map"):
        torch.manual_seed(1)
        samples.append(dist.rsample((5,), estimator=estimator, temperature=1e-5))
    assert_close(*samples)


@pytest.mark.parametrize("deviation", [0.01, 3, 30, 100, 10_000])
def test_long_pairs_at_any_scale(deviation):
    link = deviation * torch.randn(26, 31, dtype=torch.float64)
    dist, turned = ITG(link), ITG(link.T.flip(0, 1))  # symmetries of the grammar, not of the chart
    assert_close(dist.marginals, turned.marginals.T.flip(0, 1), atol=1e-8, rtol=0)
    assert dist.max - 1e-6 <= dist.log_partition <= dist.max + dist.log_count
    assert 0 <= dist.marginals.min() <= dist.marginals.max() <= 1
    assert dist.marginals.sum(0).max() <= 1 + 1e-12
    assert dist.entropy() > -1e-6


def test_a_very_uneven_pair_has_the_closed_form():
    counts = [math.comb(300, k) * math.comb(3, k) * math.factorial(k) for k in range(4)]
    for shape in ((300, 3), (3, 300)):
        assert ITG(torch.zeros(shape).double()).log_partition.item() == pytest.approx(
            math.log(sum(counts))
        )


@pytest.mark.parametrize(
    "mask", [-1e9, torch.finfo(torch.float32).min, torch.finfo(torch.float64).min]
)
def test_finite_masks_act_like_minus_infinity(mask, backend):
    link = torch.randn(4, 4, dtype=torch.float64, requires_grad=True)
    results = []
    for never in (mask, NEVER):
        dist = ITG(
            link.masked_fill(torch.eye(4, dtype=torch.bool), never), never, never, backend=backend
        )
        results.append([dist.marginals, dist.entropy(), *torch.autograd.grad(dist.entropy(), link)])
    assert_close(*results)


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_works_in_every_mode(mode, backend):
    link = torch.randn(2, 4, 5, requires_grad=True)
    wanted = everything(ITG(link))
    with mode():
        dist = ITG(link * 1, backend=backend)
        assert_close(everything(dist), wanted)
        assert dist.log_prob(dist.sample()).isfinite().all()


def test_a_result_from_no_grad_is_not_reused_for_a_gradient():
    dist = ITG(torch.randn(3, 3, requires_grad=True))
    with torch.no_grad():
        dist.marginals.zero_()
        assert dist.marginals.any()
    assert dist.marginals.requires_grad


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_strided_input_is_left_alone(dtype, backend):
    link = (8 * torch.randn(5, 8, 2)).to(dtype)[:, ::2].permute(2, 1, 0)
    before, dist = link.clone(), ITG(link, backend=backend)
    exact = ITG(link.double().contiguous())
    assert_close(dist.marginals, exact.marginals.to(dtype))
    assert_close(dist.log_partition, exact.log_partition.float())
    assert torch.equal(link, before)
    assert not link.requires_grad


def test_compiles_to_one_graph():
    def step(link, lengths):
        dist = ITG(link, -0.5, inverted=-1.0, source_lengths=lengths)
        return dist.marginals.square().sum() + dist.entropy().sum() + dist.max.sum()

    compiled = torch.compile(step, fullgraph=True, backend="aot_eager")
    for n in (4, 5):
        link, lengths = torch.randn(2, n, 3, requires_grad=True), torch.tensor([n, 2])
        values = [function(link, lengths) for function in (compiled, step)]
        assert_close(*([value, *torch.autograd.grad(value, link)] for value in values))


def test_a_batch_is_cut_to_the_budget(backend):
    link = torch.randn(9, 5, 5, dtype=torch.float64) * torch.tensor([1, 1, 1000] * 3)[:, None, None]
    budget = {"reference": 500_000, "tensor": 200_000, "cpu": 150_000}[backend]
    small, whole = ITG(link, backend=backend, max_memory=budget), ITG(link, backend=backend)
    assert_close((small.marginals, small.argmax), (whole.marginals, whole.argmax))


def test_a_pair_that_cannot_fit_is_refused(backend):
    with pytest.raises(MemoryError, match=r"2,000 x 2,000 words needs [\d,.]+ MB.*Split the pair"):
        ITG(torch.zeros(2000, 2000), backend=backend).marginals  # noqa: B018
