"""The engine of the grammars with labels.

A pair goes to the kernels, or to tensors of plain probabilities. If it leaves their range, it is
done again with an exponent for each number. No method states a footprint, since the size of a
pruned forest is known only once it is built.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from itg_torch.chart.core.engine import Engine
from itg_torch.chart.core.hypergraph import passes
from itg_torch.chart.core.method import ChartMethod, Job, Method, Result, Task
from itg_torch.chart.core.scores import NEVER, flatten_parts
from itg_torch.chart.core.semirings import Real, Tropical, Wide
from itg_torch.chart.core.shift_reduce import COLUMNS
from itg_torch.chart.labelled import beam, cpu, tensor
from itg_torch.chart.labelled.reference import log_partition, pair_bytes
from itg_torch.chart.labelled.scores import Problem, balance, ceiling

_WIDER = 4  # the factor by which a beam grows if it holds no derivation


def _least(dtype: torch.dtype) -> float:
    """Return the log of the least number beside which all that underflows is lost in rounding."""
    limits = torch.finfo(dtype)
    return math.log(limits.tiny / limits.eps) + 10


class Compiled(Method):
    """The kernels, which give sums without tangents, and the best derivation."""

    dtype = torch.float64

    def run(self, job: Job) -> Result:
        flat, least = flatten_parts(job.scores), _least(self.dtype)
        if job.task == Task.BEST:
            return cpu.best(flat, job.problem, least)
        return cpu.moments(flat, job.problem, ceiling(job.problem, self.dtype) + least, job.outside)


@dataclass
class OnTensors(ChartMethod):
    """The passes over a forest in one semiring, on any device."""

    semiring: Real

    def _chart(self, job: Job) -> tensor.Chart:
        direction = job.tangents and flatten_parts(job.tangents)
        return tensor.Chart(self.semiring, flatten_parts(job.scores), direction, job.problem)

    def sums(self, job: Job) -> Result:
        """Sum, and trust a pair unless underflow could show, magnified by two inside weights and an
        outside one.
        """
        chart = self._chart(job)
        log_z = self.semiring.log(chart.passes.total)
        results, largest, is_finite = [log_z], ceiling(job.problem, log_z.dtype), log_z.isfinite()
        if job.outside:
            marginals, found = chart.marginals()
            results.append(marginals)
            largest = torch.minimum(largest, found)
            is_finite &= marginals.sum(1).isfinite()
        if isinstance(self.semiring, Wide):
            return Result(results)
        return Result(results, is_finite & (log_z > largest + _least(log_z.dtype)))

    def chart(self, job: Job) -> tuple[passes.Traceback, None]:
        chart = self._chart(job).passes
        assert isinstance(chart, passes.Chart)
        return passes.Traceback(chart, job.problem.lengths, job.problem.decisions), None


@dataclass
class BeamChoice(Method):
    """Chooses a beam of one width, which is trusted where it holds a derivation."""

    width: int

    def run(self, job: Job) -> Result:
        kept = beam.choose(job.scores, job.problem, self.width)
        if self.width >= kept.shape[2]:
            return Result([kept.fill_(True)])
        log_z = ENGINE.log_partition(flatten_parts(job.scores), job.problem._replace(kept=kept))
        return Result([kept], log_z > NEVER)


def _whole_beam(flat: Tensor, k: int, problem: Problem) -> Tensor:
    return flat.new_ones(beam.shape(flat.shape[0], problem), dtype=torch.bool)


class LabelledEngine(Engine):
    reuses_methods = False  # the kernels scale each cell, so they have more range than `Real`
    balance = staticmethod(balance)
    reference = staticmethod(log_partition)
    reference_bytes = staticmethod(pair_bytes)

    def __init__(self) -> None:
        super().__init__("labelled_", Problem)
        takes = "Tensor flat, SymInt k"
        self.choose_beam = self.operators.define("choose_beam", takes, self._beam, _whole_beam)

    def path_shape(self, problem: Problem) -> tuple[int, ...]:
        return problem.decisions, COLUMNS

    def methods(self, job: Job) -> list[Method]:
        problem = job.problem
        if job.task == Task.BEAM:
            attempts = math.ceil(math.log(problem.m**2, _WIDER)) + 2
            return [BeamChoice(job.k * _WIDER**attempt) for attempt in range(attempts)]
        general = OnTensors(Tropical() if job.maximises else Wide())
        has_kernel = problem.backend == "cpu" and job.tangents is None and not problem.has_arcs
        if has_kernel and not job.keeps_chart:
            return [Compiled(), general]
        return [general] if job.maximises or job.keeps_chart else [OnTensors(Real()), general]

    def _beam(self, flat: Tensor, k: int, problem: Problem) -> Tensor:
        """Choose `Problem.kept`. It is widened for a pair in which it would hold no derivation."""
        if not len(flat) * problem.n * problem.m:
            return _whole_beam(flat, k, problem)
        return self.solve(Job(Task.BEAM, flat, problem, k=k))[0][0]


ENGINE = LabelledEngine()
