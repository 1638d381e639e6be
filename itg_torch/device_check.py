"""Running every path that a device takes, beside the CPU's kernels, for `itg check`."""

import platform
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from itg_torch import __version__
from itg_torch.align.aligner import Aligner
from itg_torch.chart.core.arguments import Options
from itg_torch.chart.grammars import BLITG, LITG, SITG
from itg_torch.chart.itg.distribution import ITG
from itg_torch.chart.permutations.distribution import Permutations
from itg_torch.nn import ITGLoss
from itg_torch.runtime.errors import describe
from itg_torch.search.astar import astar

_TOLERANCE = {torch.float64: 1e-6, torch.float32: 5e-3}
_LONGEST_IN_WUS_FORM = 12
Make = Callable[..., Any]  # a distribution, from (batch, n, n) scores, a back end and a type


class Outcome(NamedTuple):
    path: str
    backend: str
    dtype: torch.dtype
    difference: float  # the largest from the CPU's results
    seconds: float  # of one training step, or of the whole of a search
    cpu_seconds: float
    error: str = ""

    @property
    def agrees(self) -> bool:
        return self.difference <= _TOLERANCE[self.dtype]


def _triton_version() -> str | None:
    try:
        return version("triton")
    except PackageNotFoundError:
        return None


def setting(device: torch.device) -> str:
    """Name the versions and the device, for the head of a report."""
    name = str(device)
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        name += f", {torch.cuda.get_device_name(device)}, capability {major}.{minor}"
    return (
        f"itg-torch {__version__}, torch {torch.__version__}, triton {_triton_version()},"
        f" Python {platform.python_version()}, {platform.system()} {platform.machine()},"
        f" {torch.get_num_threads()} CPU threads; device {name}"
    )


def _runs_triton(device: torch.device) -> bool:
    if _triton_version() is None or device.type != "cpu":
        return _triton_version() is not None and device.type == "cuda"
    import triton

    return bool(triton.knobs.runtime.interpret)


def _itg(link: Tensor, has_phrases: bool = False, **options: Any) -> ITG:
    phrases = link.new_full((2, 2), -1.0) if has_phrases else None
    return ITG(link, phrases=phrases, validate_args=False, **options)


def _reordering(link: Tensor, **options: Any) -> Permutations:
    return Permutations(0.0, -1.0, link / 4, None, Options(**options))


def _grammar(kind: type, link: Tensor, **options: Any) -> Any:
    link = link[:, :_LONGEST_IN_WUS_FORM, :_LONGEST_IN_WUS_FORM]
    return kind(torch.stack([link, -link], -1) if kind is SITG else link, beam=4, **options)


def _step(make: Make, link: Tensor) -> list[Tensor]:
    """Find the marginals, and a gradient through them. Reading them waits for the device."""
    link = link.detach().requires_grad_()
    marginals = make(link).marginals
    return [marginals.cpu(), torch.autograd.grad(marginals.square().sum(), link)[0].cpu()]


def _results(make: Make, link: Tensor) -> list[Tensor]:
    dist = make(link)
    gold = torch.eye(dist.event_shape[0], device=link.device)
    scores = dist.log_partition, dist.max, dist.kmax(2), ITGLoss()(dist, gold)
    is_possible = dist.log_prob(dist.sample((2,))).isfinite()
    size = link.abs().max() * link.shape[1]
    return [*_step(make, link), is_possible.cpu(), *((x / size).cpu() for x in scores)]


def _search(link: Tensor) -> list[Tensor]:
    link = link[:, :_LONGEST_IN_WUS_FORM, :_LONGEST_IN_WUS_FORM]
    return [torch.tensor([best.score for best in astar(link, heuristic="order")])]


def _align(config: str, device: str) -> list[Tensor]:
    """Train on sentences of numbered words, whose translations swap the first two."""
    sentences = [[(3 * line + at * at) % 13 for at in range(4)] for line in range(40)]
    pairs = [([f"s{w}" for w in x], [f"t{w}" for w in x[1::-1] + x[2:]]) for x in sentences]
    aligned = Aligner.train(pairs, config, device=device).align(pairs, device=device)
    return [torch.from_numpy(result.posteriors).clamp(min=0.02) for result in aligned]


def _seconds(run: Callable[[], Any]) -> float:
    run()
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def _compare(
    path: str,
    backend: str,
    dtype: torch.dtype,
    results: Sequence[Callable[[], list[Tensor]]],
    timed: Sequence[Callable[[], Any]] | None = None,
) -> Outcome:
    """Compare the first function's results with the second's. A failure is an outcome too."""
    try:
        found, wanted = (run() for run in results)
        errors = [(a.double() - b.double()).abs().max() for a, b in zip(found, wanted, strict=True)]
        there, here = map(_seconds, timed or results)
    except (RuntimeError, MemoryError, TypeError, ValueError) as error:
        return Outcome(path, backend, dtype, torch.nan, torch.nan, torch.nan, describe(error))
    return Outcome(path, backend, dtype, torch.stack(errors).max().item(), there, here)


def outcomes(device: torch.device, batch: int, words: int) -> Iterator[Outcome]:
    """Try each chart in each type and back end, and then the searches and the aligners."""
    backends = ["triton", "tensor"] if _runs_triton(device) else ["tensor"]
    dtypes = [torch.float32] if device.type == "mps" else [torch.float32, torch.float64]
    charts: dict[str, tuple[Make, list[str]]] = {
        "whole chart": (_itg, backends),
        "whole chart, phrases": (partial(_itg, has_phrases=True), backends),
        "window": (partial(_itg, has_phrases=True, window=min(8, max(words // 2, 2))), backends),
        "beam": (partial(_itg, has_phrases=True, beam=4), backends),
        "reordering": (_reordering, backends),
    }
    charts |= {x.__name__: (partial(_grammar, x), ["tensor"]) for x in (SITG, LITG, BLITG)}
    noise = torch.randn(batch, words, words, generator=torch.Generator().manual_seed(0))
    link = noise + 4 * torch.eye(words)
    probe = torch.stack([link[0], 100 * link[-1]])  # the second leaves the range of probabilities
    for (path, (make, names)), dtype in product(charts.items(), dtypes):
        for name in names:
            on_device: Make = partial(make, backend=name, dtype=dtype)
            sides = [(on_device, device), (make, torch.device("cpu"))]
            yield _compare(
                path,
                name,
                dtype,
                [partial(_results, side, probe.to(where, dtype)) for side, where in sides],
                [partial(_step, side, link.to(where, dtype)) for side, where in sides],
            )
    if torch.float64 in dtypes:
        there = "cpu:0" if device.type == "cpu" else str(device)  # plain "cpu" means the kernels
        searches = [partial(_search, link.double().to(where)) for where in (device, "cpu")]
        yield _compare("A*", "tensor", torch.float64, searches)
        for config in ("default", "sitg"):
            aligners = [partial(_align, config, where) for where in (there, "cpu")]
            yield _compare(f"aligner, {config}", "tensor", torch.float32, aligners)
