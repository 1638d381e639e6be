"""Windows, beams and float32: their speed, their memory and their error.

With `--data`, also the beam's error on the scores of a trained aligner.
"""

import argparse
import math
import multiprocessing
import random
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch
from common import mean, print_header, print_row, read_set
from timing import best_time, matmul_rate, planted, resident

from itg_torch import ITG, Aligner
from itg_torch.nn import ITGReordering

LENGTHS = (16, 32, 64, 128, 256, 512)
CHARTS: dict[str, tuple[dict[str, Any], int]] = {  # and the longest that is measured
    "whole chart": ({}, 64),
    "`dtype=torch.float32`": ({"dtype": torch.float32}, 64),
    "`window=4`": ({"window": 4}, 512),
    "`window=8`": ({"window": 8}, 512),
    "`window=16`": ({"window": 16}, 512),
    "`beam=8`": ({"beam": 8}, 512),
}


def marginals(link: torch.Tensor, **options: Any) -> torch.Tensor:
    return ITG(link, **options).marginals


def step(link: torch.Tensor, **options: Any) -> None:
    link = link.detach().requires_grad_()
    marginals(link, **options).square().sum().backward()


def window_against_matmul() -> None:
    print_header(
        "pairs", "words", "window", "marginals, ms a pair", "matmul, G multiply-adds/s", "% of that"
    )
    for batch, n, window in ((1, 128, 8), (16, 128, 8), (1, 128, 16), (1, 512, 8)):
        rate = matmul_rate()
        seconds = best_time(partial(marginals, torch.randn(batch, n, n), window=window)) / batch
        share = 100 * 6 * n * n * math.comb(window, 2) ** 2 / seconds / rate
        print_row(batch, n, window, 1000 * seconds, rate / 1e9, share)


def error(found: torch.Tensor, exact: torch.Tensor) -> float:
    """Summed over the links, for each source word."""
    return (found - exact).abs().sum(-1).mean().item()


def beam_on_planted_scores() -> None:
    beams = (1, 4, 8, 16)
    print_header("error a word, at 40 words", *(f"k = {k}" for k in beams))
    for lift in (9, 6, 0):
        link = planted(40, lift, 24)[0]
        exact = marginals(link)
        print_row(f"lift {lift}", *(f"{error(marginals(link, beam=k), exact):.4f}" for k in beams))
    print_header("128 words, k = 8", "% of the permutation", "ms", "whole chart at 48 words, ms")
    for lift in (9, 6):
        link, links = planted(128, lift, 8)
        found = 100 * (marginals(link, beam=8).argmax(2) == links.argmax(2)).float().mean().item()
        ours = best_time(partial(marginals, link, beam=8), repeats=1) / len(link)
        whole = best_time(partial(marginals, planted(48, lift, 1)[0]))
        print_row(f"lift {lift}", found, 1000 * ours, 1000 * whole)


def beam_on_noise() -> None:
    """Scores as an untrained model gives them. Each figure is the least of the batch's pairs."""
    print_header(
        "words", "pairs", "best score, of window=4's", "expected links, of window=4's",
        "those with the target reversed", "log count, k = 4",
    )  # fmt: skip
    for n, batch in (8, 200), (32, 100), (64, 32), (128, 8), (256, 3):
        link = torch.randn(batch, n, n)
        beam, window = ITG(link, beam=8), ITG(link, window=4)
        links = window.marginals.sum((1, 2))
        shares = [beam.max / window.max, beam.marginals.sum((1, 2)) / links]
        shares.append(marginals(link.flip(2), beam=8).sum((1, 2)) / links)
        counts = ITG(link, beam=4).log_count
        print_row(n, batch, *(f"{x.min():.2f}" for x in shares), counts.min().item())
    print_header("32 words, mean of the scores", "best score, of the whole chart's")
    for offset in (3, 0, -1, -2, -3):
        link = torch.randn(48, 32, 32) + offset
        print_row(offset, f"{ITG(link, beam=8).max.sum() / ITG(link).max.sum():.2f}")


