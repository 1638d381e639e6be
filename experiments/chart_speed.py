"""The chart's speed against matrix multiplication, and its time and memory by length.

Needs no data. Device back ends run on a GPU when there is one.
"""

import argparse
import math
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
from common import print_header, print_row
from timing import best_time, matmul_rate

from itg_torch import ITG

BATCH = 16
IMPORTED = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
GPU = torch.cuda.is_available()
LENGTHS = {
    "cpu": [8, 12, 16, 25, 32, 40, 50],
    "tensor": [8, 12, 16, 25, 32, 40],
    "reference": [8, 12, 16],
}


def read(link: torch.Tensor, name: str = "marginals", backend: str = "auto") -> None:
    getattr(ITG(link, backend=backend), name).cpu()


def attend(link: torch.Tensor) -> None:
    torch.autograd.grad(ITG(link).marginals.square().sum(), link)


def share_of_matmul(n: int, backend: str) -> tuple[float, float]:
    """Seconds a pair for `marginals`, and its multiply-adds as a percentage of `matmul`'s rate."""
    torch.set_num_threads(1)
    run = partial(read, torch.randn(BATCH, n, n), backend=backend)
    before, rate, after = best_time(run), matmul_rate(), best_time(run)
    seconds = min(before, after) / BATCH
    return seconds, 100 * 6 * math.comb(n + 1, 3) ** 2 / seconds / rate


def by_result() -> None:
    print_header(
        "words", "marginals, ms a pair", "argmax, ms", "marginals and their gradient, ms",
        "deviation 1,000, ms", "speed-up on two threads",
    )  # fmt: skip
    for n in (10, 16, 25, 40):
        link = torch.randn(BATCH, n, n)
        torch.set_num_threads(2)
        both = best_time(partial(read, link))
        torch.set_num_threads(1)
        one = best_time(partial(read, link))
        others = (
            best_time(partial(read, link, "argmax")) / BATCH,
            best_time(partial(attend, link[:4].clone().requires_grad_())) / 4,
            best_time(partial(read, 1000 * link[:2]), repeats=1) / 2,
        )
        print_row(
            n, *(f"{1000 * time:.2f}" for time in (one / BATCH, *others)), f"{one / both:.2f}"
        )


def against_torch_struct() -> None:
    from itg_torch.struct import ITGStruct

    link = torch.randn(BATCH, 25, 25)
    theirs = best_time(lambda: ITGStruct().marginals(link[:1]), repeats=2)
    ours = best_time(partial(read, link, backend="tensor")) / BATCH
    print_header("25 words, ms a pair", "LogSemiring and autograd", "tensor back end", "ratio")
    print_row("marginals", 1000 * theirs, 1000 * ours, theirs / ours)


def measure(backend: str, n: int) -> tuple[float, float]:
    """Milliseconds a pair, and megabytes for the batch above those after the import."""
    torch.set_num_threads(1)
    device = "cuda" if GPU and backend != "cpu" else "cpu"
    link = torch.randn(BATCH, n, n, device=device)
    seconds = best_time(partial(read, link, backend=backend), seconds=0.3, repeats=1)
    grown = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - IMPORTED)
    return 1000 * seconds / BATCH, (
        torch.cuda.max_memory_allocated() if device == "cuda" else grown
    ) / 1e6


def by_length(picture: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    axes = figure.subplots(1, 2)
    print_header("back end", "words", "ms a pair", f"MB for {BATCH} pairs")
    fresh = multiprocessing.get_context("spawn")
    for backend, lengths in (LENGTHS | ({"triton": LENGTHS["cpu"]} if GPU else {})).items():
        with ProcessPoolExecutor(1, fresh) as process:  # lengths rise, so each sets a new peak
            rows = list(process.map(partial(measure, backend), lengths))
        for n, (time, memory) in zip(lengths, rows, strict=True):
            print_row(backend, n, f"{time:.2f}", round(memory))
        for axis, values in zip(axes, zip(*rows, strict=True), strict=True):
            axis.semilogy(lengths, values, "o-", label=backend)
    for axis, label in zip(axes, ("ms a pair", f"peak MB for {BATCH} pairs"), strict=True):
        axis.set(xlabel="words a side", ylabel=label)
        axis.grid(alpha=0.3)
    axes[0].legend()
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, help="also measure by length, and draw it here")
    options = parser.parse_args()
    if options.picture:
        by_length(options.picture)  # first, because a child starts from its parent's peak
    by_result()
    against_torch_struct()
