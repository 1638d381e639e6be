"""The engine of the reordering distribution."""

import math
from functools import partial

import numpy as np
import torch

from itg_torch.chart.core.engine import Engine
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
    """The kernel, which gives sums, and their tangents along a direction over places alone."""

    dtype = torch.float64

    def _shapes(self, job: Job) -> list[tuple[int, ...]]:
        """Return the shapes of the tables of a `kernel.Space`."""
        n = job.problem.n
        spans, row = (n + 1, n + 1), (n + LANES) // LANES * LANES + LANES
        has_places, has_direction = job.problem.has_places, job.tangents is not None
        return [
            (*spans, 3),
            (*spans, 2),
            (*spans, 2, n),
            (*spans, 2, n * has_direction),
            (*spans, 3),
            (*spans, 3, row * has_places),
            (*spans, 3, row * has_direction),
        ]

    def footprint(self, job: Job) -> Footprint:
        return Footprint(
            8 * sum(map(math.prod, self._shapes(job))), 32 * job.scores.nodes[0].numel()
        )

    def run(self, job: Job) -> Result:
        problem, nodes = job.problem, job.scores.nodes.contiguous()
        batch, n = len(nodes) * job.outside, problem.n
        direction = nodes.new_empty(0, n, n) if job.tangents is None else job.tangents.places
        totals = nodes.new_empty(len(nodes))
        of_places = nodes.new_zeros(batch * problem.has_places, n, n)
        of_nodes = nodes.new_zeros(batch, *nodes.shape[1:])
        arrays = [x.numpy() for x in (nodes, direction.contiguous(), totals, of_places, of_nodes)]
        call = partial(kernel.sum_permutations, Real(), *arrays)
        shapes, size = self._shapes(job), self.footprint(job).shared

        def run(jobs: np.ndarray) -> None:
            call(kernel.Space(*work_arrays(shapes)), jobs)

        over_pairs(problem, 3.0 * problem.lengths[:, 0].numpy() ** 4, size, run)
        marginals = of_places if problem.has_places else None, of_nodes
        return Result([totals, flatten_parts(marginals)] if job.outside else [totals])


class PermutationEngine(Engine):
    reuses_methods = False  # the kernel does not take every direction
    reference = staticmethod(log_partition)
    reference_bytes = staticmethod(sequence_bytes)

    def methods(self, job: Job) -> list[Method]:
        problem, tangents = job.problem, job.tangents
        if problem.backend != "cpu" or problem.scores_places or job.maximises or job.keeps_chart:
            return [OnTensors()]
        is_over_places = tangents is None or (problem.has_places and not tangents.nodes.any())
        return [Compiled() if is_over_places else OnTensors()]


ENGINE = PermutationEngine("permutations_", Problem)
