"""The engine of the reordering distribution."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart.core import host
from itg_torch.chart.core.engine import Engine
from itg_torch.chart.core.fused import trial
from itg_torch.chart.core.memory import Footprint
from itg_torch.chart.core.method import Job, Method, Result
from itg_torch.chart.core.scores import flatten_parts
from itg_torch.chart.core.threads import over_pairs, work_arrays
from itg_torch.chart.core.vector_semirings import LANES, Real
from itg_torch.chart.permutations import kernel
from itg_torch.chart.permutations.reference import log_partition, sequence_bytes
from itg_torch.chart.permutations.scores import Problem
from itg_torch.chart.permutations.tensor import OnTensors


class Compiled(Method):
    """The kernel, which gives sums, and their tangents along places alone or nodes alone."""

    dtype = torch.float64

    def _shapes(self, job: Job) -> list[tuple[int, ...]]:
        """Return the shapes of the tables of a `kernel.Space`."""
        n = job.problem.n
        has_places, has_direction = job.problem.has_places, job.tangents is not None
        spans, row = (n + 1, n + 1), -(-(max(n * has_places, 1) + 2 * LANES - 1) // LANES) * LANES
        return [
            (*spans, 3, 2),
            (n,),
            (*spans, 2),
            (*spans, 2, n),
            (*spans, 2, n * has_direction),
            (*spans, 3),
            (*spans, 3, row * (has_places or has_direction)),
            (*spans, 3, row * has_direction),
        ]

    def footprint(self, job: Job) -> Footprint:
        return Footprint(
            8 * sum(map(math.prod, self._shapes(job))), 32 * job.scores.nodes[0].numel()
        )

    def run(self, job: Job) -> Result:
        problem, nodes = job.problem, job.scores.nodes.contiguous()
        batch, n = len(nodes) * job.outside, problem.n
        direction = nodes[:0]
        if job.tangents is not None:
            places, direction = job.tangents
            direction = direction if places is None else places[:, None, None]
        totals = nodes.new_empty(len(nodes))
        of_places = nodes.new_zeros(batch * problem.has_places, n, n)
        of_nodes = nodes.new_zeros(batch, *nodes.shape[1:])
        given = nodes.numpy(), direction.contiguous().numpy(), problem.window
        results = (x.numpy() for x in (totals, of_places, of_nodes))
        call = partial(kernel.sum_permutations, Real(), *given, *results)
        shapes, size = self._shapes(job), self.footprint(job).shared

        def run(jobs: np.ndarray) -> None:
            call(kernel.Space(*work_arrays(shapes)), jobs)

        lengths = problem.lengths[:, 0].numpy()
        over_pairs(problem, 3.0 * lengths * np.minimum(lengths, problem.window) ** 3, size, run)
        marginals = of_places if problem.has_places else None, of_nodes
        return Result([totals, flatten_parts(marginals)] if job.outside else [totals])


def _fused() -> Method:
    """Import Triton, which takes a second, and make the method of its kernels."""
    from itg_torch.chart.permutations import fused

    return fused.Fused()


class PermutationEngine(Engine):
    reuses_methods = False  # the kernel does not take every direction
    reference = staticmethod(log_partition)
    reference_bytes = staticmethod(sequence_bytes)

    def methods(self, job: Job) -> Sequence[Method]:
        problem, tangents = job.problem, job.tangents
        if trial.wants_triton(problem.backend) and not job.keeps_chart:
            return trial.with_kernels(self, job, OnTensors, _fused, [OnTensors()])
        if problem.backend != "cpu" or problem.scores_places or job.maximises or job.keeps_chart:
            return [OnTensors()]
        moves_places = tangents is not None and problem.has_places and tangents.nodes.any()
        return [OnTensors() if moves_places else Compiled()]

    def example(self, job: Job) -> tuple[Tensor, Problem]:
        """Make two tiny sequences, with scores for splits and for places."""
        lengths = host.send(np.array([[4, 4], [3, 3]]), job.problem.lengths.device)
        problem = Problem(lengths, 4, 4, True, True, True, job.problem.backend, 0)
        return trial.example_scores(job.scores.nodes, 2, 4**2 + 2 * 5**3), problem


ENGINE = PermutationEngine("permutations_", Problem)
