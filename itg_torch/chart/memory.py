"""Cutting a batch to a memory budget."""

import os
from functools import cache
from pathlib import Path

import torch
from torch._subclasses import FakeTensor

from itg_torch.chart.dense import reference, tensor
from itg_torch.chart.dense.inside_outside import work_bytes
from itg_torch.chart.scores import Problem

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


def budget(problem: Problem) -> int:
    """The bytes that the charts may take."""
    return problem.max_memory or _default_budget(problem.lengths.device)


def holds_data(tensor: torch.Tensor) -> bool:
    """False for meta and fake tensors, whose values cannot be checked."""
    return not tensor.is_meta and not isinstance(tensor, FakeTensor)


def require(size: int, n: int, m: int, problem: Problem) -> None:
    """Refuse a pair that needs more than the budget."""
    if size > budget(problem):
        remedy = "Split the pair into shorter ones, raise max_memory"
        if problem.backend != "cpu":
            remedy += ", try backend='cpu', which needs least"
        raise MemoryError(
            f"the chart of a pair of {n:,} x {m:,} words needs {size / 1e6:,.1f} MB, but max_memory"
            f" is {budget(problem) / 1e6:,.1f} MB. {remedy}, or use Aligner, which prunes."
        )


def chunks(problem: Problem, planes: int, outside: bool, cell_tables: int) -> list[slice]:
    """Cut the batch into runs of pairs that fit, having checked that one does.

    Args:
        problem: the batch.
        planes: of the semiring's numbers.
        outside: whether there is an outside pass.
        cell_tables: how many temporary tables have a number for every cell.
    """
    n = problem.n
    m = problem.m
    batch = len(problem.lengths)
    each = 8 * planes * (cell_tables * ((n + 1) * (m + 1)) ** 2 + 4 * (n + m + 2) ** 2)
    shared = 0
    if problem.backend == "cpu":
        lengths = problem.lengths.tolist() or [[0, 0]]
        shared, n, m = max((work_bytes(n, m, planes, outside), n, m) for n, m in lengths)
    elif problem.backend == "reference":
        each += reference.pair_bytes(n, m, outside)
    else:
        each += tensor.pair_bytes(n, m, planes, outside)
    require(shared + each, n, m, problem)
    room = budget(problem) - shared
    if problem.lengths.device.type == "cpu":
        room = min(room, max(_CPU_CHUNK, each * torch.get_num_threads()))
    step = max(1, room // each)
    return [slice(first, first + step) for first in range(0, max(batch, 1), step)]
