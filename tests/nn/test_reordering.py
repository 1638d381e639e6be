"""The reordering layer, against enumeration."""

from itertools import permutations

import enumeration as truth
import pytest
import torch
from enumeration import NEVER
from torch.testing import assert_close

from itg_torch.nn import ITGReordering


def permutation_table(straight, inverted, n):
    """Every ITG permutation's matrix, place by word, and its probability."""
    matrices, scores = [], []
    for order in filter(truth.separable, permutations(range(n))):
        links = list(enumerate(order))
        spans = {
            "straight": straight,
            "inverted": inverted,
            "leaf": 0 * straight.nan_to_num(0, 0, 0),
        }
        scores.append(sum(spans[rule][s, t] for rule, s, t, _, _ in truth.nodes(links, n, n)))
        matrices.append(truth.matrix(links, n, n).T)
    return torch.stack(matrices), torch.stack(scores).softmax(0)


def test_reordering_matches_enumeration():
    straight, inverted = torch.randn(2, 4, 7, 7, dtype=torch.float64)
    inverted[:, 1, 3] = straight[:, 0, 2] = inverted[:, 0, 2] = NEVER
    lengths = [6, 4, 1, 0]
    padding = torch.arange(6) >= torch.tensor(lengths)[:, None]
    expected = ITGReordering()(straight.requires_grad_(), inverted, padding)
    best = ITGReordering("best")(straight, inverted, padding)
    for pair, n in enumerate(lengths[:3]):
        matrices, p = permutation_table(straight[pair], inverted[pair], n)
        wanted = torch.tensordot(p, matrices, 1)
        assert_close(expected[pair, :n, :n], wanted)
        assert_close(best[pair, :n, :n], matrices[p.argmax()])
        for result in (expected, best):
            gradients = (
                torch.autograd.grad(x[0, 0], straight, retain_graph=True)
                for x in (result[pair], wanted)
            )
            assert_close(*gradients)
    assert expected.sum((1, 2)).tolist() == pytest.approx(lengths)
    assert best.sum((1, 2)).tolist() == lengths


def test_sampled_permutations_follow_the_distribution():
    straight, inverted = torch.randn(2, 5, 5, dtype=torch.float64)
    matrices, p = permutation_table(straight, inverted, 4)
    samples = ITGReordering("sample")(straight.expand(4000, 5, 5), inverted.expand(4000, 5, 5))
    seen = (samples[:, None] == matrices).flatten(2).all(2).sum(0)
    assert seen.sum() == 4000
    assert ((seen - 4000 * p).abs() <= 4 * (4000 * p).sqrt() + 2).all()


@pytest.mark.parametrize("mode", ["expected", "sample", "best"])
def test_reordering_with_everything_forbidden_is_zero(mode):
    never = torch.full((1, 4, 4), NEVER)
    assert not ITGReordering(mode)(never, never).any()


def listed_scores(straight, inverted, n, window):
    """As `permutation_table`, for scores with split points; and log-scores."""
    matrices, scores = [], []
    for order in filter(truth.separable, permutations(range(n))):
        links = list(enumerate(order))
        total, starts = straight.new_zeros(()), []
        for rule, s, t, _, _ in truth.nodes(links, n, n):
            if rule == "leaf":
                starts.append(s)
                continue
            total = total + (straight if rule == "straight" else inverted)[s, starts.pop(), t]
            total = total + (NEVER if rule == "inverted" and t - s > window else 0.0)
        scores.append(total)
        matrices.append(truth.matrix(links, n, n).T)
    return torch.stack(matrices), torch.stack(scores)


@pytest.mark.parametrize("window", [1, 3, None])
def test_the_distribution_matches_enumeration(window):
    scores = torch.randn(2, 2, 6, 6, 6, dtype=torch.float64)
    scores[1, :, 1, 2, 3] = NEVER
    scores[:, 1, :, :, 5] = scores[:, :, 3, 1] = torch.nan  # padding, and no node
    padding = torch.arange(5) >= torch.tensor([[5], [4]])
    dist = ITGReordering(window=window).distribution(*scores.requires_grad_(), padding)
    samples = dist.sample((3000,))
    weights = torch.randn(5, 5, dtype=torch.float64)
    for pair, n in enumerate((5, 4)):
        matrices, listed = listed_scores(*scores[:, pair], n, window or n)
        matrices = torch.nn.functional.pad(matrices, (0, 5 - n, 0, 5 - n))
        log_probs = listed.log_softmax(0)
        possible = log_probs[listed > NEVER]
        assert_close(dist.log_partition[pair], listed.logsumexp(0))
        assert_close(dist.log_prob(matrices[:, None])[:, pair], log_probs)
        assert_close(dist.argmax[pair], matrices[listed.argmax()])
        drawn = (samples[:, pair, None] == matrices).flatten(2).all(2).double().mean(0)
        assert_close(drawn, log_probs.exp(), atol=0.035, rtol=0)
        found = dist.entropy()[pair], (dist.marginals[pair] * weights).sum()
        wanted = (
            -(possible.exp() * possible).sum(),
            (matrices * weights).sum((1, 2)) @ log_probs.exp(),
        )
        assert_close(found, wanted)
        for results in zip(found, wanted, strict=True):
            assert_close(*(torch.autograd.grad(x, scores, retain_graph=True) for x in results))


def test_what_is_no_itg_permutation_has_no_probability():
    dist = ITGReordering().distribution(*torch.zeros(2, 1, 5, 5))
    inside_out, short = torch.eye(4)[[1, 3, 0, 2]], torch.diag(torch.tensor([1.0, 1, 1, 0]))
    assert (dist.log_prob(torch.stack([inside_out, short, torch.ones(4, 4)])) == NEVER).all()


@pytest.mark.parametrize("n", [0, 1])
@pytest.mark.parametrize("mode", ["expected", "sample", "best"])
def test_the_shortest_sequences_have_a_gradient(mode, n):
    scores = torch.randn(2, 3, n + 1, n + 1, requires_grad=True)
    matrix = ITGReordering(mode)(*scores)
    assert torch.equal(matrix, torch.ones(3, n, n))
    assert not torch.autograd.grad(matrix.sum(), scores)[0].any()
