"""A new grammar needs nothing outside its own code. This one links the words in order."""

import math
from itertools import combinations
from typing import NamedTuple

import torch
from enumeration import matrix
from torch import Tensor
from torch.testing import assert_close

from itg_torch.chart.core.arguments import Arguments, Options
from itg_torch.chart.core.distribution import ChartDistribution
from itg_torch.chart.core.engine import Engine
from itg_torch.chart.core.method import Method, Result, Task


class Scores(NamedTuple):
    link: Tensor


class Problem(NamedTuple):
    lengths: Tensor
    n: int
    m: int
    backend: str
    max_memory: int

    remedy = "Split the pair."
    word_features = property(lambda self: self.n * self.m)

    def split(self, flat):
        return Scores(flat.unflatten(1, (self.n, self.m)))

    def unpadded(self, flat):
        return torch.ones_like(flat, dtype=torch.bool)


def log_partition(flat, problem):
    """Each link follows an earlier one on both sides, or is the first."""
    link = problem.split(flat).link
    before = [flat.new_zeros(len(flat), problem.m + 1)]
    for i in range(problem.n):
        ending_here = (before[-1][:, :-1] + link[:, i]).logcumsumexp(1)
        before.append(torch.cat([before[-1][:, :1], before[-1][:, 1:].logaddexp(ending_here)], 1))
    return before[-1][:, -1]


class ByDifferences(Method):
    def run(self, job):
        flat = job.scores.link.flatten(1)
        if job.task == Task.TOTAL:
            return Result([log_partition(flat, job.problem)])
        return Result([log_partition(flat, job.problem), self.gradient(flat, job)])

    def gradient(self, flat, job):
        """By central differences, since autograd is off inside an operator."""
        steps = 1e-4 * torch.eye(flat.shape[1], dtype=flat.dtype)

        def marginals(x):
            sides = [[log_partition(x + s * step, job.problem) for step in steps] for s in (1, -1)]
            return (torch.stack(sides[0], 1) - torch.stack(sides[1], 1)) / 2e-4

        if job.tangents is None:
            return marginals(flat)
        step = 1e-3 * job.tangents.link.flatten(1)
        return (marginals(flat + step) - marginals(flat - step)) / 2e-3


class MonotoneEngine(Engine):
    reference = staticmethod(log_partition)

    def methods(self, job):
        return [ByDifferences()]

    def reference_bytes(self, flat, problem, with_graph):
        return 0


class Monotone(ChartDistribution):
    _engine = MonotoneEngine("test_monotone_", Problem)
    _score = _padded_links = _log_weight = _within_gold = _score_spread = None  # it has no paths

    def __init__(self, link):
        given = Arguments("link", link, ["n", "m"], Options())
        n, m = link.shape[-2:]
        problem = Problem(given.lengths(None, None, n, m), n, m, given.backend, given.max_memory)
        super().__init__(given, Scores(given.scores("link", link, n, m)), problem, (n, m))

    def _by_argument(self, flat):
        return self._problem.split(flat)._asdict()

    @property
    def marginals(self):
        return self._shaped(self._marginals().link, *self.event_shape)


def test_a_new_grammar_gets_batches_derivatives_and_entropy_from_the_core():
    link = torch.randn(2, 1, 3, 4, dtype=torch.float64, requires_grad=True)
    every = torch.stack(
        [
            matrix(zip(rows, columns, strict=True), 3, 4)
            for size in range(4)
            for rows in combinations(range(3), size)
            for columns in combinations(range(4), size)
        ]
    )
    log_p = torch.einsum("...ij,aij->...a", link, every).log_softmax(-1)
    wanted = torch.einsum("...a,aij->...ij", log_p.exp(), every)
    dist, close = Monotone(link), {"atol": 1e-4, "rtol": 0}
    assert_close(dist.marginals, wanted, **close)
    assert_close(torch.func.vmap(lambda x: Monotone(x).marginals)(link), wanted, **close)
    assert_close(dist.entropy(), -(log_p.exp() * log_p).sum(-1), **close)
    assert_close(dist.log_count.exp().round(), torch.full((2, 1), math.comb(7, 3)).double())
    gradients = (torch.autograd.grad(x.square().sum(), link) for x in (dist.marginals, wanted))
    assert_close(*gradients, **close)
