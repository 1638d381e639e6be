"""A* against the exhaustive chart, and its estimates against the chart's inside and outside."""

import itertools
from functools import partial

import numpy as np
import pytest
import torch
from conftest import DEVICE
from corpora import PAIRS, SAMPLE
from enumeration import NEVER, matrix, random_scores
from hypothesis import given
from hypothesis import strategies as st
from launches import on_fake_device
from scipy.optimize import linear_sum_assignment

from itg_torch import ITG, InputError, SearchBudgetError, astar, outside_estimates
from itg_torch.chart.core.semirings import Max
from itg_torch.chart.dense import reference
from itg_torch.search.arguments import pairs_of
from itg_torch.search.assignment import matching_duals
from itg_torch.search.astar import ExactSearch

HEURISTICS = ["uniform", "ibm1", "ibm1sym", "dual", "order"]


@st.composite
def problems(draw, shortest, longest):
    torch.manual_seed(draw(st.integers(0, 10**6)))
    n, m = (draw(st.integers(shortest, longest)) for _ in range(2))
    scores = random_scores(
        n, m, draw(st.sampled_from([0.1, 3, 2000])), draw(st.sampled_from([0, 0.25]))
    )
    shift, ties = draw(st.sampled_from([-5, 0, 5])), draw(st.booleans())
    return {
        name: (value + shift).round() if ties else value + shift for name, value in scores.items()
    }


@pytest.mark.parametrize("heuristic", HEURISTICS)
@given(problems(0, 9))
def test_finds_the_charts_best_score(heuristic, scores):
    best, dist = astar(**scores, heuristic=heuristic), ITG(**scores)
    assert best.exact
    assert best.score == pytest.approx(dist.max.item(), abs=1e-7)
    if best.score > NEVER:
        score = dist.log_prob(matrix(best.links, *dist.event_shape)) + dist.log_partition
        assert score.item() == pytest.approx(best.score, abs=1e-7)


def viterbi_inside(scores):
    dist = ITG(**scores)
    return reference.inside(Max(), dist._problem.split(dist._flat), dist._problem.lengths)[1][
        0, 0, ..., 0
    ]


@pytest.mark.parametrize("heuristic", HEURISTICS)
@given(problems(1, 4))
def test_estimates_are_admissible_and_consistent(heuristic, scores):
    (n, m), slack = scores["link"].shape, 1e-6
    h, inside = (
        outside_estimates(**scores, heuristic=heuristic).numpy(),
        viterbi_inside(scores).numpy(),
    )
    source, target, straight, inverted = (scores[k].numpy() for k in list(scores)[1:])
    cells = [
        (*a, *b)
        for a in itertools.combinations(range(n + 1), 2)
        for b in itertools.combinations(range(m + 1), 2)
    ]
    bonus = torch.zeros(len(cells), *h.shape, dtype=torch.float64)
    bonus[(range(len(cells)), *zip(*cells, strict=True))] = 1e6  # forces each cell in turn
    through = (
        ITG(**scores | {"link": scores["link"].expand(len(cells), n, m)}, cells=bonus).max - 1e6
    )
    for (s, t, u, v), best in zip(cells, through.tolist(), strict=True):
        estimate = h[s, t, u, v] + slack
        assert best < -5e5 or estimate + inside[s, t, u, v] >= best
        assert (t, v) != (n, m) or estimate >= source[:s].sum() + target[:u].sum()
        assert t == n or estimate >= source[t] + h[s, t + 1, u, v]
        assert v == m or estimate >= target[v] + h[s, t, u, v + 1]
        for k, w in itertools.product(range(s + 1, t), range(u + 1, v)):
            for rule, one, other in (
                (straight, (s, k, u, w), (k, t, w, v)),
                (inverted, (s, k, w, v), (k, t, u, w)),
            ):
                assert h[one] + slack >= inside[other] + rule + h[s, t, u, v]
                assert h[other] + slack >= inside[one] + rule + h[s, t, u, v]


@pytest.mark.parametrize("heuristic", HEURISTICS)
def test_pops_the_cells_that_the_tensor_estimate_admits(heuristic):
    scores = {name: value - 4 for name, value in random_scores(7, 8, 2).items()}
    best = astar(**scores, heuristic=heuristic)
    priority = outside_estimates(**scores, heuristic=heuristic) + viterbi_inside(scores)
    assert (
        (priority > best.score + 1e-8).sum() <= best.popped <= (priority > best.score - 1e-8).sum()
    )


