"""What the engine asks of a method, which is one way to compute a chart.

A method is a chart, a back end and an arithmetic. A fast one may have a limited range. It then says
for which pairs its results can be *trusted*, and the engine gives the others to the next method.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart.core import traceback
from itg_torch.chart.core.memory import Footprint


class Task(Enum):
    TOTAL = auto()  # log Z
    MARGINALS = auto()  # log Z and its gradient
    TANGENTS = auto()  # log Z and the derivative of the marginals along a direction
    BEST = auto()
    K_BEST = auto()
    SAMPLES = auto()
    BEAM = auto()  # the choice of the cells to keep


class Job(NamedTuple):
    """Some pairs, and what is wanted of them."""

    task: Task
    scores: Any  # flat at first; a method gets them as a named tuple of tables
    problem: Any
    tangents: Any = None  # the direction, laid out like the scores
    noise: Tensor | None = None  # (batch, samples, decisions) uniform, for samples
    k: int = 1  # how many best paths, or how wide a beam

    @property
    def outside(self) -> bool:
        """Whether the task needs an outside pass."""
        return self.task in (Task.MARGINALS, Task.TANGENTS)

    @property
    def maximises(self) -> bool:
        """Whether the task needs a Viterbi chart, and not one of sums."""
        return self.task in (Task.BEST, Task.K_BEST)

    @property
    def keeps_chart(self) -> bool:
        """Whether the task reads several paths off the finished chart."""
        return self.task in (Task.K_BEST, Task.SAMPLES)


class Result(NamedTuple):
    values: Sequence[Tensor]  # each with the batch as its first axis
    trusted: Tensor | None = None  # (batch,) whether a pair stayed in range; None if all must have


class Method(ABC):
    """Does a job for the pairs that it accepts."""

    dtype: torch.dtype | None = None  # that the scores must be converted to
    on_host = False  # whether the scores must be moved to the CPU
    needs_balance = True  # whether its range depends on the words' offsets
    takes_flat = False  # whether it runs on flat scores, and not on tables

    def accepts(self, job: Job) -> np.ndarray | bool:
        """Return (batch,) which pairs to try. The scores are not yet balanced."""
        return True

    def footprint(self, job: Job) -> Footprint:
        """Estimate the most memory that the job takes.

        A method that learns its size only as it runs keeps this default, and calls
        `memory.require`. The engine then cuts the batch and tries again.
        """
        return Footprint(0, 0)

    @abstractmethod
    def run(self, job: Job) -> Result:
        """Do the job. Its scores are balanced, if the method needs that."""


class ChartMethod(Method):
    """A method that sums over a chart, and reads paths off it."""

    @abstractmethod
    def sums(self, job: Job) -> Result:
        """Return (batch,) log Z, and after an outside pass the flat marginals or their tangents."""

    @abstractmethod
    def chart(self, job: Job) -> tuple[traceback.Walkable, Tensor | None]:
        """Return the Viterbi chart or the chart of sums, and which pairs are trusted."""

    def best(self, job: Job) -> Result:
        """Return (batch, 1, ...) the best paths. A compiled back end has a faster way."""
        return self._read_paths(job)

    def run(self, job: Job) -> Result:
        if job.task == Task.BEST:
            return self.best(job)
        return self._read_paths(job) if job.keeps_chart else self.sums(job)

    def _read_paths(self, job: Job) -> Result:
        chart, trusted = self.chart(job)
        if job.noise is None:
            paths = traceback.k_best(chart, job.k)
        else:
            paths = traceback.sample(chart, job.noise.transpose(0, 1))
        return Result([paths.transpose(0, 1)], trusted)
