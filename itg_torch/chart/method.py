"""What the engine asks of a way to compute a chart."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart import traceback
from itg_torch.chart.scores import Problem, Scores


class Task(Enum):
    TOTAL = auto()
    MARGINALS = auto()
    TANGENTS = auto()  # of the marginals
    BEST = auto()
    TRACEBACK = auto()  # samples, or the k best


class Job(NamedTuple):
    """Some pairs, and what is wanted of them."""

    task: Task
    scores: Scores  # `balance`d; its cells are as the caller gave them
    tangents: Scores | None
    problem: Problem
    ceiling: Tensor | None = None  # (batch,) as `balance.ceiling`, where weights are summed

    @property
    def outside(self) -> bool:
        return self.task in (Task.MARGINALS, Task.TANGENTS)

    @property
    def wants_cells(self) -> bool:
        """Whether the cells are among the flat scores, and so have marginals."""
        return self.outside and self.scores.cells is not None and self.problem.cells is None


class Moments(NamedTuple):
    """Log Z, and if they are wanted the marginals, or else their tangents."""

    log_total: Tensor
    leaf: Tensor | None = None
    rules: Tensor | None = None
    cells: Tensor | None = None
    trusted: Tensor | None = None  # (batch,) whether a pair stayed in range; None if all must have


class Footprint(NamedTuple):
    """Bytes."""

    shared: int
    per_pair: int


class Method(ABC):
    """A chart, a back end and an arithmetic. The engine passes on the pairs that one cannot do."""

    dtype: torch.dtype | None = None  # that it needs
    on_host = False  # whether it needs the scores on the CPU

    def accepts(self, scores: Scores, problem: Problem) -> np.ndarray | bool:
        """(batch,) which pairs to try."""
        return True

    @abstractmethod
    def footprint(self, job: Job) -> Footprint:
        """The most that the job takes, about. Only the shapes of its scores count."""

    @abstractmethod
    def moments(self, job: Job) -> Moments:
        """Inside, and outside if the task needs it."""

    @abstractmethod
    def chart(self, job: Job, best: bool) -> tuple[traceback.Chart, Tensor | None]:
        """The Viterbi or the log-sum chart, and which pairs are `trusted`."""

    def best(self, job: Job) -> Tensor:
        """(batch, n) the leaves of the best alignments."""
        return traceback.k_best(self.chart(job, best=True)[0], 1)[0]
