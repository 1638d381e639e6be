"""Checks what a caller gives `ITG`, and packs it into flat scores."""

import math
from collections.abc import Sequence
from importlib.util import find_spec

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart import memory
from itg_torch.chart.scores import NEVER, Problem, Scores

BACKENDS = ("auto", "reference", "tensor", "cpu", "triton")
Score = Tensor | float
Lengths = Tensor | Sequence[int] | int | None
_HAS_TRITON = find_spec("triton") is not None


def _choose_backend(backend: str, device: torch.device) -> str:
    if backend not in BACKENDS:
        raise ValueError(f"backend is {backend!r}, but must be one of {', '.join(BACKENDS)}")
    if backend == "cpu" and device.type != "cpu":
        raise ValueError(f"backend 'cpu' needs CPU tensors, but link is on {device}. Use 'auto'.")
    if backend == "triton" and not _HAS_TRITON:
        raise ValueError("backend 'triton' needs the triton package. Install it, or use 'tensor'.")
    if backend != "auto":
        return backend
    if device.type == "cpu":
        return "cpu"
    return "triton" if device.type == "cuda" and _HAS_TRITON else "tensor"


def _by_pair(name: str, value: Tensor, link: Tensor, *shape: int) -> Tensor:
    """Broadcast to (*batch, *shape), and flatten the batch."""
    full = (*link.shape[:-2], *shape)
    sizes = zip(reversed(value.shape), reversed(full), strict=False)
    if value.dim() > len(full) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but link of shape {tuple(link.shape)} needs"
            f" {full} or a shape that broadcasts to it"
        )
    return value.expand(full).reshape(math.prod(link.shape[:-2]), *shape)


def _score(name: str, value: Score | None, link: Tensor, *shape: int) -> Tensor:
    if not isinstance(value, Tensor):
        value = torch.tensor(
            0.0 if value is None else value, dtype=torch.float64, device=link.device
        )
    elif value.dim() and value.device != link.device:
        raise ValueError(f"{name} is on {value.device} but link is on {link.device}. Move one.")
    return _by_pair(name, value.to(link.device, torch.float64), link, *shape)


def _lengths(name: str, value: Lengths, link: Tensor, words: int, validate: bool) -> Tensor:
    if not isinstance(value, Tensor):
        value = torch.tensor(words if value is None else value, device=link.device)
    if value.numel() and (value.is_floating_point() or value.dtype == torch.bool):
        raise ValueError(f"{name} must hold whole numbers of words, not {value.dtype}")
    if validate and ((value < 0) | (value > words)).any():
        raise ValueError(f"{name} must lie between 0 and {words}, the padded length in link")
    return _by_pair(name, value.to(link.device, torch.int64), link).clamp(0, words)


def pack(
    link: Tensor,
    nulls: tuple[Score | None, Score | None],
    rules: tuple[Score, Score],
    cells: Tensor | None,
    lengths: tuple[Lengths, Lengths],
    backend: str,
    max_memory: int | None,
    validate: bool,
) -> tuple[Tensor, Problem]:
    """A float64 copy of the scores, with at least one word a side and the padding made neutral."""
    if not isinstance(link, Tensor) or link.dim() < 2:
        raise ValueError("link must be a tensor of shape (*batch, n, m)")
    validate = validate and not torch.compiler.is_compiling() and memory.holds_data(link)
    n, m = link.shape[-2:]
    source = _lengths("source_lengths", lengths[0], link, n, validate)
    target = _lengths("target_lengths", lengths[1], link, m, validate)
    if max_memory is not None and max_memory <= 0:
        raise ValueError(f"max_memory is {max_memory}, but must be a positive number of bytes")
    backend = _choose_backend(backend, link.device)
    problem = Problem(
        torch.stack([source, target], 1), max(n, 1), max(m, 1), backend, int(max_memory or 0)
    )
    rows, columns = problem.n - n, problem.m - m
    in_source, in_target = problem.words()
    links = pad(_score("link", link, link, n, m), (0, columns, 0, rows))
    if cells is not None:
        cells = torch.where(cells, 0.0, NEVER) if cells.dtype == torch.bool else cells
        cells = _score("cells", cells, link, n + 1, n + 1, m + 1, m + 1)
        if rows or columns:
            cells = pad(cells, (0, columns, 0, columns, 0, rows, 0, rows))
        cells = torch.where(problem.real_cells(), cells, 0.0)
    scores = Scores(
        torch.where(in_source[:, :, None] & in_target[:, None, :], links, NEVER),
        torch.where(in_source, pad(_score("source_null", nulls[0], link, n), (0, rows)), 0.0),
        torch.where(in_target, pad(_score("target_null", nulls[1], link, m), (0, columns)), 0.0),
        torch.stack([_score("straight", rules[0], link), _score("inverted", rules[1], link)], 1),
        cells,
    )
    flat = scores.flat()
    flat = flat.masked_fill(flat < -1e300, NEVER)  # the least float64, as a mask, would overflow
    if validate and flat.numel() and not flat.detach().max() < math.inf:
        names = ("link", "source_null", "target_null", "straight or inverted", "cells")
        parts = zip(names, scores, strict=True)
        name = next(name for name, x in parts if x is not None and not (x < math.inf).all())
        raise ValueError(f"{name} holds NaN or +inf. Scores must be finite, or -inf to forbid.")
    return flat, problem
