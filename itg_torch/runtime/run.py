"""Where, and how visibly, a job is done."""

from typing import NamedTuple

from itg_torch.runtime.progress import Progress, silent
from itg_torch.runtime.ranks import ALONE, Ranks


class Run(NamedTuple):
    """Where and how visibly work is done. None of it changes the result beyond rounding."""

    threads: int = 1
    device: str | None = None  # for batched tensors; None uses the compiled kernels
    progress: Progress = silent
    ranks: Ranks = ALONE
