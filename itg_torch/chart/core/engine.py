"""Runs any chart on flat scores: picks the methods, cuts the batch, and defines the operators.

Each pair goes to the first method that accepts it and stays in range. On a device, learning which
pairs did is the one point at which the host waits.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart.core import host, memory
from itg_torch.chart.core.derivatives import Derivatives
from itg_torch.chart.core.method import Job, Method, Result, Task
from itg_torch.chart.core.operators import Operators
from itg_torch.chart.core.problem import map_tensors, select_pairs
from itg_torch.chart.core.scores import NEVER
from itg_torch.runtime.errors import OverBudgetError, is_out_of_device_memory

Rows = Tensor | slice


class Engine(ABC):
    """Computes one grammar's results. A subclass names the methods and the reference chart.

    Args:
        prefix: starts the names of the operators, by which exported graphs find them.
        problem: the type of the grammar's problems.
    """

    # Whether a method that kept a pair's marginals in range will keep their tangents in range.
    # The backward pass then reuses the forward pass's choice, and need not wait for the device.
    reuses_methods = True

    def __init__(self, prefix: str, problem: Any) -> None:
        self.operators = operators = Operators(prefix, problem)
        self.derivatives = Derivatives(operators, self)
        self.k_best = operators.define("k_best", "Tensor flat, SymInt k", self._k_best, self._paths)
        self.sample = operators.define(
            "sample", "Tensor flat, Tensor uniform", self._sample, self._like_samples
        )

    @abstractmethod
    def methods(self, job: Job) -> Sequence[Method]:
        """List the methods for a job, in the order in which to try them."""

    @abstractmethod
    def reference(self, flat: Tensor, problem: Any) -> Tensor:
        """Compute (batch,) log Z in plain tensor operations, differentiable to any order."""

    @abstractmethod
    def reference_bytes(self, flat: Tensor, problem: Any, with_graph: bool) -> int:
        """Estimate the memory that `reference` takes for a pair, with or without autograd."""

    def path_shape(self, problem: Any) -> tuple[int, ...]:
        """Return the shape of one path. By default it has a number for each source word."""
        return (problem.n,)

    def balance(self, scores: Any, problem: Any) -> tuple[Any, Tensor | float]:
        """Bring scores near 0 without changing their distribution.

        Returns:
            The new scores, and (batch,) by how much every path's score has fallen.
        """
        return scores, 0.0

    def needs_balance(self, job: Job) -> bool:
        return True

    def tables(self, flat: Tensor, problem: Any) -> Any:
        """Split flat scores into the named tuple of tables that the methods read."""
        return problem.split(flat)

    def log_partition(self, flat: Tensor, problem: Any) -> Tensor:
        """Compute (batch,) log Z."""
        if not len(flat):
            return flat.new_empty(0)
        return self.solve(Job(Task.TOTAL, flat, problem))[0][0]

    def moments(self, flat: Tensor, problem: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Compute (batch,) log Z and (batch, features) its gradient, which is the marginals.

        The third result is on the host: (batch,) the number of the method that did each pair.
        """
        if not len(flat):
            return flat.new_empty(0), flat.clone(), torch.from_numpy(np.zeros(0, np.uint8))
        (log_z, marginals), methods = self.solve(Job(Task.MARGINALS, flat, problem))
        marginals[:, : problem.word_features].clamp_(0.0, 1.0)  # rounding can overshoot
        return log_z, marginals, torch.from_numpy(methods)

    def hessian_product(
        self, flat: Tensor, direction: Tensor, methods: Tensor, problem: Any
    ) -> Tensor:
        """Compute (batch, features) the derivative of the marginals along a direction."""
        if not len(flat):
            return flat.clone()
        direction = torch.where((flat > NEVER) & problem.unpadded(flat), direction, 0.0)
        scale = direction.abs().amax(1, keepdim=True).clamp(min=torch.finfo(flat.dtype).tiny)
        job = Job(Task.TANGENTS, flat, problem, tangents=direction / scale)
        return self.solve(job, known=methods.numpy() if self.reuses_methods else None)[0][1] * scale

    def _paths(self, flat: Tensor, count: int, problem: Any) -> Tensor:
        """Allocate (batch, count, ...) paths."""
        return problem.lengths.new_empty(flat.shape[0], count, *self.path_shape(problem))

    def _like_samples(self, flat: Tensor, uniform: Tensor, problem: Any) -> Tensor:
        return self._paths(flat, uniform.shape[1], problem)

    def _k_best(self, flat: Tensor, k: int, problem: Any) -> Tensor:
        """Find (batch, k, ...) the k best paths."""
        job = Job(Task.BEST if k == 1 else Task.K_BEST, flat, problem, k=k)
        return self._fill(self._paths(flat, k, problem), job)

    def _sample(self, flat: Tensor, uniform: Tensor, problem: Any) -> Tensor:
        """Draw (batch, samples, ...) paths, from (batch, samples, decisions) uniform noise."""
        job = Job(Task.SAMPLES, flat, problem, noise=uniform)
        return self._fill(self._like_samples(flat, uniform, problem), job)

    def _fill(self, paths: Tensor, job: Job) -> Tensor:
        return paths.copy_(self.solve(job)[0][0].reshape_as(paths)) if paths.numel() else paths

    def solve(
        self, job: Job, methods: Sequence[Method] | None = None, known: np.ndarray | None = None
    ) -> tuple[list[Tensor], np.ndarray]:
        """Do a job for a batch of at least one pair.

        Args:
            job: with flat scores and tangents.
            methods: to try, if not the job's own.
            known: (batch,) the methods' numbers from an earlier call on the same scores. With them
                no method is tried in vain, and no range is checked.

        Returns:
            The results, and (batch,) the number of the method that gave each pair's.
        """
        batch = len(job.problem.lengths)
        pending = np.ones(batch, bool)
        chosen = np.zeros(batch, np.uint8)
        results: list[Tensor] = []
        whole = self._with_tables(job)
        for number, method in enumerate(methods or self.methods(whole)):
            wanted = pending & method.accepts(whole) if known is None else known == number
            (pairs,) = wanted.nonzero()
            if not len(pairs):
                continue
            checks = []
            for rows, (values, trusted) in self._in_chunks(method, job, whole, pairs):
                if len(values[0]) == batch:
                    results = list(values)
                else:
                    results = results or [x.new_empty(batch, *x.shape[1:]) for x in values]
                    for result, of_rows in zip(results, values, strict=True):
                        result[rows] = of_rows.reshape(len(of_rows), *result.shape[1:])
                checks += [] if trusted is None else [trusted]
            if checks and known is None:
                pairs = pairs[host.read(torch.cat(checks))]
            chosen[pairs] = number
            pending[pairs] = False
            if not pending.any():
                break
        return results, chosen

    def _with_tables(self, job: Job) -> Job:
        tangents = None if job.tangents is None else job.problem.split(job.tangents)
        return job._replace(scores=self.tables(job.scores, job.problem), tangents=tangents)

    def _in_chunks(
        self, method: Method, job: Job, whole: Job, pairs: np.ndarray
    ) -> Iterator[tuple[Rows, Result]]:
        """Run a method on some pairs, as many at a time as fit in memory."""
        sized = job.problem
        if method.on_host:
            sized = sized._replace(lengths=sized.lengths.cpu(), backend="cpu")
        footprint = method.footprint(whole._replace(problem=sized))
        step = memory.pairs_at_once(footprint, sized)
        while len(pairs):
            some = pairs[:step]
            rows: Rows = slice(int(some[0]), int(some[-1]) + 1)
            if some[-1] - some[0] >= len(some):
                rows = host.send(some, job.problem.lengths.device)
            part = job
            if len(some) < len(job.scores):
                part = select_pairs(job, rows)._replace(problem=select_pairs(job.problem, rows))
            try:
                result = self._run(method, part, footprint)
            except OverBudgetError as error:
                if len(some) == 1:
                    raise
                step = math.ceil(len(some) / max(2, math.ceil(error.excess)))
            except RuntimeError as error:
                if not is_out_of_device_memory(error):
                    raise
                if len(some) == 1:
                    raise memory.exhausted(sized) from None
                step = math.ceil(len(some) / 2)
            else:
                yield rows, result
                pairs = pairs[len(some) :]

    def _run(self, method: Method, job: Job, footprint: memory.Footprint) -> Result:
        """Run a method on balanced scores of the type and on the device that it needs."""
        like = job.scores
        converts = method.on_host or method.dtype not in (None, like.dtype)
        if method.on_host:  # before the type changes, as the device may lack the new one
            on_host = map_tensors(job.problem, Tensor.cpu)._replace(backend="cpu")
            job = map_tensors(job, Tensor.cpu)._replace(problem=on_host)
        if converts:
            job = map_tensors(job, lambda tensor: tensor.to(method.dtype or like.dtype))
        job = job if method.takes_flat else self._with_tables(job)
        scores = job.scores
        shift: Tensor | float = 0.0
        if method.needs_balance and self.needs_balance(job):
            scores, shift = self.balance(scores, job.problem)
        problem = memory.leaving_room(footprint, job.problem)
        values, trusted = method.run(job._replace(scores=scores, problem=problem))
        if job.outside or job.task == Task.TOTAL:
            values = [values[0] + shift, *values[1:]]
        if converts:
            values = [x.to(like.dtype) if x.is_floating_point() else x for x in values]
            values = [x.to(like.device) for x in values]
        return Result(values, trusted)
