"""Cutting a batch to a memory budget."""

import os
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch

from itg_torch.chart.core.problem import AnyProblem
from itg_torch.runtime.errors import OverBudgetError

_CPU_CHUNK = 1 << 26  # bytes; a larger chunk only falls out of the processor's cache
_UNKNOWN_MEMORY = 1 << 33


def _default_budget(device: torch.device) -> int:
    """Return half of what is free on a GPU, counting what torch has cached; or the host's."""
    if device.type == "cuda" and torch.cuda.is_available():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return (torch.cuda.mem_get_info(device)[0] + cached) // 2
    if device.type == "mps" and torch.mps.is_available():
        return (
            max(torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory(), 0) // 2
        )
    return _host_budget()


@cache
def _host_budget() -> int:
    """Return half of the host's memory, or of the container's if that is less."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _UNKNOWN_MEMORY
    try:
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total // 2
    return total // 2


class Footprint(NamedTuple):
    """The bytes that a method takes."""

    shared: int  # by one thread's work space, whatever the batch
    per_pair: int


def budget(problem: AnyProblem) -> int:
    """Return the bytes that a problem's charts may take."""
    return problem.max_memory or _default_budget(problem.lengths.device)


def require(size: int, problem: AnyProblem, what: str = "the chart of a pair") -> None:
    """Raise `OverBudgetError` if so many bytes exceed the budget."""
    room = budget(problem)
    if size > room:
        raise OverBudgetError(
            f"{what} of {problem.n:,} x {problem.m:,} words needs {size / 1e6:,.1f} MB, but"
            f" max_memory is {room / 1e6:,.1f} MB. {problem.remedy}",
            size / room,
        )


def exhausted(problem: AnyProblem) -> OverBudgetError:
    """Make the error for a device that ran out of memory on a single pair."""
    return OverBudgetError(
        f"{problem.lengths.device} ran out of memory on one pair of {problem.n:,} x {problem.m:,}"
        f" words. Free some of its memory, or use the CPU. {problem.remedy}"
    )


def pairs_at_once(footprint: Footprint, problem: AnyProblem) -> int:
    """Return how many pairs fit in the budget, having checked that one does."""
    shared, each = footprint
    require(shared + each, problem)
    if not each:
        return len(problem.lengths)
    room = budget(problem) - shared
    if problem.lengths.device.type == "cpu":
        threads = torch.get_num_threads()
        room = min(room, max(_CPU_CHUNK, each * threads))
    return max(1, room // each)


def leaving_room(footprint: Footprint, problem: Any) -> Any:
    """Reduce a problem's budget to what its pairs leave for the threads' work spaces."""
    left = budget(problem) - footprint.per_pair * len(problem.lengths)
    return problem._replace(max_memory=max(left, 1))
