"""Checks what a caller gives `ITG`, and packs it into flat scores."""

import math
from collections.abc import Sequence
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart import memory, operators
from itg_torch.chart.scores import NEVER, Problem, Scores, cell_scores, leaf_sums, without_overflow
from itg_torch.chart.transforms import anywhere, holds_data, may_be_differentiated

BACKENDS = ("auto", "reference", "tensor", "cpu", "triton")
Score = Tensor | float
Lengths = Tensor | Sequence[int] | int | None
_HAS_TRITON = find_spec("triton") is not None
_WIDEST = 1 << 24  # no pair is longer


class Given(NamedTuple):
    """`ITG`'s scores and lengths, as the caller has them."""

    link: Tensor
    source_null: Score | None = None
    target_null: Score | None = None
    straight: Score = 0.0
    inverted: Score = 0.0
    source_lengths: Lengths = None
    target_lengths: Lengths = None
    cells: Tensor | None = None
    phrases: Tensor | None = None


class Options(NamedTuple):
    """`ITG`'s other arguments."""

    backend: str = "auto"
    max_memory: int | None = None
    window: int | None = None
    beam: int | None = None
    dtype: torch.dtype | None = None

    @property
    def budget(self) -> int:
        """As a problem's `max_memory`."""
        return 0 if self.max_memory is None else int(min(self.max_memory, 1 << 62))

    def check(self) -> None:
        if self.backend not in BACKENDS:
            choices = ", ".join(BACKENDS)
            raise ValueError(f"backend is {self.backend!r}, but must be one of {choices}")
        if self.max_memory is not None and not self.max_memory >= 1:
            raise ValueError(
                f"max_memory is {self.max_memory}, but must be a positive number of bytes"
            )
        check_count("window", self.window)
        check_count("beam", self.beam)
        if self.window is not None and self.beam is not None:
            raise ValueError(
                "window and beam cannot be combined. Give a window if inversions are short, and"
                " otherwise a beam."
            )
        if self.dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"dtype is {self.dtype!r}, but must be torch.float32 or torch.float64")


def check_count(name: str, value: int | None) -> None:
    is_whole = isinstance(value, (int, np.integer, torch.SymInt)) and not isinstance(value, bool)
    if value is not None and not (is_whole and value >= 1):
        raise ValueError(f"{name} is {value!r}, but must be a whole number from 1 up, or None")


def choose_backend(backend: str, device: torch.device) -> str:
    if backend == "cpu" and device.type != "cpu":
        raise ValueError(f"backend 'cpu' needs CPU tensors, but link is on {device}. Use 'auto'.")
    if backend == "triton" and not _HAS_TRITON:
        raise ValueError("backend 'triton' needs the triton package. Install it, or use 'tensor'.")
    if backend != "auto":
        return backend
    if device.type == "cpu":
        return "cpu"
    return "triton" if device.type == "cuda" and _HAS_TRITON else "tensor"


def choose_dtype(dtype: torch.dtype | None, device: torch.device) -> torch.dtype:
    if device.type != "mps":
        return torch.float64 if dtype is None else dtype
    if dtype == torch.float64:
        raise ValueError(
            f"{device} has no float64. Leave dtype out, or move the scores to the CPU."
        )
    return torch.float32


def _by_pair(name: str, value: Tensor, link: Tensor, *shape: int) -> Tensor:
    """Broadcast to (*batch, *shape), and flatten the batch."""
    full = (*link.shape[:-2], *shape)
    fits = value.dim() <= len(full)
    for axis in range(-value.dim(), 0):
        fits = fits and (value.shape[axis] == full[axis] or value.shape[axis] == 1)
    if not fits:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but the shape of link needs {full} or a shape"
            " that broadcasts to it"
        )
    return value.expand(full).reshape(math.prod(link.shape[:-2]), *shape)


def _beside(name: str, value: Tensor, link: Tensor) -> Tensor:
    if value.dim() and value.device != link.device:
        raise ValueError(f"{name} is on {value.device} but link is on {link.device}. Move one.")
    if value.is_complex():
        raise ValueError(f"{name} holds complex numbers, but scores must be real")
    return _sent(value, link.device)


