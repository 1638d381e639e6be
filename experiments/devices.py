"""Checks every device path against the compiled CPU back end, and times it.

With --data, it compares each aligner's error rate instead. Exits with 1 if any result differs.
"""

import argparse
import sys
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import torch
from common import print_header, print_row, read_set
from timing import best_time

from itg_torch import BLITG, ITG, LITG, SITG, Aligner, astar
from itg_torch.metrics.alignment import score_links
from itg_torch.nn import ITGLoss, ITGReordering

CHARTS = {"whole": (32, {}), "window 8": (128, {"window": 8}), "beam 8": (64, {"beam": 8})}
CONFIGS = ["ibm1", "hmm", "default", "sitg", "sitg-5", "sitg-10", "litg", "blitg"]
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


def grammar(kind: type, link: torch.Tensor) -> list[torch.Tensor]:
    link = link.detach().requires_grad_()
    dist = kind(torch.stack([link, -link], -1) if kind is SITG else link, beam=4)
    found = [dist.marginals, dist.max, dist.entropy()]
    return [x.cpu() for x in (*found, *torch.autograd.grad(found[0].square().sum(), link))]


def search(link: torch.Tensor) -> list[torch.Tensor]:
    return [torch.tensor([best.score for best in astar(link, heuristic="order")])]


def align(device: torch.device | str) -> list[torch.Tensor]:
    lines = SAMPLE.read_text(encoding="utf-8").splitlines()
    pairs = [tuple(line.split(" ||| ")) for line in lines]
    aligned = Aligner.train(pairs, device=device).align(pairs)
    return [torch.from_numpy(result.posteriors).clamp(min=0.02) for result in aligned]


def others(device: torch.device, batch: int, shorter: int) -> list[bool]:
    scores = torch.randn(2, batch, 64 // shorter, 64 // shorter)
    runs = {"`ITGReordering`": (partial(reorder, scores.to(device)), partial(reorder, scores))}
    if device.type != "mps":  # these need float64
        link = scores[0, :, :12, :12].double()
        for kind in (SITG, LITG, BLITG):
            runs[f"`{kind.__name__}`"] = (
                partial(grammar, kind, link.to(device)),
                partial(grammar, kind, link),
            )
        runs["`astar`"] = partial(search, link.to(device)), partial(search, link)
        runs["the aligner"] = partial(align, device), partial(align, "cpu")
    print_header("path", "largest difference", "ms", "on the CPU, ms")
    passed = []
    for name, (there, here) in runs.items():
        error = difference(there(), here())
        passed.append(error <= TOLERANCE[torch.float32])
        verdict = f"{error:.0e}" if passed[-1] else f"{error:.0e} FAILS"
        print_row(name, verdict, *(1000 * best_time(run, 0, 1) for run in (there, here)))
    return passed


def error_rates(device: torch.device, data: Path, configs: list[str], pairs: int) -> list[bool]:
    """Each learns from the Hansards test text and some more pairs, and aligns the former."""
    corpus = read_set(data, "hansards-enfr-10k")
    test = corpus.text["test"]
    text = test + corpus.text["train"][:pairs]
    there = "cpu:0" if device.type == "cpu" else device  # plain "cpu" means the kernels
    print_header("config", f"AER on {there}", "by the kernels")
    passed = []
    for config in configs:
        rates = []
        for where in (there, "cpu"):
            options = {"device": where, "threads": torch.get_num_threads()}
            results = Aligner.train(text, config, **options).align(test, **options)
            rates.append(100 * score_links((x.links for x in results), corpus.gold["test"]).aer)
        passed.append(abs(rates[0] - rates[1]) <= 0.1)
        print_row(config, *(f"{rate:.2f}" for rate in rates))
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, help="by default, the GPU")
    parser.add_argument("--batch", type=int, default=16)
    parser.add_argument("--shorter", type=int, default=1, help="divides the lengths")
    parser.add_argument("--data", type=Path, help="see docs/data.md")
    parser.add_argument("--configs", nargs="+", default=CONFIGS)
    parser.add_argument("--pairs", type=int, default=300, help="of training text, with --data")
    given = parser.parse_args()
    device = given.device or torch.accelerator.current_accelerator(check_available=True)
    if device is None:
        parser.error("there is no GPU. To try the paths without one: --device cpu --shorter 8")
    torch.manual_seed(0)
    if given.data:
        passed = error_rates(device, given.data, given.configs, given.pairs)
    else:
        passed = [x for part in (charts, others) for x in part(device, given.batch, given.shorter)]
    print(f"\n{sum(passed)} of {len(passed)} paths agree on {device}.")
    sys.exit(not all(passed))
