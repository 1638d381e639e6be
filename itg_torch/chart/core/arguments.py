"""Checking what a caller gives a distribution, and broadcasting it to one flat batch."""

import math
from collections.abc import Sequence
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart.core.operators import anywhere
from itg_torch.chart.core.torch_internals import holds_data, validates_by_default

BACKENDS = ("auto", "reference", "tensor", "cpu", "triton")
Score = Tensor | float
Lengths = Tensor | Sequence[int] | int | None
_HAS_TRITON = find_spec("triton") is not None


class Options(NamedTuple):
    """The arguments of a distribution that say how to compute it."""

    backend: str = "auto"
    max_memory: int | None = None
    window: int | None = None
    beam: int | None = None
    dtype: torch.dtype | None = None
    validate_args: bool | None = None

    def check(self) -> None:
        """Raise ValueError for an option that is out of range, or two that exclude each other."""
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


def broadcasts_to(shape: Sequence[int], full: Sequence[int]) -> bool:
    fits = len(shape) <= len(full)
    for axis in range(-len(shape), 0):
        fits = fits and (shape[axis] == full[axis] or shape[axis] == 1)
    return fits


def _choose_backend(backend: str, device: torch.device) -> str:
    if backend == "cpu" and device.type != "cpu":
        raise ValueError(f"backend 'cpu' needs CPU tensors, but link is on {device}. Use 'auto'.")
    if backend == "triton" and not _HAS_TRITON:
        raise ValueError("backend 'triton' needs the triton package. Install it, or use 'tensor'.")
    if backend != "auto":
        return backend
    if device.type == "cpu":
        return "cpu"
    return "auto" if device.type == "cuda" and _HAS_TRITON else "tensor"


def _choose_dtype(dtype: torch.dtype | None, device: torch.device) -> torch.dtype:
    if device.type != "mps":
        return torch.float64 if dtype is None else dtype
    if dtype == torch.float64:
        raise ValueError(
            f"{device} has no float64. Leave dtype out, or move the scores to the CPU."
        )
    return torch.float32


class Arguments:
    """Converts each of a caller's arguments to a tensor with one batch axis, on one device.

    Args:
        name: of the argument that sets the device, the batch shape and the results' type.
        main: that argument.
        axes: the names of its axes after the batch's.
        options: the caller's.
    """

    def __init__(self, name: str, main: Tensor, axes: Sequence[str], options: Options) -> None:
        if not isinstance(main, Tensor) or main.dim() < len(axes):
            raise ValueError(f"{name} must be a tensor of shape (*batch, {', '.join(axes)})")
        options.check()
        self.name, self.options, self.device = name, options, main.device
        self.batch_shape = main.shape[: main.dim() - len(axes)]
        self.size = math.prod(self.batch_shape)
        self.backend = _choose_backend(options.backend, main.device)
        self.max_memory = 0 if options.max_memory is None else int(min(options.max_memory, 1 << 62))
        self.result_dtype = main.dtype if main.is_floating_point() else torch.get_default_dtype()
        self.chart_dtype = _choose_dtype(options.dtype, main.device)
        # Float64 scores are rounded to a float32 chart only once their offsets are taken out.
        self.dtype = torch.promote_types(self.chart_dtype, self.result_dtype)
        self.validate = holds_data(main) and (
            validates_by_default() if options.validate_args is None else options.validate_args
        )

    def scores(self, name: str, value: Score | None, *shape: int) -> Tensor:
        """Convert log-potentials to (batch, *shape). None gives zeros."""
        if value is None or isinstance(value, (int, float)):
            zeros = torch.zeros(self.size, *shape, dtype=self.dtype, device=self.device)
            return zeros if value is None else zeros + value
        if not isinstance(value, Tensor):
            value = self._on_device(torch.tensor(value, dtype=self.dtype))
        return self._batched(name, self._checked(name, value, self.dtype), *shape)

    def scores_or_mask(self, name: str, value: Tensor, *shape: int) -> Tensor:
        """Convert a table that may also be a mask to (batch, *shape), without copying it.

        A mask is bool, or uint8 as in older torch. Other integers are scores, but are refused if
        they look like a mask, since as scores they would forbid nothing.
        """
        if not isinstance(value, Tensor):
            raise ValueError(f"{name} must be a tensor of shape (*batch, {str(shape)[1:-1]})")
        dtype = torch.bool if value.dtype == torch.uint8 else None
        if value.is_floating_point() and not value.dim():  # its type may not exist on the device
            dtype = self.dtype
        value = self._checked(name, value, dtype)
        holds_integers = not (value.is_floating_point() or value.dtype == torch.bool)
        if holds_integers and holds_data(value):
            is_one = value == 1
            if anywhere(is_one) and not anywhere(~is_one & (value != 0)):
                raise ValueError(
                    f"{name} holds the integers 0 and 1, which may be a mask or scores. Give"
                    f" {name}.bool() for a mask, or {name}.float() for scores."
                )
        return self._batched(name, value, *shape)

    def lengths(self, source: Lengths, target: Lengths, n: int, m: int) -> Tensor:
        """Return (batch, 2) lengths, which are the padded ones where the caller gave none."""
        sides = (
            self._lengths("source_lengths", source, n),
            self._lengths("target_lengths", target, m),
        )
        return torch.stack(sides, 1)

    def _lengths(self, name: str, value: Lengths, words: int) -> Tensor:
        if value is None:
            return torch.full((self.size,), words, device=self.device)
        if not isinstance(value, Tensor):
            value = torch.tensor(value)
        if value.numel() and (value.is_floating_point() or value.dtype == torch.bool):
            raise ValueError(f"{name} must hold whole numbers of words, not {value.dtype}")
        if self.validate and anywhere((value < 0) | (value > words)):
            raise ValueError(f"{name} must lie between 0 and {words}, the padded length in link")
        return self._batched(name, self._on_device(value.long())).clamp(0, words)

    def _checked(self, name: str, value: Tensor, dtype: torch.dtype | None) -> Tensor:
        if value.dim() and value.device != self.device:
            places = f"{name} is on {value.device} but {self.name} is on {self.device}"
            raise ValueError(f"{places}. Move one.")
        if value.is_complex():
            raise ValueError(f"{name} holds complex numbers, but scores must be real")
        return self._on_device(value if dtype is None else value.to(dtype))

    def _on_device(self, value: Tensor) -> Tensor:
        return value.to(self.device, non_blocking=self.device.type == "cuda")

    def _batched(self, name: str, value: Tensor, *shape: int) -> Tensor:
        full = (*self.batch_shape, *shape)
        if not broadcasts_to(value.shape, full):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, but the shape of {self.name} needs {full}"
                " or a shape that broadcasts to it"
            )
        return value.expand(full).reshape(self.size, *shape)
