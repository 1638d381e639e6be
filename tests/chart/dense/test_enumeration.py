"""Every back end against enumeration, and the fast ones against each other on longer pairs."""

import enumeration as truth
import pytest
import torch
from enumeration import NEVER, random_scores
from torch.testing import assert_close

from itg_torch import ITG
from itg_torch.chart.beam import cpu as kept_cpu
from itg_torch.chart.core.method import Job, Task

LENGTHS = [(4, 5), (0, 0), (0, 3), (2, 0), (1, 1), (1, 5), (4, 1), (3, 4), (4, 4), (4, 5), (4, 3)]


def close(actual, wanted):
    assert_close(actual, wanted, atol=1e-8, rtol=1e-12)


def padded(scores, lengths, **options):
    source, target = torch.tensor(lengths).T
    return ITG(**scores, source_lengths=source, target_lengths=target, **options)


def check_against_enumeration(dist, scores):
    outputs = {
        "link": dist.marginals,
        "source_null": dist.source_null_marginals,
        "target_null": dist.target_null_marginals,
        "straight": dist.rule_marginals[:, 0],
        "inverted": dist.rule_marginals[:, 1],
        "cells": dist.cell_marginals,
    }
    for pair, (n, m) in enumerate(LENGTHS):
        pair_scores = truth.crop(scores, pair, n, m)
        every = truth.scores_of(**pair_scores)
        close(dist.log_partition[pair], every.logsumexp(0))
        close(dist.max[pair], every.max())
        best = truth.alignments(n, m)[every.argmax()]
        close(dist.argmax[pair], truth.matrix(best, 4, 5))
        nodes = [(rule, *source, *target) for rule, source, target in dist.trees[pair].nodes]
        assert nodes == truth.nodes(best, n, m)
        for name, marginals in truth.crop(outputs, pair, n, m).items():
            close(marginals, truth.expected(name, **pair_scores))
            close(outputs[name][pair].sum(), marginals.sum())  # nothing lies in the padding


@pytest.mark.parametrize("cells", [False, True])
@pytest.mark.parametrize("forbidden", [0.0, 0.3])
@pytest.mark.parametrize("deviation", [0.01, 1, 60, 3000])
def test_agrees_with_enumeration(backend, deviation, forbidden, cells):
    scores = random_scores(4, 5, deviation, forbidden, cells, batch=(len(LENGTHS),))
    check_against_enumeration(padded(scores, LENGTHS, backend=backend), scores)


@pytest.mark.parametrize("sparse", [0.7, 1.1])
@pytest.mark.parametrize("deviation", [1, 3000])
def test_pruned_kernel_agrees_with_enumeration(monkeypatch, deviation, sparse):
    monkeypatch.setattr(kept_cpu, "_SPARSE", sparse)  # some of the pairs, or all
    scores = random_scores(4, 5, deviation, 0.3, cells=True, batch=(len(LENGTHS),))
    check_against_enumeration(padded(scores, LENGTHS, backend="cpu"), scores)


@pytest.mark.parametrize(("n", "count"), [(1, 1), (3, 6), (4, 22), (7, 1806), (10, 206098)])
def test_counts_each_permutation_once(n, count, backend):
    dist = ITG(torch.zeros(n, n, dtype=torch.float64), NEVER, NEVER, backend=backend)
    assert dist.log_partition.exp().item() == pytest.approx(count, rel=1e-10)


@pytest.mark.parametrize("deviation", [1, 1000])
@pytest.mark.parametrize("m", range(7, 27))
def test_kernel_tiles_match_tensor_products_at_every_width(m, deviation):
    scores = random_scores(5, m, deviation, forbidden=0.05, cells=m % 3 == 0)
    direction = torch.randn(5, m, dtype=torch.float64)
    link = scores["link"].requires_grad_()
    fast, reference = (ITG(**scores, backend=name) for name in ("cpu", "tensor"))
    for name in ("log_partition", "marginals", "rule_marginals", "argmax", "max"):
        close(getattr(fast, name), getattr(reference, name))
    close(*(torch.autograd.grad(d.marginals, link, direction)[0] for d in (fast, reference)))


