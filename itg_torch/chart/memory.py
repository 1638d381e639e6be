"""Cutting a batch to a memory budget."""

import os
from functools import cache
from pathlib import Path
from typing import Protocol

import torch
from torch import Tensor

from itg_torch.chart.method import Footprint
from itg_torch.chart.scores import Problem
from itg_torch.runtime.errors import OverBudgetError

_CPU_CHUNK = 1 << 26  # larger chunks only fall out of the cache
_UNKNOWN_MEMORY = 1 << 33


@cache
def _default_budget(device: torch.device) -> int:
    """Half of the device's memory, or of the container's."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory // 2
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _UNKNOWN_MEMORY
    try:
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total // 2
    return total // 2


class Sized(Protocol):
    """What is read of a problem here."""

    @property
    def lengths(self) -> Tensor: ...
    @property
    def max_memory(self) -> int: ...

    def refusal(self, what: str, size: str) -> str:
        """The message for `what`, which needs too large a `size`."""


def budget(problem: Sized) -> int:
    """The bytes that the charts may take."""
    return problem.max_memory or _default_budget(problem.lengths.device)


def require(size: int, problem: Sized, what: str = "the chart of a pair") -> None:
    """Refuse what needs more than the budget."""
    room = budget(problem)
    if size > room:
        sizes = f"{size / 1e6:,.1f} MB, but max_memory is {room / 1e6:,.1f} MB"
        raise OverBudgetError(problem.refusal(what, sizes), size / room)


def pairs_at_once(footprint: Footprint, problem: Sized) -> int:
    """How many fit, having checked that one does."""
    shared, each = footprint
    require(shared + each, problem)
    room = budget(problem) - shared
    if problem.lengths.device.type == "cpu":
        threads = torch.get_num_threads()
        room = min(room, max(_CPU_CHUNK, each * threads))
    return max(1, room // each)


def leaving_room(footprint: Footprint, problem: Problem) -> Problem:
    """The problem, with the budget that its pairs leave for the threads' work spaces."""
    left = budget(problem) - footprint.per_pair * len(problem.lengths)
    return problem._replace(max_memory=max(left, 1))
