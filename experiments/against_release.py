"""The charts' time and memory, as ratios to a released commit. Needs no data.

Each case is the marginals and a backward pass through them, on one thread and in a fresh process.
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
from timing import best_time, planted, resident

import itg_torch

ROOT = Path(__file__).parents[1]
# The distribution, the batch, the words, the lift of planted scores or None for noise, and options.
CASES = {
    "whole 4": ("ITG", 1, 4, None, {}),
    "whole 10": ("ITG", 64, 10, None, {}),
    "whole 10, padded to 40": ("ITG", 64, 40, None, {"source_lengths": 10, "target_lengths": 10}),
    "whole 16": ("ITG", 32, 16, None, {}),
    "whole 25": ("ITG", 8, 25, None, {}),
    "whole 32": ("ITG", 4, 32, None, {}),
    "whole 40": ("ITG", 2, 40, None, {}),
    "window 512": ("ITG", 1, 512, None, {"window": 8}),
    "window 128": ("ITG", 2, 128, None, {"window": 8}),
    "beam 12": ("ITG", 16, 12, None, {"beam": 8}),
    "beam 32": ("ITG", 8, 32, None, {"beam": 8}),
    "beam 32, planted": ("ITG", 8, 32, 6, {"beam": 8}),
    "beam 64, planted": ("ITG", 2, 64, 6, {"beam": 8}),
    "beam 128": ("ITG", 1, 128, None, {"beam": 8}),
    "beam 128, planted": ("ITG", 1, 128, 6, {"beam": 8}),
    "beam 256": ("ITG", 1, 256, None, {"beam": 8}),
    "SITG beam 24": ("SITG", 4, 24, 6, {"beam": 8}),
    "SITG beam 24, noise": ("SITG", 4, 24, None, {"beam": 8}),
    "BLITG beam 16": ("BLITG", 4, 16, 6, {"beam": 8}),
    "tensor whole 24": ("ITG", 8, 24, None, {"backend": "tensor"}),
    "tensor window 24": ("ITG", 8, 24, None, {"backend": "tensor", "window": 8}),
    "tensor window 96": ("ITG", 1, 96, None, {"backend": "tensor", "window": 8}),
    "tensor beam 24": ("ITG", 8, 24, 6, {"backend": "tensor", "beam": 4}),
    "tensor beam 64": ("ITG", 2, 64, 6, {"backend": "tensor", "beam": 8}),
}


def step(name: str, link: torch.Tensor, **options: object) -> None:
    link = link.detach().requires_grad_()
    dist = getattr(itg_torch, name)(link[..., None] if name == "SITG" else link, **options)
    dist.marginals.square().sum().backward()


def measure(case: str) -> None:
    """Print a case's seconds, and its megabytes above those in use once the kernels are loaded."""
    name, batch, n, lift, options = CASES[case]
    random.seed(0)
    torch.manual_seed(0)
    torch.set_num_threads(1)
    link = torch.randn(batch, n, n) if lift is None else planted(n, lift, batch)[0]
    step(name, link[:1, :10, :10], **options)
    before = resident("VmRSS")
    print(best_time(partial(step, name, link, **options)), resident("VmHWM") - before)


def in_checkout(tree: Path, case: str) -> list[float]:
    code = f"import against_release; against_release.measure({case!r})"
    path = os.pathsep.join([str(tree), str(ROOT / "experiments")])
    printed = subprocess.check_output(
        [sys.executable, "-P", "-c", code], env=os.environ | {"PYTHONPATH": path}
    )
    return list(map(float, printed.split()))


def compared(release: Path, case: str, repeats: int = 1) -> tuple[list[float], list[float]]:
    """This checkout's best `measure` and the release's. They take turns."""
    runs = [[in_checkout(tree, case) for tree in (ROOT, release)] for _ in range(repeats)]
    ours, theirs = map(min, zip(*runs, strict=True))
    return ours, theirs


def main() -> None:
    import peers  # these import modules that a release may not have
    from common import print_header, print_row

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default="d2ce56c", help="the commit to compare with")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    options = parser.parse_args()
    print_header("case", "ms", "of the release's", "MB", "the release's")
    with tempfile.TemporaryDirectory() as folder:
        release = peers.checkout(ROOT, options.release, Path(folder) / "release")
        for case in options.cases:
            ours, theirs = compared(release, case)
            print_row(case, 1000 * ours[0], f"{ours[0] / theirs[0]:.2f}", ours[1], theirs[1])


if __name__ == "__main__":
    main()