def _sent(value: Tensor, device: torch.device) -> Tensor:
    """With no wait for the device, if that is where it goes."""
    return value.to(device, non_blocking=device.type == "cuda")


def pair_scores(name: str, value: Score | None, link: Tensor, *shape: int) -> Tensor:
    """In the type of `link`."""
    if value is None or isinstance(value, (int, float)):
        zeros = link.new_zeros(math.prod(link.shape[:-2]), *shape)
        return zeros if value is None else zeros + value
    if not isinstance(value, Tensor):
        value = _sent(torch.tensor(value, dtype=link.dtype), link.device)
    return _by_pair(name, _beside(name, value, link).to(link.dtype), link, *shape)


def pair_lengths(name: str, value: Lengths, link: Tensor, words: int, validate: bool) -> Tensor:
    if value is None:
        return torch.full((math.prod(link.shape[:-2]),), words, device=link.device)
    if not isinstance(value, Tensor):
        value = torch.tensor(value)
    if value.numel() and (value.is_floating_point() or value.dtype == torch.bool):
        raise ValueError(f"{name} must hold whole numbers of words, not {value.dtype}")
    if validate and anywhere((value < 0) | (value > words)):
        raise ValueError(f"{name} must lie between 0 and {words}, the padded length in link")
    return _by_pair(name, _sent(value.long(), link.device), link).clamp(0, words)


def phrase_sizes(phrases: Tensor | None, window: int | None) -> tuple[int, int]:
    if phrases is None:
        return 1, 1
    if not isinstance(phrases, Tensor) or phrases.dim() < 2 or min(phrases.shape[-2:]) < 1:
        raise ValueError("phrases must be a tensor of shape (*batch, n, m, P, Q), with P, Q >= 1")
    p, q = phrases.shape[-2:]
    if window is not None and max(p, q) > window:
        raise ValueError(
            f"phrases of up to {p} x {q} words do not fit a window of {window}. Widen the window,"
            " or cut the last two axes of phrases."
        )
    return p, q


def _padded(
    link: Tensor, source_null: Tensor, target_null: Tensor, problem: Problem
) -> tuple[Tensor, Tensor, Tensor]:
    """To the problem's size, with the padding made neutral."""
    rows, columns = problem.n - link.shape[1], problem.m - link.shape[2]
    source, target = problem.words()
    return (
        torch.where(source[:, :, None] & target[:, None], pad(link, (0, columns, 0, rows)), NEVER),
        torch.where(source, pad(source_null, (0, rows)), 0.0),
        torch.where(target, pad(target_null, (0, columns)), 0.0),
    )


def _leaves(links: Tensor, phrases: Tensor | None, link: Tensor, problem: Problem) -> Tensor:
    """From the padded `links` of the caller's `link`."""
    if phrases is None:
        return links[..., None, None]
    n, m = link.shape[-2:]
    padding = (0, problem.m - m, 0, problem.n - n)
    phrases = cell_scores(_beside("phrases", phrases, link), link.dtype)
    phrases = _by_pair("phrases", phrases, link, n, m, problem.p, problem.q)
    sums = leaf_sums(links, problem.p, problem.q, NEVER)
    return torch.where(sums == NEVER, NEVER, sums + pad(phrases, (0, 0, 0, 0, *padding)))


def _cells(cells: Tensor, link: Tensor, problem: Problem) -> Tensor:
    if not isinstance(cells, Tensor):
        raise ValueError("cells must be a tensor of shape (*batch, n + 1, n + 1, m + 1, m + 1)")
    n, m = link.shape[-2:]
    rows, columns = problem.n - n, problem.m - m
    cells = _by_pair("cells", _beside("cells", cells, link), link, n + 1, n + 1, m + 1, m + 1)
    return pad(cells, (0, columns, 0, columns, 0, rows, 0, rows)) if rows or columns else cells


