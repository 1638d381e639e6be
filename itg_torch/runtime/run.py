"""Where, and how visibly, a job is done."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from itg_torch.runtime.errors import InputError, quote
from itg_torch.runtime.progress import Progress, silent
from itg_torch.runtime.ranks import ALONE, Ranks, joined, launched
from itg_torch.runtime.threads import available_cores


class Run(NamedTuple):
    """Where and how visibly work is done. None of it changes the result beyond rounding."""

    threads: int = 1
    device: str | None = None  # for batched tensors; None uses the compiled kernels
    progress: Progress = silent
    ranks: Ranks = ALONE
    said: set[str] | None = None  # what `stays_on_cpu` has named

    def stays_on_cpu(self, work: str) -> None:
        """Say once that some work cannot go to the device."""
        if self.device is None or self.ranks.rank or work in (self.said or ()):
            return
        if self.said is not None:
            self.said.add(work)
        logging.getLogger(__name__).warning(f"{work} runs on the CPU, not on {self.device}.")


def check_device(name: str, dtype: str) -> None:
    """Raise InputError unless torch can make a tensor of a type on a device."""
    import torch

    try:
        torch.zeros(1, dtype=getattr(torch, dtype), device=name).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).split("\n")[0].split(". ")[0][:120]
        raise InputError(f"device {quote(name)} cannot be used: {cause}. Use cpu.") from None


def make_run(
    threads: int | None, device: object, progress: Progress | None, ranks: Ranks = ALONE
) -> Run:
    """Check the threads and the device that a caller asks for."""
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}, but must be at least 1.")
    name = None if str(device) == "cpu" else str(device)
    if name is not None:
        check_device(name, "float64")
    run = Run(min(threads or available_cores(), 256), name, ranks=ranks, said=set())
    return run._replace(progress=progress) if progress else run


@contextmanager
def shared_run(threads: int | None, device: str, progress: Progress) -> Iterator[Run]:
    """Join the job that torchrun may have started.

    A rank gets its part of the cores and its own GPU.
    """
    if launched():
        threads = threads or max(available_cores() // int(os.environ["LOCAL_WORLD_SIZE"]), 1)
        device = f"cuda:{os.environ['LOCAL_RANK']}" if device == "cuda" else device
    run = make_run(threads, device, progress)
    with joined(run.device) as ranks:
        yield run._replace(ranks=ranks)
