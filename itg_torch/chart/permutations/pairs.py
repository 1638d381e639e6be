"""Scores for one word's coming before another, as in Tromble and Eisner (2009).

The order of two words is settled at one node, whose left child has one and whose right child has
the other. So the pairs' scores add up to scores of nodes. The sums here take no differences, which
keeps -inf safe and small probabilities exact.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


def _sums_to_end(values: Tensor, dim: int) -> Tensor:
    return values.flip(dim).cumsum(dim).flip(dim)


def _is_across(n: int, device: torch.device) -> Tensor:
    """Return the mask of [i, k, j] at which position k has word i before it and word j after."""
    word, k = torch.arange(n, device=device), torch.arange(n + 1, device=device)[:, None]
    return (word[:, None, None] < k) & (k <= word)


def by_node(pairs: Tensor) -> Tensor:
    """Sum (batch, n, n) over the pairs that each node orders. Returns (batch, rule, s, k, t)."""
    is_across = _is_across(pairs.shape[1], pairs.device)
    across = torch.where(is_across, torch.stack([pairs, pairs.mT], 1)[:, :, :, None], 0.0)
    return pad(_sums_to_end(across.cumsum(4), 2), (1, 0, 0, 0, 0, 1))


def by_word_pair(nodes: Tensor) -> Tensor:
    """Sum (batch, rule, s, k, t) over the nodes that put word i before word j, at [i, j].

    This is the adjoint of `by_node`.
    """
    is_across = _is_across(nodes.shape[3] - 1, nodes.device)
    around = _sums_to_end(nodes[:, :, :-1, :, 1:].cumsum(2), 4)
    kept, swapped = torch.where(is_across, around, 0.0).sum(3).unbind(1)
    return kept + swapped.mT
