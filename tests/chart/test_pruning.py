"""Tic-tac-toe pruning and the guided chart."""

import itertools
import math

import enumeration as truth
import numpy as np
import pytest
import torch
from conftest import DEVICE
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from itg_torch import ITG, Tree
from itg_torch.chart.core.pruning.tic_tac_toe import tic_tac_toe
from itg_torch.chart.forest import chain, guided_kernel
from itg_torch.chart.forest.guided import parse_guided


def test_tic_tac_toe_matches_its_definition():
    odds = torch.randn(4, 5, dtype=torch.float64).mul(3).exp()
    mask = tic_tac_toe(torch.nn.functional.pad(odds, (0, 2, 0, 1))[None], torch.tensor([5]), 0.01)[
        0
    ]
    for s, t in itertools.combinations(range(5), 2):
        inside = odds[s:t].sum(0)
        outside = odds.sum(0) - inside
        merit = {
            (u, v): math.prod(1 + (inside[j] if u <= j < v else outside[j]) for j in range(5))
            for u, v in itertools.combinations(range(6), 2)
        }
        kept = {span for span, value in merit.items() if value >= 0.01 * max(merit.values())}
        assert set(map(tuple, mask[s, t].nonzero().tolist())) == kept


def parse(posterior, score, search):
    size, shapes = posterior.size, np.array([[0, *posterior.shape]])
    out = guided_kernel.Parses(
        np.zeros(size, np.float32), np.zeros(size, np.uint8), np.zeros(1), np.zeros(2)
    )
    flat = (x.astype(np.float32).ravel() for x in (posterior, score))
    guided_kernel.parse_pairs(np.arange(1), shapes, *flat, search, True, np.zeros(1, bool), out)
    return out


def test_guided_chart_without_cell_pruning_is_the_chart_of_its_candidates():
    posterior, score = np.random.default_rng(0).random((2, 7, 8)).astype(np.float32) ** 3
    posterior[2] = posterior[:, 5] = 0
    out = parse(posterior, score, guided_kernel.Search(0.2, 100.0, 1000, 0.5, -0.5))
    dist = ITG(
        torch.tensor(np.where(posterior > 0.2, score, truth.NEVER)), straight=0.5, inverted=-0.5
    )
    assert_allclose(out.marginals, dist.marginals.flatten(), atol=1e-6)
    assert_allclose(out.marks, guided_kernel.IN_TREE * dist.argmax.flatten())
    assert_allclose(out.log_totals[0], dist.log_partition, rtol=1e-6)


@given(st.permutations(range(25)), st.sampled_from([1, 300]))
def test_guided_chart_finds_a_tree_for_any_order_and_budget(order, budget):
    posterior = np.full((25, 25), 0.03)
    posterior[range(25), order] = 0.9
    out = parse(posterior, 8 * (posterior - 0.4), guided_kernel.Search(0.02, 1.2, budget, 0.0, 0.0))
    links = [divmod(cell, 25) for cell in np.flatnonzero(out.marks).tolist()]
    assert Tree.from_links(links, 25, 25).links == links
    assert sum(order[i] == j for i, j in links) >= 5  # any order has a monotone part this long


@pytest.mark.parametrize("rules", [(-1.0, -0.5), (0.5, -2.0), (0.0, 0.0)])
@pytest.mark.parametrize("strips", [0.4, 1.2, 100.0])
@pytest.mark.parametrize("has_ties", [False, True])
def test_a_proved_chain_is_the_charts_best_tree(rules, strips, has_ties):
    rng = np.random.default_rng(0)
    search = guided_kernel.Search(0.1, strips, 300, *rules)
    proved = 0
    for n, m in rng.integers(1, 12, (400, 2)):
        posterior = rng.random((n, m), np.float32) * (rng.random((n, m)) < 1.5 / max(n, m))
        posterior = (posterior * 4).round() / 4 if has_ties else posterior
        score = 8 * (posterior - np.float32(0.3))
        pair = np.array([[0, n, m]]), posterior.ravel(), score.ravel(), search
        has_tree = np.zeros(1, bool)
        chain.mark_proved(np.arange(1), *pair, np.zeros(n * m, np.uint8), has_tree)
        proved += has_tree[0]
        wanted = parse(posterior, score, search).marks.tolist()
        for wants_marginals in (False, True):
            assert parse_guided(*pair, None, None, wants_marginals).marks.tolist() == wanted
    assert 150 < proved < 400


@pytest.mark.parametrize("cells_per_word", [1, 300])
def test_guided_chart_on_tensors_is_the_compiled_one(cells_per_word):
    """With a budget of 1, most pairs are parsed again under stricter pruning."""
    rng = np.random.default_rng(0)
    lengths = np.array([(1, 1), (1, 4), (5, 2), (3, 3), (9, 8), (8, 10), (10, 9), (70, 64)])
    matrices = [0.3 * rng.random(shape) ** (2 * max(shape)) for shape in lengths]
    for matrix in matrices:
        linked = np.arange(min(matrix.shape))
        matrix[linked, np.argsort(linked + 4 * rng.random(len(linked)))] += rng.random(len(linked))
    matrices[3][:] = 0  # no candidates
    posterior = np.concatenate([matrix.ravel() for matrix in matrices])
    shapes = np.column_stack([lengths.prod(1).cumsum() - lengths.prod(1), lengths])
    search = guided_kernel.Search(0.02, 1.2, cells_per_word, 0.3, -0.5)
    compiled, tensors = (
        parse_guided(shapes, posterior, 8 * (posterior - 0.2), search, device=device)
        for device in (None, DEVICE)
    )
    assert np.count_nonzero(compiled.marks) > 40
    for found, wanted in zip(tensors, compiled, strict=True):
        assert_allclose(found, wanted, atol=1e-6)