@pytest.mark.parametrize("heuristic", ["dual", "order"])
def test_estimates_ignore_padding(heuristic):
    link = torch.randn(2, 4, 5)
    padded = outside_estimates(
        link, heuristic=heuristic, source_lengths=[4, 2], target_lengths=[5, 3]
    )
    torch.testing.assert_close(
        padded[1, :3, :3, :4, :4], outside_estimates(link[1, :2, :3], heuristic=heuristic)
    )


@pytest.mark.parametrize("heuristic", HEURISTICS)
def test_a_padded_batch_gives_each_pairs_own_result(heuristic):
    torch.set_num_threads(2)
    scores = random_scores(7, 8, 2, forbidden=0.1, batch=(2, 3))
    rows, columns = torch.tensor([[7, 0, 6], [3, 7, 1]]), torch.tensor([8, 7, 2])
    lengths = {"source_lengths": rows, "target_lengths": columns}
    scores["link"][1, 0, 3:] = scores["target_null"][:, 2, 2:] = torch.nan
    found = astar(**scores, **lengths, heuristic=heuristic)
    dist = ITG(**scores, **lengths)
    assert [best.score for best in found] == pytest.approx(dist.max.flatten().tolist())
    assert [best.links for best in found] == [tree.links for tree in dist.trees]
    link, source_null, target_null, *rules = (x[1, 0] for x in scores.values())
    assert found[3] == astar(link[:3], source_null[:3], target_null, *rules, heuristic)
    assert astar(torch.zeros(0, 2, 3), heuristic=heuristic) == []


@pytest.mark.parametrize("heuristic", ["dual", "order"])
def test_estimates_on_a_device_guide_the_same_search(heuristic):
    search = ExactSearch(heuristic, 10**5, False)

    def solved(batch, device):
        link = np.random.default_rng(0).normal(size=(batch, 10, 10))
        pairs = pairs_of(link, (0, -0.3), (0, -1), ([10, 8] * (batch // 2), [9, 10] * (batch // 2)))
        return [(x.score, x.popped) for _, x in search.solve(pairs, device, 1)]

    assert solved(4, DEVICE) == solved(4, None)
    few, many = (on_fake_device(partial(solved, batch)) for batch in (2, 16))
    assert (few, few.waits) == (many, 2)


@given(st.integers(1, 9), st.integers(1, 9))
def test_duals_are_feasible_and_reach_the_best_matching(n, m):
    gain = np.random.default_rng(10 * n + m).normal(size=(n, m))
    a, b = matching_duals(gain)
    assert min(a.min(), b.min(), (a[:, None] + b - gain).min()) > -1e-12
    useful = np.maximum(gain, 0)
    assert a.sum() + b.sum() == pytest.approx(
        useful[linear_sum_assignment(useful, maximize=True)].sum()
    )


def test_the_budget():
    link = torch.randn(14, 14)
    with pytest.raises(SearchBudgetError, match="more than 50 items"):
        astar(link, max_items=50)
    with pytest.raises(SearchBudgetError, match="for pair 1, of 14 x 14"):
        astar(link.expand(2, 14, 14), source_lengths=[1, 14], max_items=500)
    rough = astar(link, max_items=50, allow_inexact=True)
    assert not rough.exact
    assert 0 < rough.score <= astar(link).score


@pytest.mark.parametrize(
    "options",
    [
        {"link": torch.zeros(3)},
        {"source_null": [0.0]},
        {"heuristic": "x"},
        {"source_lengths": 3},
        {"inverted": [0.0, 0.0]},
        {"straight": float("nan")},
    ],
)
def test_bad_arguments(options):
    with pytest.raises(InputError, match=next(iter(options))):
        astar(**{"link": torch.zeros(2, 2)} | options)


@pytest.mark.parametrize("config", ["default", "sitg"])
def test_the_aligner_can_search_exactly(itg, config):
    command = f"align -i {SAMPLE} -q --config {config}"
    assert itg(f"{command} --search astar") == itg(command)
    assert (
        "line 1: A* needs more than 2 items" in itg(f"{command} --search astar --max-items 2").err
    )
    lenient = itg(f"{command} --search astar --max-items 2 --allow-inexact --format jsonl")
    assert lenient.out.count('"exact": false') == lenient.err.count("warning") == len(PAIRS)
