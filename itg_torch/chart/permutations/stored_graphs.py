"""The two operators of the reordering that users' exported graphs may name."""

import torch
from torch import Tensor

from itg_torch.chart.core.arguments import Options
from itg_torch.chart.core.operators import define_alias
from itg_torch.chart.permutations.distribution import Permutations
from itg_torch.chart.permutations.engine import ENGINE


def _from_stored_graph(straight: Tensor, inverted: Tensor, lengths: Tensor) -> Permutations:
    padding = torch.arange(straight.shape[1] - 1, device=lengths.device) >= lengths[:, None]
    return Permutations(straight, inverted, None, padding, Options(validate_args=False))


def _stored_sums(straight: Tensor, inverted: Tensor, lengths: Tensor, name: str) -> Tensor:
    orders = _from_stored_graph(straight, inverted, lengths)
    if name == "expected":
        return orders.marginals.mT.contiguous()
    return orders.entropy() if name == "entropy" else orders.log_partition


def _stored_paths(
    straight: Tensor, inverted: Tensor, lengths: Tensor, uniform: Tensor | None
) -> Tensor:
    orders = _from_stored_graph(straight, inverted, lengths)
    if uniform is None:
        return orders._best(1)
    return ENGINE.sample(orders._flat, uniform[:, :, 0, 0].mT, *orders._problem)


_SPANS = "Tensor straight, Tensor inverted, Tensor lengths"
define_alias("spans", f"({_SPANS}, str name) -> Tensor", _stored_sums)
define_alias("permutations", f"({_SPANS}, Tensor? uniform) -> Tensor", _stored_paths)
