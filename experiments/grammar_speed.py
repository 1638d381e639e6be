"""The speed of `SITG`, `LITG` and `BLITG`: each back end's E-step, hooks, and brackets.

All on one thread, with the models that `grammars.py --models FOLDER` saved. The hooks' table is
Figure 3 of Zhang and Gildea's bilexical paper.
"""

import math
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import arguments, print_header, print_row
from grammars import LONGEST, batches, texts
from matplotlib.figure import Figure
from timing import best_time

from itg_torch import BLITG, SITG
from itg_torch.align import storage
from itg_torch.chart.labelled import cpu
from itg_torch.corpus.brackets import compatible_spans, limits


def e_steps(folder: Path, pairs: list) -> None:
    print_header(f"E-step of {len(pairs):,} pairs", "`cpu`, s", "`tensor`, s", "ratio")
    for name in ("sitg-5", "litg", "blitg"):
        model = storage.load(folder / name)
        steps = [
            [partial(model.expect, batch, device) for device in (None, "cpu")]
            for batch in batches(model, pairs)
        ]
        compiled, tensors = np.sum([[best_time(x, 0, 1) for x in both] for both in steps], 0)
        print_row(name, f"{compiled:.2f}", f"{tensors:.2f}", tensors / compiled)


def without_hooks(link: torch.Tensor, rules: torch.Tensor) -> SITG:
    """The BLITG with each head as a nonterminal, so that every edge visits all pairs of heads."""
    n = len(link)
    same = torch.eye(n + 1).log()
    by_first = same[:, :, None] + rules[..., :, None, :, 0]
    by_second = same[:, None, :] + rules[..., :, :, None, 1]
    straight, inverted = torch.logaddexp(by_first, by_second)
    straight[n, :n] = straight[n, :, :n] = inverted[n, :n] = inverted[n, :, :n] = -math.inf
    leaves = link[..., None] + same[:n, None], same[:n], same[n]
    return SITG(*leaves, straight=straight, inverted=inverted, backend="tensor")


def hook_times(n: int) -> list[float]:
    """With hooks and without, compiled and then on tensors, for the same whole chart."""
    link, rules = torch.randn(n, n).double(), torch.randn(2, n + 1, n + 1, 2).double() - 2
    with_hooks = partial(BLITG, link, straight=rules[0], inverted=rules[1], backend="tensor")
    dist = with_hooks()
    torch.testing.assert_close(dist.marginals, without_hooks(link, rules).marginals)

    def compiled(hooks: bool) -> None:
        pair = cpu.Batch(dist._flat, dist._problem).pair(0, n, n)
        cpu.expect(pair, math.inf, hooks)

    runs = [
        partial(compiled, True),
        partial(compiled, False),
        lambda: with_hooks().marginals,
        lambda: without_hooks(link, rules).marginals,
    ]
    return [1000 * best_time(run, 0.5, 2) for run in runs]


def hooks(lengths: list[int], picture: Path | None) -> None:
    print_header("BLITG marginals, words", "`cpu`, ms", "speed-up", "`tensor`, ms", "speed-up")
    rows = np.array([hook_times(n) for n in lengths])
    for n, (compiled, plain, tensors, plain_tensors) in zip(lengths, rows, strict=True):
        print_row(n, compiled, plain / compiled, tensors, plain_tensors / tensors)
    if picture:
        figure = Figure(figsize=(9, 3.2), layout="constrained")
        for axis, name, times in zip(
            figure.subplots(1, 2), ("cpu", "tensor"), np.hsplit(rows, 2), strict=True
        ):
            axis.plot(lengths, times, "o-", label=["with hooks", "without"])
            axis.set(title=name, xlabel="words", ylabel="ms a pair")
            axis.legend()
        figure.savefig(picture, dpi=100)


def halves(start: int, stop: int) -> list[tuple[int, int]]:
    middle = (start + stop) // 2
    return [(start, stop), *halves(start, middle), *halves(middle, stop)] if middle > start else []


def brackets() -> None:
    def marginals(link: torch.Tensor, spans: torch.Tensor) -> torch.Tensor:
        return SITG(link, source_spans=spans, target_spans=spans).marginals

    print_header("SITG marginals, fully bracketed, words", "ms", "microseconds over n m")
    for n in (25, 50, 100, 200):
        spans = torch.from_numpy(compatible_spans(limits(n, halves(0, n))))
        seconds = best_time(partial(marginals, torch.randn(n, n, 5), spans), 0.2, 1)
        print_row(n, 1000 * seconds, 1e6 * seconds / n**2)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--models", type=Path, required=True)
    parser.add_argument("--pairs", type=int, default=1000)
    parser.add_argument("--lengths", type=int, nargs="+", default=[5, 10, 15, 18])
    parser.add_argument("--picture", type=Path)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    short = [pair for pair in texts(options.data)[2] if max(map(len, pair)) <= LONGEST]
    e_steps(options.models, short[-options.pairs :])
    hooks(options.lengths, options.picture)
    brackets()


if __name__ == "__main__":
    main()
