"""Trying Triton's kernels on a tiny input, before their first use on a device.

This module does not import Triton, since that may fail too.
"""

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from itg_torch.chart.core.method import Job, Method, Task

_TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-9}
_LEAST_CAPABILITY = (7, 0)
# The tasks that try a task's kernels. A backward pass must be able to follow its forward pass.
_TRIED_BY = {
    Task.MARGINALS: (Task.MARGINALS, Task.TANGENTS),
    Task.TANGENTS: (Task.MARGINALS, Task.TANGENTS),
    Task.K_BEST: (Task.BEST,),
    Task.SAMPLES: (Task.TOTAL,),
}
_faults: dict[Hashable, str | None] = {}
_warned: set[torch.device] = set()


def wants_triton(backend: str) -> bool:
    return backend in ("auto", "triton")


def example_scores(like: Tensor, *shape: int) -> Tensor:
    """Make scores that have no ties, without drawing on the caller's random numbers."""
    count = torch.arange(torch.Size(shape).numel(), device=like.device, dtype=like.dtype)
    return (2 * (0.37 * count * count).sin()).view(shape)


def _fault(engine: Any, method: Callable[[], Method], job: Job) -> str | None:
    """Run a job by the kernels and on tensors, and say what went wrong, if anything did."""
    flat = job.scores
    if flat.is_cuda and torch.cuda.get_device_capability(flat.device) < _LEAST_CAPABILITY:
        return "it needs a compute capability of 7.0 or more"
    wanted = engine.solve(job._replace(problem=job.problem._replace(backend="tensor")))[0]
    try:
        found = engine.solve(job, [method()])[0]
    except (MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:  # Triton has many kinds, and so have the compilers that it calls
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        return f"{type(cause).__name__}: {' '.join(str(cause).split())[-300:]}"
    for a, b in zip(found, wanted, strict=True):
        if not torch.allclose(
            a.flatten().double(), b.flatten().double(), 0, _TOLERANCE[flat.dtype]
        ):
            return "a kernel's results differ from those of the back end 'tensor'"
    return None


def with_kernels(
    engine: Any,
    job: Job,
    variant: Hashable,
    method: Callable[[], Method],
    others: Sequence[Method],
) -> Sequence[Method]:
    """Return the method of Triton's kernels, if they have passed their trial for such a job.

    If not, "auto" warns once and returns the other methods, and "triton" raises RuntimeError.

    Args:
        engine: whose `example` makes the tiny input.
        job: the caller's, with its scores as tables.
        variant: tells apart the kernels that one task may launch.
        method: imports the kernels, and makes their method.
        others: the methods on tensors.
    """
    like = next(table for table in job.scores if table is not None)
    tasks = _TRIED_BY.get(job.task, (job.task,))
    key = variant, tasks, like.device, like.dtype
    if key not in _faults:
        flat, problem = engine.example(job)
        tangents = {Task.TANGENTS: flat.cos().nan_to_num(0.0) * problem.unpadded(flat)}
        k = job.k if job.task == Task.BEAM else 1
        trials = (Job(task, flat, problem, tangents.get(task), k=k) for task in tasks)
        _faults[key] = next(filter(None, (_fault(engine, method, x) for x in trials)), None)
    if _faults[key] is None:
        return [method()]
    message = f"The back end 'triton' does not work on {like.device} ({_faults[key]})."
    if job.problem.backend == "triton":
        raise RuntimeError(f"{message} Use 'auto' or 'tensor'. `itg check` makes a report.")
    if like.device not in _warned:
        _warned.add(like.device)
        warnings.warn(f"{message} 'tensor' stands in, and is slower.", RuntimeWarning, stacklevel=2)
    return others
