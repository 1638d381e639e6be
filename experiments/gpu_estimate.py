"""Estimates a training step's time on a GPU from counts, which need no GPU and no data.

A step is the marginals in float32, and a backward pass through them. It is run on meta tensors.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from common import print_header, print_row
from timing import best_time
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from itg_torch import ITG
from itg_torch.chart.core import host
from itg_torch.chart.core.arguments import Options
from itg_torch.chart.core.fused import space, trial
from itg_torch.chart.permutations.distribution import Permutations

LAUNCH, BANDWIDTH, RATE = 5e-6, 1.555e12, 9.75e12  # an A100's seconds, bytes/s and multiply-adds/s
BATCH, WORDS, LENGTHS = 64, 24, (4, 8, 12, 16, 24, 32, 48, 64, 96)
GATHERS = {"index", "index_select", "gather"}  # which read as much as they write


def window_products(n: int) -> int:
    return 6 * n * n * math.comb(min(n, 8), 2) ** 2


def reordering(link: torch.Tensor, **options: Any) -> Permutations:
    scores = torch.nn.functional.pad(link, (0, 1, 0, 1))
    return Permutations(scores, -scores, None, None, Options(**options))


# How to make each, and the products in an inside and an outside pass over one pair of n words.
# A beam's guide counts as a third of a window.
CHARTS: dict[str, tuple[Callable[..., Any], Callable[[int], int]]] = {
    "Whole": (ITG, lambda n: 6 * math.comb(n + 1, 3) ** 2),
    "`window=8`": (partial(ITG, window=8), window_products),
    "`beam=8`": (
        partial(ITG, beam=8),
        lambda n: 48 * math.comb(n + 1, 3) + window_products(n) // 3,
    ),
    "Reordering": (reordering, lambda n: 6 * sum((n - w) ** 2 * w for w in range(n))),
}


class Cost(NamedTuple):
    launches: int
    bytes: int
    multiply_adds: int

    @property
    def seconds(self) -> float:
        return self.launches * LAUNCH + max(self.bytes / BANDWIDTH, self.multiply_adds / RATE)


def stored_bytes(values: Any) -> int:
    tensors = (x for x in tree_leaves(values) if isinstance(x, torch.Tensor))
    return sum(
        x.itemsize * math.prod(size for size, step in zip(x.shape, x.stride(), strict=True) if step)
        for x in tensors
    )


class Traffic(TorchDispatchMode):
    """Counts the operations that compute something, and the bytes that they read and write."""

    launches = bytes = 0

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function.namespace == "itg_torch":
            with self:
                return function._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args)
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        if not (function.is_view or "empty" in name or name in ("_unsafe_view", "lift_fresh")):
            self.launches += 1
            self.bytes += stored_bytes([result, (result, args[1:]) if name in GATHERS else args])
        return result


def step(make: Callable[..., Any], link: torch.Tensor, **options: Any) -> None:
    dist = make(link.detach().requires_grad_(), validate_args=False, **options)
    dist.marginals.square().sum().backward()


def cost(chart: str, backend: str, batch: int, n: int) -> Cost:
    """Count a step. A Triton kernel is taken to fetch both factors of each product, with no cache.

    A number has 12 bytes in the first two passes, and 16 in the two with tangents, where a product
    takes three multiply-adds.
    """
    make, products = CHARTS[chart]
    link = torch.zeros(batch, n, n, device="meta")
    with (
        patch.object(space.Space, "launch") as launch,
        patch.object(trial, "_fault", return_value=None),
        patch.object(host, "read", lambda values: np.ones(values.shape, bool)),
    ):
        run = partial(step, make, link, backend=backend, dtype=torch.float32, max_memory=20 << 30)
        if backend == "triton":
            with Traffic():  # what is done only once does not count
                run()
            launch.reset_mock()
        with Traffic() as traffic:
            run()
    in_kernels = 2 * (12 + 16) * batch * products(n) * launch.called
    return Cost(
        traffic.launches + launch.call_count, traffic.bytes + in_kernels, 4 * batch * products(n)
    )


def cpu_seconds(chart: str, batch: int, n: int) -> float:
    return best_time(partial(step, CHARTS[chart][0], torch.randn(batch, n, n)), 0.2, 1)


def first_faster(chart: str, backend: str, batch: int) -> str:
    """Find the least of `LENGTHS` at which the estimate beats one core of this machine.

    A GPU's step is also charged the fixed cost of a call, which is the CPU's time for two words.
    """
    fixed = cpu_seconds(chart, 1, 2)
    for n in LENGTHS:
        if fixed + cost(chart, backend, batch, n).seconds < cpu_seconds(chart, batch, n):
            return str(n)
    return f"over {LENGTHS[-1]}"


if __name__ == "__main__":
    torch.set_num_threads(1)
    print_header(
        f"{BATCH} pairs of {WORDS} words", "back end", "launches", "GB", "G multiply-adds",
        "estimated ms", "one CPU core, measured ms", "words from which a GPU should win",
        "for one pair",
    )  # fmt: skip
    for chart in CHARTS:
        on_cpu = f"{1000 * cpu_seconds(chart, BATCH, WORDS):,.0f}"
        for backend in ("triton", "tensor"):
            counted = cost(chart, backend, BATCH, WORDS)
            print_row(
                chart, f"`{backend}`", f"{counted.launches:,}", counted.bytes / 1e9,
                f"{counted.multiply_adds / 1e9:.2f}", 1000 * counted.seconds, on_cpu,
                *(first_faster(chart, backend, batch) for batch in (BATCH, 1)),
            )  # fmt: skip
