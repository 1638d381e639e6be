"""Short pairs in the SIMD lanes, against the same pairs alone and against the tensor back end."""

import pytest
import torch
from enumeration import NEVER, random_scores
from torch.testing import assert_close

from itg_torch import ITG
from itg_torch.chart.dense import inside_outside, plain


def results(scores, direction, **options):
    scores = {name: table.detach().requires_grad_() for name, table in scores.items()}
    dist = ITG(**scores, **options)
    nulls = dist.source_null_marginals, dist.target_null_marginals
    loss = (dist.marginals * direction).sum() + dist.rule_marginals.square().sum()
    gradients = torch.autograd.grad(loss + nulls[1].square().sum(), list(scores.values()))
    with torch.no_grad():
        total = ITG(**scores, **options).log_partition
    return [dist.marginals, *nulls, dist.rule_marginals, total, *gradients]


@pytest.fixture
def layouts(monkeypatch):
    """The names of the tags with which the kernel is called."""
    kernel, seen = inside_outside.sum_alignments, set()

    def noted(tag, *arguments):
        seen.add(type(tag).__name__)
        kernel(tag, *arguments)

    monkeypatch.setattr(inside_outside, "sum_alignments", noted)
    return seen


@pytest.mark.parametrize("deviation", [1, 60])
def test_the_layout_changes_no_bit(monkeypatch, layouts, deviation):
    torch.set_num_threads(1)
    scores = random_scores(10, 18, deviation, batch=(21,))
    scores["link"][torch.rand(21, 10, 18) < 0.1] = NEVER
    scores["link"][3, 2] = scores["source_null"][3, 2] = NEVER  # which leaves no alignment
    direction = torch.randn(21, 10, 18, dtype=torch.float64)
    lengths = {
        "source_lengths": [10, 0, 4, 9, 1, *torch.randint(1, 11, (16,)).tolist()],
        "target_lengths": [18, 5, 0, 17, 1, *torch.randint(1, 19, (16,)).tolist()],
    }
    monkeypatch.setattr(plain, "SHORT", 0)
    alone = results(scores, direction, **lengths)
    assert "RealByPair" not in layouts
    monkeypatch.setattr(plain, "SHORT", 20)
    monkeypatch.setattr(plain, "GROUP_COST", 0)
    together = results(scores, direction, **lengths)
    assert {"RealByPair", "DualRealByPair"} <= layouts
    assert_close(together, alone, atol=0, rtol=0)
    assert together[4][3] == NEVER
    assert_close(
        together, results(scores, direction, **lengths, backend="tensor"), atol=1e-8, rtol=1e-9
    )


@pytest.mark.parametrize(
    ("batch", "words", "max_memory", "wanted"),
    [
        (16, 10, None, {"RealByPair"}),
        (17, 10, None, {"RealByPair", "Real"}),
        (3, 10, None, {"Real"}),
        (8, 21, None, {"Real"}),
        (16, 10, 600_000, {"Real"}),
    ],
)
def test_lanes_are_used_where_they_pay_and_fit(layouts, batch, words, max_memory, wanted):
    torch.set_num_threads(1)
    link = torch.randn(batch, words, words)
    marginals = ITG(link, max_memory=max_memory).marginals
    assert layouts == wanted
    assert torch.equal(marginals[1], ITG(link[1]).marginals)
