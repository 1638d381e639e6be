"""What all five distributions promise, held to the enumeration of their matrices of links.

Other tests hold each `log_prob` to the enumeration of its own derivations.
"""

import math
import pickle
from functools import partial

import pytest
import torch
from enumeration import NEVER, alignments, matrix
from torch.testing import assert_close

from itg_torch import BLITG, ITG, LITG, SITG
from itg_torch.chart.core.arguments import Options
from itg_torch.chart.permutations.distribution import Permutations
from itg_torch.nn import ITGLoss

N = 3
EVERY = torch.stack([matrix(links, N, N) for links in alignments(N, N)])


def over_pairs(grammar, x, lengths=None, **options):
    link = x[:, :N, :N]
    if grammar is SITG:
        link = torch.stack([link, -link], -1)
    return grammar(link, source_lengths=lengths, target_lengths=lengths, **options)


def reordering(x, lengths=None, **options):
    padding = None if lengths is None else torch.arange(N) >= torch.tensor(lengths)[:, None]
    return Permutations(x, -x / 2, None, padding, Options(**options))


@pytest.fixture(params=[ITG, SITG, LITG, BLITG, reordering], ids=lambda make: make.__name__)
def make(request, backend):
    """Builds a distribution over three words from (batch, 4, 4) scores."""
    build = reordering if request.param is reordering else partial(over_pairs, request.param)
    return partial(build, backend=backend)


@pytest.fixture
def x():
    return torch.randn(2, N + 1, N + 1, dtype=torch.float64)


def test_probabilities_sum_to_one_and_give_the_marginals(make, x):
    dist = make(x.requires_grad_())
    p = dist.log_prob(EVERY[:, None]).exp()
    assert_close(p.sum(0), torch.ones(2, dtype=torch.float64))
    wanted = torch.einsum("ab,aij->bij", p, EVERY)
    assert_close(dist.marginals, wanted)
    weights = torch.randn_like(wanted)
    assert_close(*(torch.autograd.grad(y, x, weights, True) for y in (dist.marginals, wanted)))


def test_samples_follow_the_probabilities(make, x):
    dist = make(x[:1])
    drawn = (dist.sample((2000,)) == EVERY).flatten(2).all(2).double().mean(0)
    assert_close(drawn, dist.log_prob(EVERY[:, None]).exp()[:, 0], atol=0.04, rtol=0)


def test_the_best_paths_make_up_the_partition_entropy_and_count(make, x):
    dist = make(x[:1], [1 if make.func is not reordering else N])
    scores = dist.kmax(64)[:, 0]
    scores = scores[scores > NEVER]
    assert 1 < len(scores) < 64
    assert torch.equal(scores, scores.sort(descending=True).values)
    assert_close(dist.max[0], scores[0])
    assert_close(dist.log_partition[0], scores.logsumexp(0))
    assert dist.log_count.item() == pytest.approx(math.log(len(scores)))
    assert_close(dist.entropy()[0], -(scores.softmax(0) * scores.log_softmax(0)).sum())


def test_kl_is_the_bregman_divergence_of_the_log_partition(make, x):
    y = torch.randn_like(x)
    p, q = make(x.requires_grad_()), make(y)
    (gradient,) = torch.autograd.grad(p.log_partition.sum(), x)
    wanted = q.log_partition - p.log_partition - (gradient * (y - x)).sum((1, 2))
    assert_close(torch.distributions.kl_divergence(p, q), wanted)
    assert_close(p.cross_entropy(q), wanted + p.entropy())


def test_the_loss_of_a_whole_matrix_is_minus_its_log_probability(make, x):
    gold = torch.eye(N, dtype=torch.float64)[[1, 2, 0]].expand(2, N, N)
    assert_close(ITGLoss("none")(make(x), gold), -make(x).log_prob(gold))


def test_a_pair_does_not_depend_on_its_batch_or_its_padding(make, x):
    alone = make(x[1:], [2])
    x[1, N], x[1, :, N] = math.nan, math.nan
    together = make(x, [N, 2])
    for name in ("log_partition", "marginals", "max", "argmax"):
        assert_close(getattr(together, name)[1:], getattr(alone, name))
    assert not together.marginals[1, 2].any()


def test_expanding_and_pickling_keep_the_results(make, x):
    dist = make(x)
    assert_close(dist.expand((3, 2)).marginals, dist.marginals.expand(3, 2, N, N))
    assert_close(pickle.loads(pickle.dumps(dist)).marginals, dist.marginals)


def test_an_empty_batch_has_empty_results(make, x):
    dist = make(x[:0])
    assert (dist.log_partition.shape, dist.marginals.shape) == ((0,), (0, N, N))
    assert (dist.argmax.shape, dist.sample((2,)).shape) == ((0, N, N), (2, 0, N, N))


@pytest.mark.parametrize("wrong", [math.nan, math.inf])
def test_a_wrong_score_is_refused_or_shows_in_its_own_pair_alone(make, x, wrong):
    x[0, 0, 2] = wrong
    with pytest.raises(ValueError, match="NaN or"):
        make(x, validate_args=True)
    dist = make(x, validate_args=False)
    for result in (dist.log_partition, dist.max, dist.entropy(), dist.marginals.sum((1, 2))):
        assert result.isnan().tolist() == [True, False]


def test_float32_is_near_float64(make, x):
    found = make(x.float(), dtype=torch.float32).marginals
    assert found.dtype == torch.float32
    assert_close(found.double(), make(x).marginals, atol=1e-5, rtol=0)


def test_what_is_no_matrix_of_links_is_refused(make, x):
    dist = make(x, validate_args=True)
    for value in (torch.full((N, N), 0.5), torch.zeros(N + 1, N), torch.zeros(5, N, N)):
        with pytest.raises(ValueError, match=r"shape|support|broadcast"):
            dist.log_prob(value)


def test_a_pair_over_the_memory_limit_is_refused(make, x):
    with pytest.raises(MemoryError, match="max_memory"):
        make(x, max_memory=100).marginals.sum()
