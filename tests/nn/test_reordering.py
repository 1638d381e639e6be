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
