"""Every result against enumeration, for every combination of chart, phrases, cells and dtype."""

import os
from functools import partial
from importlib.util import find_spec
from itertools import cycle, product

import enumeration as truth
import pytest
import torch
from conftest import DEVICE
from enumeration import NEVER, Listed, random_scores
from torch.testing import assert_close

from itg_torch import ITG
from itg_torch.chart.core.canonical.keys import NO_CELL, among_all_cells
from itg_torch.nn import ITGLoss

LENGTHS = [(4, 5), (0, 0), (0, 3), (2, 0), (1, 5), (4, 1), (3, 4), (4, 4)]
N, M = 4, 5
CHARTS = [{}, {"window": 1}, {"window": 2}, {"window": 3}, {"beam": 1}, {"beam": 3}]
DTYPES = [torch.float64, torch.float32]
BACKENDS = ["cpu", "tensor", "reference", *["triton"] * bool(find_spec("triton"))]


def combinations():
    """All four arguments are crossed on the compiled back end. The rest take turns beside them.

    With ITG_EVERY_COMBINATION=1 all are crossed, which takes some twenty minutes.
    """
    engines = list(product(BACKENDS, DTYPES))
    turns = cycle([engine for engine in engines if engine[0] != "triton"][::-1])
    for chart, longest, cells in product(CHARTS, [None, (3, 2)], [None, "scores", "mask"]):
        window = chart.get("window", N)
        longest = longest and (min(longest[0], window), min(longest[1], window))
        if os.environ.get("ITG_EVERY_COMBINATION"):
            chosen = engines
        elif chart in ({"window": 1}, {"beam": 1}):
            chosen = [] if cells else engines[:2]
        else:
            chosen = [next(turns)] if cells else engines[:4]
        for engine in chosen:
            yield pytest.param(
                ((chart, longest, cells), engine), id=f"{chart}-{longest}-{cells}-{engine}"
            )


class Case:
    """A padded batch, its distribution, and each pair's enumeration."""

    def __init__(self, arguments, engine, deviation=1.0, forbidden=0.0, lengths=LENGTHS):
        self.chart, longest, cells = arguments
        backend, dtype = engine
        self.lengths = lengths
        batch = (len(lengths),)
        scores = random_scores(N, M, deviation, forbidden, cells == "scores", batch)
        if longest:
            phrases = deviation * torch.randn(*batch, N, M, *longest, dtype=torch.float64)
            scores["phrases"] = phrases.masked_fill(torch.rand(phrases.shape) < forbidden, NEVER)
        self.scores = {name: x.to(dtype).double() for name, x in scores.items()}
        self.mask = (
            torch.rand(*batch, N + 1, N + 1, M + 1, M + 1) < 0.8 if cells == "mask" else None
        )
        self.options = {"backend": backend, "dtype": dtype}
        self.device = "cpu" if backend == "cpu" else DEVICE
        self.tolerance = 1e-8 if dtype == torch.float64 else 2e-5 * max(deviation, 5)
        self.close = partial(
            assert_close, atol=self.tolerance, rtol=1e-12, check_device=False, check_dtype=False
        )

    def distribution(self, scores=None, **chart):
        source, target = torch.tensor(self.lengths).T
        given = (scores or self.scores) | ({} if self.mask is None else {"cells": self.mask})
        given = {name: value.to(self.device) for name, value in given.items()}
        lengths = {"source_lengths": source, "target_lengths": target}
        return ITG(**given, **lengths, **(self.chart | chart), **self.options)

    def listed(self, dist, scores=None):
        kept = dist._problem.kept
        cells = torch.ones(len(self.lengths), N + 1, N + 1, M + 1, M + 1, dtype=torch.bool)
        if kept is not None:
            cells &= among_all_cells(kept != NO_CELL, kept, M).cpu()
        if self.mask is not None:
            cells &= self.mask
        for pair, (n, m) in enumerate(self.lengths):
            own = truth.crop(scores or self.scores, pair, n, m)
            allowed = truth.crop({"cells": cells}, pair, n, m)["cells"]
            yield pair, n, m, Listed(dist._problem.window, allowed, **own)


def padded(links):
    return torch.nn.functional.pad(links, (0, M - links.shape[-1], 0, N - links.shape[-2]))


@pytest.fixture(params=list(combinations()))
def make(request):
    return partial(Case, *request.param)