def test_a_band_of_cells_goes_to_the_pruned_kernel_and_matches_the_dense_chart():
    scores, position = random_scores(22, 22), torch.arange(23)
    near = (position[:, None] - position).abs() <= 1 - (position[:, None] % 3 == 0).int()
    mask = near[:, None, :, None] & near[None, :, None, :]
    pruned, dense = (ITG(**scores, cells=mask, backend=name) for name in ("cpu", "tensor"))
    assert (
        kept_cpu.SparseMask()
        .accepts(Job(Task.TOTAL, pruned._problem.scores(pruned._flat), pruned._problem))
        .all()
    )
    for name in ("log_partition", "marginals", "cell_marginals", "argmax"):
        close(getattr(pruned, name), getattr(dense, name))


def test_an_impossible_pair_leaves_its_batch_alone(backend):
    link = torch.randn(2, 3, 3, dtype=torch.float64)
    link[0, 1] = NEVER
    dist = ITG(link.requires_grad_(), NEVER, NEVER, backend=backend)
    alone = ITG(link[1], NEVER, NEVER, backend=backend)
    assert dist.log_partition[0] == dist.max[0] == NEVER
    assert not dist.marginals[0].any()
    assert not dist.argmax[0].any()
    assert not dist.sample((3,))[:, 0].any()
    close(dist.marginals[1], alone.marginals)
    (gradient,) = torch.autograd.grad(dist.log_partition.sum() + dist.entropy().sum(), link)
    assert not gradient[0].any()
    assert gradient.isfinite().all()


def test_padding_may_hold_anything(backend):
    scores = random_scores(4, 4, cells=True)
    alone = ITG(**truth.crop({k: v[None] for k, v in scores.items()}, 0, 2, 3), backend=backend)
    for name in ("link", "source_null"):
        scores[name][2:] = torch.nan
    scores["cells"][:, 3:] = scores["link"][:, 3] = torch.inf
    dist = ITG(**scores, source_lengths=2, target_lengths=3, backend=backend)
    close(dist.marginals[:2, :3], alone.marginals)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0), (2, 0, 0), (0, 3, 3), (2, 3, 1, 2)])
def test_shapes_follow_the_batch(shape, backend):
    dist = ITG(torch.zeros(shape), -1.0, backend=backend)
    assert dist.marginals.shape == dist.argmax.shape == shape
    assert dist.log_partition.shape == dist.max.shape == dist.entropy().shape == shape[:-2]
    assert dist.log_prob(dist.sample((2,))).shape == (2, *shape[:-2])
    if 0 in shape[-2:]:
        assert (dist.log_partition == -shape[-2]).all()


def test_batch_and_threads_do_not_change_a_bit():
    link = 3 * torch.randn(6, 11, 12)
    lengths = [(11, 12), (3, 9), (10, 2), (7, 7), (11, 1), (9, 12)]
    torch.set_num_threads(2)
    together = padded({"link": link}, lengths)
    marginals, log_partition = together.marginals, together.log_partition
    torch.set_num_threads(1)
    for pair, (n, m) in enumerate(lengths):
        alone = ITG(link[pair, :n, :m])
        assert torch.equal(alone.marginals, marginals[pair, :n, :m])
        assert alone.log_partition == log_partition[pair]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source_null": torch.zeros(4)}, "source_null has shape"),
        ({"target_lengths": [4, 1]}, "between 0 and 3"),
        ({"source_lengths": [-1, 1]}, "between 0 and 2"),
        ({"source_lengths": torch.ones(2)}, "whole numbers"),
        ({"target_null": float("nan")}, "target_null holds NaN"),
        ({"backend": "gpu"}, "must be one of"),
        ({"cells": torch.zeros(2, 2, 3, 3)}, "cells has shape"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ITG(torch.zeros(2, 2, 3), **options)
