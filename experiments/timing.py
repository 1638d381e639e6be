"""Timing the charts, and scores to time them on. This imports nothing of the package."""

import os
import random
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch


def best_time(run: Callable[[], Any], seconds: float = 1.0, repeats: int = 3) -> float:
    """The least wall time of several runs, after one that warms up."""
    run()
    times: list[float] = []
    while len(times) < repeats or sum(times) < seconds:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def _own_matmul_rate() -> float:
    square = torch.randn(1024, 1024, dtype=torch.float64)
    array = square.numpy()
    products = (lambda: square @ square), (lambda: array @ array)
    return 1024**3 / min(best_time(product, 0.5) for product in products)


def matmul_rate() -> float:
    """Multiply-adds a second in float64 on one thread, by the better of torch and NumPy.

    A new process measures it, since NumPy's threads are fixed when it is imported.
    """
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return float(subprocess.check_output([sys.executable, __file__], env=one_thread))


def permutation(n: int) -> list[int]:
    """From a binary tree with uniform splits, each node inverted with chance 1/2."""
    if n == 1:
        return [0]
    left = permutation(split := random.randrange(1, n))
    right = permutation(n - split)
    if random.random() < 0.5:
        return left + [split + place for place in right]
    return [n - split + place for place in left] + right


def planted(n: int, lift: float, batch: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Noise of mean -5 and deviation 1, lifted along a random ITG permutation; and that."""
    links = torch.stack([torch.eye(n)[permutation(n)] for _ in range(batch)])
    return torch.randn(batch, n, n) - 5 + lift * links, links


def resident(field: str) -> float:
    """Megabytes, from Linux."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


if __name__ == "__main__":
    print(_own_matmul_rate())
