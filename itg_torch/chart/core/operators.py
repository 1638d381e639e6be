"""How the charts present a function to torch's compiler and transforms.

An operator is a function that `torch.compile` and `torch.export` leave whole. Every tensor that one
takes or gives has the batch as its first axis, so `vmap` only has to lengthen that axis.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, get_type_hints

import torch
from torch import Tensor
from torch.autograd import forward_ad

from itg_torch.chart.core import torch_internals
from itg_torch.chart.core.torch_internals import is_transformed

_library = torch.library.Library("itg_torch", "DEF")
_SCHEMA_TYPES = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    int: "SymInt",
    float: "float",
    bool: "bool",
    str: "str",
}


def anywhere(mask: Tensor) -> bool:
    """Tell whether any value is True, in any call of a `vmap`. This waits for the device."""
    return bool(torch.func.debug_unwrap(mask).any())


def is_tracked(tensor: Tensor) -> bool:
    """Tell whether ordinary autograd is recording this tensor for a backward pass."""
    return torch.is_grad_enabled() and tensor.requires_grad


def may_be_differentiated(tensor: Tensor) -> bool:
    """Tell whether any derivative may be asked for, which `requires_grad` alone does not show."""
    return is_tracked(tensor) or is_transformed() or torch.compiler.is_exporting()


def over_batch(run: Callable[..., Any], info: Any, dims: Any, *values: Any) -> tuple[Any, Any]:
    """Apply an operator under `vmap`, by folding the mapped axis into the batch."""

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


def _without_autocast(run: Callable[..., Any]) -> Callable[..., Any]:
    """Have a function compute in the types of its arguments, on their device and on the host."""

    def call(first: Tensor, *rest: Any) -> Any:
        with ExitStack() as stack:
            for device in {first.device.type, "cpu"}:
                if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
                    stack.enter_context(torch.autocast(device, enabled=False))
            return run(first, *rest)

    return call


def define_alias(name: str, signature: str, run: Callable[..., Any]) -> None:
    """Define an operator that only calls others, and so has their derivatives."""
    _library.define(name + signature)
    _library.impl(name, run, "CompositeImplicitAutograd")


class Operators:
    """Defines a chart's operators. Each takes the chart's problem last, field by field."""

    def __init__(self, prefix: str, problem: Any) -> None:
        self.problem = problem
        self._prefix = prefix
        fields = {name: _SCHEMA_TYPES[kind] for name, kind in get_type_hints(problem).items()}
        self.tensor_fields = sum(kind.startswith("Tensor") for kind in fields.values())
        self._fields = ", ".join(f"{kind} {name}" for name, kind in fields.items())

    def define(
        self,
        name: str,
        takes: str,
        run: Callable[..., Any],
        fake: Any,
        results: int = 1,
        may_wait: bool = True,
    ) -> Any:
        """Define an operator that has no derivative.

        Args:
            name: follows the chart's prefix.
            takes: the schema of the arguments before the problem.
            run: computes the results, from those arguments and a whole problem.
            fake: takes the same, and only allocates results of the right shapes.
            results: how many tensors both return.
            may_wait: whether it may read from the device or send to it. CUDA graphs leave it out.
        """
        count = len(self.problem._fields)

        def by_fields(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda *values: function(*values[:-count], self.problem(*values[-count:]))

        name = self._prefix + name
        gives = "Tensor" if results == 1 else f"({', '.join(['Tensor'] * results)})"
        tags = [torch.Tag.cudagraph_unsafe] if may_wait else []
        _library.define(f"{name}({takes}, {self._fields}) -> {gives}", tags=tags)
        _library.impl(name, _without_autocast(by_fields(run)), "CompositeExplicitAutograd")
        operator = getattr(torch.ops.itg_torch, name).default
        torch.library.register_fake(operator, by_fields(fake), lib=_library)
        torch.library.register_vmap(operator, partial(over_batch, operator), lib=_library)
        return operator


def without_autograd(operator: Any, *values: Any) -> Any:
    """Call an operator, bypassing the derivatives that `differentiable` gave it."""
    with torch_internals.below_autograd():
        return operator(*values)


def differentiable(operator: Any, function: Any, *constants: Any) -> Callable[..., Any]:
    """Give an operator the derivatives of a Function, and return what to call.

    A graph must hold the operator, or an exported module would lose its gradients. `torch.func`
    must be handed the Function, which takes the `constants` after the operator's arguments.
    """

    def apply(*values: Any) -> Any:
        return function.apply(*values, *constants)

    _library.impl(operator, apply, "Autograd")

    @torch_internals.run_while_tracing
    def admit() -> bool:
        """Let `apply` into compiled graphs. Doing so on import would load the whole compiler."""
        torch.compiler.allow_in_graph(apply)
        return True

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
    """Make a Function's `jvp` from `rule(ctx, saved tensors, *tangents)`, such that it can be
    nested.
    """

    def jvp(ctx: Any, *tangents: Tensor | None) -> Any:
        with torch_internals.set_forward_mode(True):
            saved = [
                x if x is None else forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors
            ]
            return rule(ctx, saved, *tangents)

    return staticmethod(jvp)
