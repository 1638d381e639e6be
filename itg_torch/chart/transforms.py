"""What the charts must know of torch's transforms, and how they present a function to them.

An operator is a function that `torch.compile` and `torch.export` leave whole. Every tensor that one
takes or gives has the batch as its first axis, so `vmap` only has to lengthen that.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, get_type_hints

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad

_library = torch.library.Library("itg_torch", "DEF")
_SCHEMA_TYPES = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    int: "SymInt",
    float: "float",
    bool: "bool",
    str: "str",
}


def holds_data(tensor: Tensor) -> bool:
    """False while compiling or tracing, and for meta and fake tensors."""
    if torch.compiler.is_compiling() or tensor.is_meta or is_fake(tensor):
        return False
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is None


def anywhere(mask: Tensor) -> bool:
    """Whether any is True, in any of the calls of a `vmap`. Waits for the device."""
    return bool(torch.func.debug_unwrap(mask).any())


def is_tracked(tensor: Tensor) -> bool:
    """Whether a backward pass is plainly being prepared."""
    return torch.is_grad_enabled() and tensor.requires_grad


def is_transformed() -> bool:
    """Whether this runs under `torch.func`, or in forward mode."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def may_be_differentiated(tensor: Tensor) -> bool:
    """False only if no derivative can ever be asked for, which `requires_grad` does not tell."""
    return is_tracked(tensor) or is_transformed() or torch.compiler.is_exporting()


def over_batch(run: Callable[..., Any], info: Any, dims: Any, *values: Any) -> tuple[Any, Any]:
    """The rule for `vmap`."""

    def folded(value: Any, dim: int | None) -> Any:
        if not isinstance(value, Tensor):
            return value
        return value.expand(info.batch_size, *value.shape) if dim is None else value.movedim(dim, 0)

    values = tuple(map(folded, values, dims))
    sizes = values[0].shape[:2]
    results = run(*(x.flatten(0, 1) if isinstance(x, Tensor) else x for x in values))
    if isinstance(results, Tensor):
        return results.unflatten(0, sizes), 0
    return tuple(x.unflatten(0, sizes) for x in results), (0,) * len(results)


def define(name: str, signature: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """An operator with no derivative. `fake` gives results of the right shapes."""

    def in_own_precision(*values: Any) -> Any:
        with torch._C._DisableAutocast():
            return run(*values)

    _library.define(name + signature)
    _library.impl(name, in_own_precision, "CompositeExplicitAutograd")
    operator = getattr(torch.ops.itg_torch, name).default
    torch.library.register_fake(operator, fake, lib=_library)
    torch.library.register_vmap(operator, partial(over_batch, operator), lib=_library)
    return operator


class Operators:
    """Defines a chart's operators. Each takes the chart's problem last, field by field."""

    def __init__(self, prefix: str, problem: Any) -> None:
        self.problem = problem
        self._prefix = prefix
        fields = get_type_hints(problem).items()
        self._fields = ", ".join(f"{_SCHEMA_TYPES[kind]} {name}" for name, kind in fields)

    def define(
        self, run: Callable[..., Any], takes: str, fake: Callable[..., Any], results: int = 1
    ) -> Any:
        """From a function and its fake, which both take a whole problem."""
        count = len(self.problem._fields)

        def by_fields(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda *values: function(*values[:-count], self.problem(*values[-count:]))

        gives = "Tensor" if results == 1 else f"({', '.join(['Tensor'] * results)})"
        signature = f"({takes}, {self._fields}) -> {gives}"
        return define(self._prefix + run.__name__, signature, by_fields(run), by_fields(fake))


def without_autograd(operator: Any, *values: Any) -> Any:
    """Past the Function that `differentiable` gave this operator."""
    with torch._C._AutoDispatchBelowAutograd():
        return operator(*values)


@contextmanager
def with_autograd() -> Iterator[None]:
    """Within an operator, where the dispatcher has turned it off."""
    keys = torch._C.DispatchKey
    with (
        torch._C._SetExcludeDispatchKeyGuard(keys.AutogradFunctionality, False),
        torch._C._SetExcludeDispatchKeyGuard(keys.ADInplaceOrView, False),
        torch.enable_grad(),
    ):
        yield


def differentiable(operator: Any, function: Any, *constants: Any) -> Callable[..., Any]:
    """Give an operator the derivatives of a Function, and return what to call.

    A graph must hold the operator, or an exported module would lose its gradients. `torch.func`
    must be handed the Function, which takes the `constants` after the operator's arguments.
    """

    def apply(*values: Any) -> Any:
        return function.apply(*values, *constants)

    _library.impl(operator, apply, "Autograd")

    def admit() -> bool:
        torch.compiler.allow_in_graph(apply)
        return True

    # Dynamo runs a function with this mark. `allow_in_graph` at import would load all of Dynamo.
    admit._dynamo_marked_constant = True  # type: ignore[attr-defined]

    def call(*values: Any) -> Any:
        if torch.compiler.is_compiling():
            if not is_transformed():
                return operator(*values)
            admit()
        elif not any(isinstance(x, Tensor) and may_be_differentiated(x) for x in values):
            return without_autograd(operator, *values)
        return apply(*values)

    return call


def tangent_rule(rule: Callable[..., Any]) -> Any:
    """A Function's `jvp`, from `rule(ctx, saved tensors, *tangents)`.

    Torch turns forward mode off in there, so that an outer `jvp` would see a derivative of 0.
    """

    def jvp(ctx: Any, *tangents: Tensor | None) -> Any:
        with forward_ad._set_fwd_grad_enabled(True):
            saved = [
                x if x is None else forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors
            ]
            return rule(ctx, saved, *tangents)

    return staticmethod(jvp)
