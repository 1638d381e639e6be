"""Every private name of torch that is used, each with the reason why no public one will do.

The names are looked up on import, so a version of torch that lacks one gives a clear message.
"""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def _private(path: str) -> Any:
    try:
        return attrgetter(path)(torch)
    except AttributeError:
        raise ImportError(
            f"itg-torch needs torch.{path}, which torch {torch.__version__} does not have."
            " Install torch 2.13, or a newer itg-torch."
        ) from None


_is_fake = _private("_subclasses.fake_tensor.is_fake")
_dispatch_mode = _private("_C._get_dispatch_mode")
_PROXY = _private("_C._TorchDispatchModeKey.PROXY")
_transforms_are_active = _private("_C._are_functorch_transforms_active")
_private("autograd.forward_ad._current_level")

# Calls an operator without its derivative formula, which would call the operator again.
below_autograd: Callable[[], AbstractContextManager[None]] = _private(
    "_C._AutoDispatchBelowAutograd"
)
# Torch turns forward mode off within a `jvp` rule, so an outer `jvp` would see a derivative of 0.
set_forward_mode = _private("autograd.forward_ad._set_fwd_grad_enabled")
# Checks a value on a device without waiting for it, also within a compiled graph.
assert_async = _private("_assert_async")


def packed_weights(weights: Tensor) -> Tensor:
    """Lay (outputs, inputs) int8 weights out for `integer_product`."""
    return _private("ops.onednn.qlinear_prepack")(weights, None)


def integer_product(rows: Tensor, packed: Tensor, steps: Tensor) -> Tensor:
    """Multiply uint8 rows by packed weights, and scale each output by its step, in float32.

    The public quantised layers give a whole batch one scale, and are deprecated.
    """
    zeros = torch.zeros_like(steps, dtype=torch.long)
    return _private("ops.onednn.qlinear_pointwise")(
        rows, 1.0, 0, packed, steps, zeros, None, 1.0, 0, torch.float32, "none", [], ""
    )


def holds_data(tensor: Tensor) -> bool:
    """Tell whether a tensor's values can be read: they cannot under a compiler or a tracer.

    Torch has a public test for `torch.compile`, but none for fake tensors or for `make_fx`.
    """
    if torch.compiler.is_compiling() or tensor.is_meta or _is_fake(tensor):
        return False
    return _dispatch_mode(_PROXY) is None


def is_transformed() -> bool:
    """Tell whether this runs under `torch.func` or in forward mode, which no tensor shows."""
    return _transforms_are_active() or forward_ad._current_level >= 0


def run_while_tracing(function: Callable[[], bool]) -> Callable[[], bool]:
    """Have `torch.compile` call a function, and not trace it.

    `torch.compiler.assume_constant_result` sets the same mark, but takes a second to import the
    compiler. Should torch stop reading the mark, it reports the function as one it cannot trace.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def validates_by_default() -> bool:
    """Tell whether a distribution checks its arguments when `validate_args` is left out.

    That is torch's own default, until the first `torch.compile` of anything turns it off for the
    whole process. From then on it no longer tells what the user wants, and the checks stay on.
    """
    if getattr(torch.distributions.Distribution, "_validate_args", True):
        return True
    compiler = sys.modules.get("torch._dynamo.eval_frame")
    try:
        return compiler is not None and compiler.TorchPatcher.patch.cache_info().currsize > 0
    except AttributeError:
        return True
