"""The reordering layer, against enumeration."""

from itertools import permutations

import enumeration as truth
import pytest
import torch
from enumeration import NEVER
from torch.testing import assert_close

from itg_torch.chart.core.arguments import Options
from itg_torch.chart.permutations.distribution import Permutations
from itg_torch.nn import ITGLoss, ITGReordering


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


def with_pairs(backend, window, by_split):
    """Two padded sequences' scores and distribution; and each one's listed orders and scores."""
    nodes = torch.randn(2, 2, 6, 6 if by_split else 1, 6, dtype=torch.float64)
    pairs = torch.randn(2, 5, 5, dtype=torch.float64)
    pairs[:, 2, 0] = NEVER
    pairs[1, 4] = pairs[1, :, 4] = pairs[:, 1, 1] = torch.nan  # padding, and no pair
    given = nodes.requires_grad_(), pairs.requires_grad_()
    padding = torch.arange(5) >= torch.tensor([[5], [4]])
    options = Options(backend, window=window)
    dist = Permutations(*nodes.squeeze(3), pairs, padding, options)
    listed = []
    for pair, n in enumerate((5, 4)):
        matrices, scores = listed_scores(*nodes[:, pair].expand(2, 6, 6, 6), n, window or n)
        places = matrices.argmax(1)
        before = places[:, :, None] < places[:, None]
        scores = scores + torch.where(before, pairs[pair, :n, :n], 0.0).sum((1, 2))
        listed.append((matrices, before.double(), scores))
    return given, dist, listed


def assert_same_with_gradients(found, wanted, given):
    assert_close(found, wanted)
    weights = torch.randn_like(wanted)
    assert_close(*(torch.autograd.grad(x, given, weights, True) for x in (found, wanted)))


@pytest.mark.parametrize(("window", "by_split"), [(None, False), (None, True), (2, False)])
def test_pairs_and_precedence_match_enumeration(backend, window, by_split):
    given, dist, listed = with_pairs(backend, window, by_split)
    for pair, (matrices, before, scores) in enumerate(listed):
        n, p = matrices.shape[1], scores.softmax(0)
        for found, wanted in (
            (dist.log_partition[pair], scores.logsumexp(0)),
            (dist.max[pair], scores.max()),
            (dist.precedence[pair, :n, :n], torch.tensordot(p, before, 1)),
            (dist.marginals[pair, :n, :n], torch.tensordot(p, matrices, 1)),
        ):
            assert_same_with_gradients(found, wanted, given)
        assert dist.log_count[pair].exp().item() == pytest.approx((scores > NEVER).sum().item())
        best = matrices[scores.argmax()].T.nonzero().tolist()
        assert dist.trees[pair].links == list(map(tuple, best))
    assert not dist.precedence[1, 4].any()
    assert not dist.precedence[1, :, 4].any()


@pytest.mark.parametrize("window", [None, 2])
@pytest.mark.parametrize(
    "places",
    [
        [[1], [0], [2], [3]],
        [[0, 1], [0, 1], [3], [2]],  # tied words
        [[3], [], [], [0]],  # unaligned words
        [[1], [3], [0], [2]],  # no ITG has this order
        [[], [], [], []],
    ],
)
def test_the_loss_sums_the_orders_that_agree_most(backend, window, places):
    given, dist, listed = with_pairs(backend, window, False)
    sure, possible = torch.zeros(2, 2, 5, 5)
    for word, some in enumerate(places):
        sure[:, some, word] = 1
    possible[:, 2, 0] = 1
    for marks in ((sure,), (sure, possible)):
        losses = ITGLoss("none")(dist, *marks)
        allowed = torch.stack(marks).amax(0)
        for pair, (matrices, _, scores) in enumerate(listed):
            n = matrices.shape[1]
            agreed = (matrices * (sure + allowed)[pair, :n, :n]).sum((1, 2))
            is_best = agreed == agreed[scores > NEVER].max()
            wanted = scores.logsumexp(0) - scores[is_best].logsumexp(0)
            assert_same_with_gradients(losses[pair], wanted, given)


@pytest.mark.parametrize("window", [1, 2, 7, 9, 30])
@pytest.mark.parametrize("size", [1, 1000])
def test_the_kernel_matches_the_reference_on_longer_sequences(window, size):
    scores = size * torch.randn(2, 3, 20, 20, dtype=torch.float64, requires_grad=True)
    padding = torch.arange(19) >= torch.tensor([[19], [10], [16]])
    *fast, reference = (
        Permutations(*scores, None, padding, Options(backend, window=window))
        for backend in ("cpu", "tensor", "reference")
    )
    for dist in fast:
        assert_same_with_gradients(dist.marginals, reference.marginals, scores)
        assert_same_with_gradients(dist.precedence, reference.precedence, scores)


def test_pairs_alone_sort_a_sequence():
    keys = torch.tensor([[3.0, 2, 4, 0, 1]])
    matrix = ITGReordering("best")(0.0, 0.0, pairs=(keys[:, None] - keys[:, :, None]).sign())
    assert (matrix @ keys[0]).tolist() == [[0, 1, 2, 3, 4]]
    with pytest.raises(ValueError, match="pairs"):
        ITGReordering()(*torch.zeros(2, 1, 6, 6), pairs=torch.zeros(1, 6, 6))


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
