"""The layers and the torch-struct bridge, against enumeration."""

from itertools import permutations

import enumeration as truth
import pytest
import torch
import torch_struct
from enumeration import NEVER, random_scores
from torch.testing import assert_close

from itg_torch import ITG
from itg_torch.nn import ITGAttention, ITGLoss, ITGReordering
from itg_torch.struct import ITGCRF, ITGStruct


@pytest.mark.parametrize("as_float", [False, True])
def test_attention_ignores_padding_wherever_it_is(as_float):
    layer = ITGAttention(8, 2, kdim=6, vdim=6)
    query, key = torch.randn(2, 4, 8), torch.randn(2, 5, 6)
    masks = [
        torch.tensor([[0, 0, 0, 1], [1, 0, 0, 0]]),
        torch.tensor([[1, 0, 1, 0, 0], [0, 0, 0, 1, 1]]),
    ]
    in_query, in_key = (mask == 0 for mask in masks)
    query[~in_query] = key[~in_key] = torch.nan
    masks = [(1.0 - mask).log() if as_float else mask.bool() for mask in masks]
    output, weights = layer(query, key, key, masks[1], query_padding_mask=masks[0])
    for pair in range(2):
        alone = layer(query[pair, in_query[pair]], key[pair, in_key[pair]])
        assert_close(output[pair, in_query[pair]], alone[0])
        assert_close(weights[pair].sum(), alone[1].sum())
    output.sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in layer.parameters())


def test_attention_trains_under_autocast():
    layer, x = ITGAttention(8), torch.randn(2, 4, 8)
    with torch.autocast("cpu"):
        output, weights = layer(x, x)
    output.float().sum().backward()
    assert_close(weights.float(), layer(x, x)[1], atol=0.02, rtol=0)
    assert layer.rules.grad.any()


@pytest.mark.parametrize("deviation", [1, 300])
@pytest.mark.parametrize(
    ("sure", "possible"),
    [
        ([(0, 1), (1, 0), (3, 3)], []),
        ([(0, 0)], [(1, 1), (1, 2), (2, 1), (0, 3)]),
        ([(0, 0), (0, 1), (2, 3), (3, 3)], [(1, 2)]),
        ([(0, 1), (1, 3), (2, 0), (3, 2)], []),
        ([], []),
    ],
    ids=["itg", "possible", "one-to-many", "inside-out", "none"],
)
def test_loss_sums_the_alignments_that_fit_best(sure, possible, deviation):
    scores = random_scores(4, 4, deviation)
    link = scores["link"].requires_grad_()
    fit = torch.tensor(
        [
            len({*links} & {*sure}) if {*links} <= {*sure, *possible} else -1
            for links in truth.alignments(4, 4)
        ]
    )
    wanted = -truth.scores_of(**scores).log_softmax(0)[fit == fit.max()].logsumexp(0)
    loss = ITGLoss()(ITG(**scores), truth.matrix(sure, 4, 4), truth.matrix(possible, 4, 4))
    assert_close(*([value, *torch.autograd.grad(value, link)] for value in (loss, wanted)))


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


def test_torch_struct_semirings_run_on_the_reference_chart():
    link, other = torch.randn(2, 2, 4, 4, dtype=torch.float64)
    link[0, 0, 0] = NEVER
    lengths = torch.tensor([4, 3]), torch.tensor([4, 2])
    fast, second = (ITGCRF(x, lengths, inverted=-1.0, source_null=0.5) for x in (link, other))

    def total(semiring, potentials=link, **options):
        return fast._struct(semiring).sum(potentials, lengths, **options)

    assert isinstance(fast, torch_struct.StructDistribution)
    assert_close(total(torch_struct.LogSemiring), fast.partition)
    assert_close(total(torch_struct.MaxSemiring), fast.max)
    assert_close(total(torch_struct.EntropySemiring), fast.entropy)
    assert_close(total(torch_struct.KMaxSemiring(3), _raw=True), fast.kmax(3))
    assert_close(total(torch_struct.KLDivergenceSemiring, [link, other]), fast.kl(second))
    assert_close(
        total(torch_struct.CrossEntropySemiring, [link, other]), fast.cross_entropy(second)
    )
    assert_close(total(torch_struct.StdSemiring, link.exp()), fast.partition.exp())
    assert_close(fast._struct().marginals(link, lengths), fast.marginals)
    assert_close(fast._struct(torch_struct.MaxSemiring).marginals(link, lengths), fast.argmax)
    drawn = fast._struct(torch_struct.SampledSemiring).marginals(link, lengths)
    assert fast.log_prob(drawn).isfinite().all()
    assert not link.requires_grad


def test_torch_struct_counts_alignments():
    count = len(truth.alignments(4, 5))
    assert ITGStruct(torch_struct.StdSemiring).sum(torch.ones(1, 4, 5)).item() == count
    assert ITGCRF(torch.zeros(1, 4, 5)).count.item() == count