def with_cells(flat: Tensor, problem: Problem) -> tuple[Tensor, Problem]:
    """With the cells among the flat scores, where they have marginals and a gradient."""
    if problem.split(flat).cells is not None:
        return flat, problem
    if not torch.compiler.is_compiling():
        size = 2 * flat.element_size() * flat.shape[0] * problem.cell_count
        memory.require(size, problem, "a score and a marginal for each cell of this batch")
    if problem.cells is None:
        return pad(flat, (0, problem.cell_count)), problem
    cells = torch.where(problem.real_cells(), cell_scores(problem.cells, flat.dtype), 0.0)
    return torch.cat([flat, cells.flatten(1)], 1), problem._replace(cells=None)


def require_scores(name: str, wrong: Tensor) -> None:
    if anywhere(wrong):
        raise ValueError(f"{name} holds NaN or +inf. Scores must be finite, or -inf to forbid.")


def _check_values(flat: Tensor, has_phrases: bool, problem: Problem) -> None:
    """With one wait for the device, unless something is wrong."""
    wrong = ~(flat < math.inf)
    of_cells = None
    if problem.cells is not None and problem.cells.is_floating_point():
        of_cells = (~(problem.cells < math.inf) & problem.real_cells()).any()
    if anywhere(wrong if of_cells is None else wrong.any() | of_cells):
        leaves = "link or phrases" if has_phrases else "link"
        names = leaves, "source_null", "target_null", "straight or inverted", "cells"
        for name, part in zip(names, (*problem.split(wrong)[:4], of_cells), strict=True):
            if part is not None:
                require_scores(name, part)


def _with_beam(flat: Tensor, problem: Problem, beam: int) -> Problem:
    target_spans = problem.m * (problem.m + 1) // 2
    if isinstance(target_spans, int) and not torch.compiler.is_compiling() and beam >= target_spans:
        return problem
    kept = operators.choose_beam(flat.detach(), torch.sym_min(beam, target_spans), *problem)
    return problem._replace(kept=kept)


def pack(given: Given, options: Options, validate: bool) -> tuple[Tensor, Problem]:
    """A copy of the scores, with at least one word a side and the padding made neutral."""
    link = given.link
    if not isinstance(link, Tensor) or link.dim() < 2:
        raise ValueError("link must be a tensor of shape (*batch, n, m)")
    options.check()
    validate = validate and holds_data(link)
    link = _beside("link", link, link).to(choose_dtype(options.dtype, link.device))
    n, m = link.shape[-2:]
    source = pair_lengths("source_lengths", given.source_lengths, link, n, validate)
    target = pair_lengths("target_lengths", given.target_lengths, link, m, validate)
    p, q = phrase_sizes(given.phrases, options.window)
    problem = Problem(
        lengths=torch.stack([source, target], 1),
        cells=None,
        kept=None,
        n=n if n > 0 else 1,
        m=m if m > 0 else 1,
        p=p,
        q=q,
        window=0 if options.window is None else min(int(options.window), _WIDEST),
        backend=choose_backend(options.backend, link.device),
        max_memory=options.budget,
        penalised=False,
    )
    links = _by_pair("link", link, link, n, m)
    source_null = pair_scores("source_null", given.source_null, link, n)
    target_null = pair_scores("target_null", given.target_null, link, m)
    has_lengths = given.source_lengths is not None or given.target_lengths is not None
    if has_lengths or n == 0 or m == 0:
        links, source_null, target_null = _padded(links, source_null, target_null, problem)
    rules = (
        pair_scores("straight", given.straight, link),
        pair_scores("inverted", given.inverted, link),
    )
    leaves = _leaves(links, given.phrases, link, problem)
    flat = Scores(leaves, source_null, target_null, torch.stack(rules, 1), None).flat()
    if given.cells is not None:
        problem = problem._replace(cells=_cells(given.cells, link, problem))
    if validate:
        _check_values(flat, given.phrases is not None, problem)
    flat = without_overflow(flat)
    cells = problem.cells
    if cells is not None and cells.is_floating_point() and may_be_differentiated(cells):
        flat, problem = with_cells(flat, problem)
    elif cells is not None:
        problem = problem._replace(cells=cells.detach())
    if options.beam is not None:
        problem = _with_beam(flat, problem, int(options.beam))
    return flat, problem
