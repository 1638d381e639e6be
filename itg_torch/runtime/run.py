"""Where, and how visibly, a job is done."""

import logging
from typing import NamedTuple

from itg_torch.runtime.progress import Progress, silent
from itg_torch.runtime.ranks import ALONE, Ranks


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
