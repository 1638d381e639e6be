"""Checks every device path against the compiled CPU back end, and times it. Needs no data.

Exits with 1 if any result differs.
"""

import argparse
import sys
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import torch
from common import best_time, print_header, print_row

from itg_torch import ITG, Aligner
from itg_torch.nn import ITGLoss, ITGReordering

CHARTS = {"whole": (32, {}), "window 8": (128, {"window": 8}), "beam 8": (64, {"beam": 8})}
SAMPLE = Path(__file__).parents[1] / "examples" / "sample.en-es"
TOLERANCE = {torch.float64: 1e-6, torch.float32: 5e-3}


def distribution(link: torch.Tensor, phrases: bool, **options: Any) -> ITG:
    sizes = link.new_full((2, 2), -1.0) if phrases else None
    return ITG(link, phrases=sizes, validate_args=False, **options)


def step(link: torch.Tensor, **options: Any) -> list[torch.Tensor]:
    """Marginals, and a gradient through them."""
    link = link.detach().requires_grad_()
    marginals = distribution(link, **options).marginals
    return [marginals.cpu(), torch.autograd.grad(marginals.square().sum(), link)[0].cpu()]


def results(link: torch.Tensor, **options: Any) -> list[torch.Tensor]:
    dist = distribution(link, **options)
    size = link.abs().max() * link.shape[1]
    gold = torch.eye(link.shape[1], device=link.device)
    scores = dist.log_partition, dist.max, dist.kmax(2), ITGLoss()(dist, gold)
    possible = dist.log_prob(dist.sample((2,))).isfinite().float()
    return [*step(link, **options), possible.cpu(), *((x / size).cpu() for x in scores)]


def difference(found: list[torch.Tensor], wanted: list[torch.Tensor]) -> float:
    errors = [(a.double() - b.double()).abs().max() for a, b in zip(found, wanted, strict=True)]
    return torch.stack(errors).max().item()


def charts(device: torch.device, batch: int, shorter: int) -> list[bool]:
    backends = ["tensor", *["triton"] * (device.type == "cuda" and bool(find_spec("triton")))]
    dtypes = [torch.float32, *[torch.float64] * (device.type != "mps")]
    print_header(
        "chart", "words", "phrases", "type", "back end", "deviation", "largest difference",
        f"a step of {batch} pairs, ms", "on the CPU, ms",
    )  # fmt: skip
    passed = []
    for name, phrases, dtype, backend, deviation in product(
        CHARTS, (False, True), dtypes, backends, (1, 100)
    ):
        words = CHARTS[name][0] // shorter
        options = CHARTS[name][1] | {"phrases": phrases}
        link = deviation * (torch.randn(batch, words, words) + 4 * torch.eye(words)).to(dtype)
        there = partial(step, link.to(device), dtype=dtype, backend=backend, **options)
        found = results(link[:2].to(device), dtype=dtype, backend=backend, **options)
        error = difference(found, results(link[:2], **options))
        passed.append(error <= TOLERANCE[dtype])
        times = (1000 * best_time(run, 0, 1) for run in (there, partial(step, link, **options)))
        verdict = f"{error:.0e}" if passed[-1] else f"{error:.0e} FAILS"
        print_row(name, words, phrases, dtype, backend, deviation, verdict, *times)
    return passed


def reorder(scores: torch.Tensor) -> list[torch.Tensor]:
    scores = scores.detach().requires_grad_()
    dist = ITGReordering().distribution(*scores)
    found = [dist.marginals, dist.entropy() / scores.shape[2], dist.argmax]
    return [x.cpu() for x in (*found, *torch.autograd.grad(found[0].square().sum(), scores))]


def align(device: torch.device | str) -> list[torch.Tensor]:
    lines = SAMPLE.read_text(encoding="utf-8").splitlines()
    pairs = [tuple(line.split(" ||| ")) for line in lines]
    aligned = Aligner.train(pairs, device=device).align(pairs)
    return [torch.from_numpy(result.posteriors).clamp(min=0.02) for result in aligned]


def others(device: torch.device, batch: int, shorter: int) -> list[bool]:
    scores = torch.randn(2, batch, 64 // shorter, 64 // shorter)
    runs = {"`ITGReordering`": (partial(reorder, scores.to(device)), partial(reorder, scores))}
    if device.type != "mps":  # the aligner needs float64
        runs["the aligner"] = partial(align, device), partial(align, "cpu")
    print_header("path", "largest difference", "ms", "on the CPU, ms")
    passed = []
    for name, (there, here) in runs.items():
        error = difference(there(), here())
        passed.append(error <= TOLERANCE[torch.float32])
        verdict = f"{error:.0e}" if passed[-1] else f"{error:.0e} FAILS"
        print_row(name, verdict, *(1000 * best_time(run, 0, 1) for run in (there, here)))
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, help="by default, the GPU")
    parser.add_argument("--batch", type=int, default=16)
    parser.add_argument("--shorter", type=int, default=1, help="divides the lengths")
    given = parser.parse_args()
    device = given.device or torch.accelerator.current_accelerator(check_available=True)
    if device is None:
        parser.error("there is no GPU. To try the paths without one: --device cpu --shorter 8")
    torch.manual_seed(0)
    passed = [ok for part in (charts, others) for ok in part(device, given.batch, given.shorter)]
    print(f"\n{sum(passed)} of {len(passed)} paths agree on {device}.")
    sys.exit(not all(passed))