@pytest.mark.parametrize(("deviation", "forbidden"), [(1, 0.0), (1000, 0.15)])
def test_every_result(make, deviation, forbidden):
    case = make(deviation, forbidden)
    dist, close = case.distribution(), case.close
    marginals = {
        "link": dist.marginals,
        "phrases": dist.phrase_marginals,
        "source_null": dist.source_null_marginals,
        "target_null": dist.target_null_marginals,
        "straight": dist.rule_marginals[:, 0],
        "inverted": dist.rule_marginals[:, 1],
        "cells": dist.cell_marginals,
    }
    log_partition = case.distribution().log_partition  # from the inside pass alone
    entropy, count, best, top = dist.entropy(), dist.log_count, dist.max, dist.kmax(4)
    trees, links = dist.trees, dist.topk(4)
    for pair, n, m, listed in case.listed(dist):
        close(log_partition[pair], listed.log_partition)
        close(dist.log_partition[pair], listed.log_partition)
        close(entropy[pair], listed.cross_entropy(listed), atol=4 * case.tolerance)
        close(count[pair], listed.possible.sum().double().log())
        for name, found in truth.crop(marginals, pair, n, m).items():
            close(found, listed.expected(name), atol=min(case.tolerance, 1e-3))
            close(marginals[name][pair].sum(), found.sum())  # nothing lies in the padding
        scores, order = torch.cat([listed.scores, torch.full((3,), NEVER)]).topk(4)
        close(best[pair], scores[0])
        close(top[:, pair], scores)
        for rank in range(4):
            wanted = listed.links[order[rank]] if scores[rank] > NEVER else torch.zeros(n, m)
            close(links[rank, pair], padded(wanted))
        close(dist.argmax[pair], links[0, pair])
        assert sorted(trees[pair].links) == list(map(tuple, links[0, pair].nonzero().tolist()))


def test_log_prob_and_samples(make):
    case = make(forbidden=0.05, lengths=[(4, 5), (3, 4)])
    dist = case.distribution()
    samples = dist.sample((1500,)).cpu()
    for pair, _, _, listed in case.listed(dist):
        links = padded(listed.links)
        case.close(dist.log_prob(links[:, None].to(case.device))[:, pair], listed.log_probs)
        digits = 2.0 ** torch.arange(N * M, dtype=torch.float64)
        drawn = (links.flatten(1) @ digits)[:, None] == samples[:, pair].flatten(1) @ digits
        shares, wanted = drawn.double().mean(1), listed.log_probs.exp()
        assert shares[listed.possible].sum() == pytest.approx(float(listed.possible.any()))
        assert ((shares - wanted).abs() <= 5 * (wanted / 1500).sqrt() + 0.002).all()


@pytest.mark.parametrize("deviation", [1, 300])
def test_gradient_of_the_marginals(make, deviation):
    case = make(deviation, forbidden=0.05)
    case.scores["link"][:, :2, :2] = 3 * deviation + torch.randn(len(LENGTHS), 2, 2).half()
    leaves = [value.requires_grad_() for value in case.scores.values()]
    dist = case.distribution()
    weights = torch.randn(len(LENGTHS), N, M, dtype=torch.float64)
    found = (dist.marginals.cpu() * weights).sum() + dist.rule_marginals[:, 1].sum().cpu()
    wanted = sum(
        (listed.expected("link") * weights[pair, :n, :m]).sum() + listed.expected("inverted")
        for pair, n, m, listed in case.listed(dist)
        if listed.possible.any()
    )
    gradients = (torch.autograd.grad(x, leaves) for x in (found, wanted))
    case.close(*gradients, atol=min(case.tolerance, 2e-3))


def test_kl(make):
    case = make()
    scores = {name: x + torch.randn_like(x) for name, x in case.scores.items()}
    dists = [
        case.distribution(),
        case.distribution(scores),
        case.distribution(scores, window=None, beam=None),
    ]
    listed = [list(case.listed(d, s)) for d, s in zip(dists, (None, scores, scores), strict=True)]
    for a, b in ((0, 1), (0, 2), (2, 0)):
        pairs = zip(listed[a], listed[b], strict=True)
        wanted = [p.cross_entropy(q) - p.cross_entropy(p) for (*_, p), (*_, q) in pairs]
        case.close(dists[a].kl(dists[b]), torch.stack(wanted))


def test_loss(make):
    case = make(deviation=2.0)
    link = case.scores["link"].requires_grad_()
    sure = torch.rand(link.shape) < 0.3
    allowed = sure | (torch.rand(link.shape) < 0.2)
    dist = case.distribution()
    loss = ITGLoss("none")(dist, sure.to(case.device), allowed.to(case.device))
    assert ((loss >= 0) & (loss < torch.inf)).all()
    if "beam" in case.chart:  # the beam has been widened
        return
    wanted = torch.stack(
        [
            listed.loss(sure[pair, :n, :m], allowed[pair, :n, :m])
            for pair, n, m, listed in case.listed(dist)
        ]
    )
    case.close(loss, wanted, atol=10 * case.tolerance)
    case.close(*(torch.autograd.grad(x.sum(), link) for x in (loss, wanted)))