def beam_on_real_scores(data: Path) -> None:
    """Test pairs, scored from the HMMs' posteriors with the default aligner's sharpness."""
    print_header(
        "set", "pairs of 30 to 50 words", "error a word, k = 4", "k = 8", "k = 16",
        "% of the best links, k = 8", "pairs of over 60", "% of k = 64's best links, k = 8", "ms",
    )  # fmt: skip
    for name in ("tsinghua-zhen", "kftt-jaen"):
        pairs = read_set(data, name)
        aligner = Aligner.train(pairs.everything, "hmm")
        scores = [
            8 * (torch.from_numpy(result.posteriors).double() - 0.45)
            for result in aligner.align(pairs.text["test"])
        ]
        short = [x for x in scores if 30 <= min(x.shape) <= max(x.shape) <= 50][:40]
        long = [x for x in scores if min(x.shape) > 60][:40]
        exact = [marginals(x) for x in short]
        errors = (
            f"{mean(map(error, (marginals(x, beam=k) for x in short), exact)):.4f}"
            for k in (4, 8, 16)
        )
        seconds = best_time(lambda: [marginals(x, beam=8) for x in long], repeats=1)  # noqa: B023
        print_row(
            name, len(short), *errors, recall(short, None), len(long), recall(long, 64),
            1000 * seconds / max(len(long), 1),
        )  # fmt: skip


def recall(links: list[torch.Tensor], wider: int | None) -> float:
    best = [(ITG(x, beam=8).argmax, ITG(x, beam=wider).argmax) for x in links]
    return (
        100
        * sum((a * b).sum().item() for a, b in best)
        / max(sum(b.sum().item() for _, b in best), 1)
    )


def float32() -> None:
    print_header("32 words, deviation", "float64, ms a pair", "float32", "ratio", "largest error")
    for deviation in (0.1, 1, 3, 10, 100, 10_000):
        link = deviation * torch.randn(16, 32, 32)
        single = partial(marginals, link, dtype=torch.float32)
        slow, fast = (best_time(run, repeats=2) for run in (partial(marginals, link), single))
        worst = (single() - marginals(link)).abs().max()
        print_row(
            str(deviation), 1000 * slow / 16, 1000 * fast / 16, f"{slow / fast:.2f}", f"{worst:.0e}"
        )


def cost(run: Callable[[int], Any], n: int) -> tuple[float, float]:
    """Milliseconds, and megabytes above those in use once the kernels are loaded."""
    torch.set_num_threads(1)
    run(20)
    before = resident("VmRSS")
    return 1000 * best_time(partial(run, n), 0.2, repeats=1), resident("VmHWM") - before


def train_on(options: dict[str, Any], n: int) -> None:
    step(planted(n, 6, 1)[0], **options)


def backward_through(module: Callable[..., torch.Tensor], *inputs: torch.Tensor) -> None:
    module(*inputs).square().sum().backward()


def reorder(n: int) -> None:
    backward_through(ITGReordering(), *torch.randn(2, 1, n + 1, n + 1, requires_grad=True))


def print_costs(name: str, run: Callable[[int], Any], lengths: list[int]) -> None:
    """In a fresh process. Lengths rise, so each sets a new peak."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        costs = process.map(partial(cost, run), lengths)
        print_row(name, *(f"{ms:,.0f}; {mb:,.0f}" for ms, mb in costs))


def by_length() -> None:
    """One pair's marginals, and a backward pass through them."""
    print_header("ms; MB", *map(str, LENGTHS))
    for name, (options, longest) in CHARTS.items():
        print_costs(name, partial(train_on, options), [n for n in LENGTHS if n <= longest])


def reordering() -> None:
    print_header("ms; MB", "96", "192")
    print_costs("`ITGReordering`", reorder, [96, 192])
    print_header("ms for 64 sequences of", "layer", "reordering", "compiled", "window=4")
    layer = torch.nn.TransformerEncoderLayer(128, 4, 512, batch_first=True)
    orders = ITGReordering(), torch.compile(ITGReordering()), ITGReordering(window=4)
    for n in (12, 40):
        scores = torch.randn(2, 64, n + 1, n + 1, requires_grad=True)
        steps = [(layer, torch.randn(64, n, 128)), *((module, *scores) for module in orders)]
        print_row(n, *(1000 * best_time(partial(backward_through, *x), 2) for x in steps))


if __name__ == "__main__":
    parts = {
        "window": window_against_matmul,
        "beam": beam_on_planted_scores,
        "noise": beam_on_noise,
        "float32": float32,
        "lengths": by_length,
        "reordering": reordering,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="see docs/data.md")
    parser.add_argument("--parts", nargs="*", choices=list(parts), default=list(parts))
    options = parser.parse_args()
    torch.set_num_threads(1)
    for part in options.parts:
        random.seed(0)
        torch.manual_seed(0)
        parts[part]()
    if options.data:
        beam_on_real_scores(options.data)
