"""The expected permutation matrix, in O(n^4) arithmetic and O(n^3) memory.

Each node's distribution over places is handed down to its children. A child shares either its first
place or its last with its parent, so there is a (batch, span, width, place) table for each of its
four roles. Left children are numbered by their first word, and right children by their last.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.permutations.inside import Spans, shares
from itg_torch.chart.transforms import is_transformed


class _Role(NamedTuple):
    inverted: bool  # the parent's rule
    right: bool

    def cells(self, table: Tensor, width: int, child_widths: slice) -> Tensor:
        """The part that lines up with the spans and places of one width."""
        n = table.shape[1]
        first, last = slice(n - width + 1), slice(width - 1, n)
        places = last if self.inverted != self.right else first
        return table[:, last if self.right else first, child_widths, places]

    def own(self, table: Tensor, width: int) -> Tensor:
        return self.cells(table, width, slice(width - 1, width))[:, :, 0]

    def children(self, table: Tensor, width: int) -> Tensor:
        return self.cells(table, width, slice(width - 1))

    def as_table(self, children: Tensor, width: int) -> Tensor:
        """With zeros around."""
        first, last = (0, width - 1), (width - 1, 0)
        places = last if self.inverted != self.right else first
        return pad(children, (*places, 0, children.shape[1], *(last if self.right else first)))

    def in_order(self, by_split: Tensor) -> Tensor:
        """From the left child's width to this child's, or back."""
        return by_split.flip(2) if self.right else by_split


_ROLES = [_Role(inverted, right) for inverted in (False, True) for right in (False, True)]


def _down(
    n: int, lengths: Tensor, shared: Sequence[Tensor]
) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
    """The (batch, word, place) result; and for each width, from the widest, what came down to it.

    That is (batch, span, place) with a free choice of rule, and (batch, span, 2, place) by rule.
    `shared` has the splits and the rules of each width in turn.
    """
    tables = [shared[0].new_zeros(len(lengths), n, n, n) for _ in _ROLES]
    origin = torch.arange(n, device=lengths.device) == 0
    received = []
    for width in range(n, 0, -1):
        spans = n - width + 1
        root = (lengths == width)[:, None, None] & origin[:spans, None] & origin[:spans]
        own = [role.own(table, width) for role, table in zip(_ROLES, tables, strict=True)]
        free = own[0] + own[2] + root
        if width == 1:
            break
        splits, rules = shared[2 * width - 4 : 2 * width - 2]
        by_rule = free[:, :, None] * rules[..., None] + torch.stack([own[3], own[1]], 2)
        received.append((free, by_rule))
        for index, role in enumerate(_ROLES):
            rule = int(role.inverted)
            factors = by_rule[:, :, rule, None], role.in_order(splits[:, :, rule])[..., None]
            if is_transformed():  # `linearize` goes wrong on changes in place
                tables[index] = tables[index] + role.as_table(torch.mul(*factors), width)
            else:
                role.children(tables[index], width).addcmul_(*factors)
    return free + own[1] + own[3], received


def _up(n: int, lengths: Tensor, shared: Sequence[Tensor], of_result: Tensor) -> list[Tensor]:
    """The adjoint of `_down`: the gradients of `shared`."""
    gradients = [of_result.new_zeros(x.shape) for x in shared]
    received = _down(n, lengths, shared)[1]
    tables = [of_result.new_zeros(len(lengths), n, n, n) for _ in _ROLES]
    for role, table in zip(_ROLES, tables, strict=True):
        role.own(table, 1).copy_(of_result)
    for width in range(2, n + 1):
        splits, rules = shared[2 * width - 4 : 2 * width - 2]
        of_splits, of_rules = gradients[2 * width - 4 : 2 * width - 2]
        free, by_rule = received.pop()
        of_by_rule = of_result.new_zeros(by_rule.shape)
        for role, table in zip(_ROLES, tables, strict=True):
            rule = int(role.inverted)
            below = role.children(table, width)
            of_splits[:, :, rule] += role.in_order((below @ by_rule[:, :, rule, :, None])[..., 0])
            of_by_rule[:, :, rule] += (role.in_order(splits[:, :, rule])[:, :, None] @ below)[
                :, :, 0
            ]
        of_rules.copy_((of_by_rule * free[:, :, None]).sum(3))
        of_free = (of_by_rule * rules[..., None]).sum(2)
        for role, table in zip(_ROLES, tables, strict=True):
            role.own(table, width).copy_(
                of_by_rule[:, :, 1 - role.inverted] if role.right else of_free
            )
    return gradients


class _Places(torch.autograd.Function):
    """Autograd would copy the tables at every width, and leave O(n^4) of the heap in holes."""

    @staticmethod
    def forward(ctx: Any, n: int, lengths: Tensor, *shared: Tensor) -> Tensor:
        ctx.save_for_backward(lengths, *shared)
        return _down(n, lengths, shared)[0]

    @staticmethod
    def backward(ctx: Any, of_result: Tensor) -> Any:
        lengths, *shared = ctx.saved_tensors
        n = of_result.shape[1]
        if torch.is_grad_enabled():  # a second derivative may follow
            pull_back = torch.func.vjp(lambda *x: _down(n, lengths, x)[0], *shared)[1]
            return None, None, *pull_back(of_result)
        with torch._C._DisableAutocast():
            return None, None, *_up(n, lengths, shared, of_result)


def expected(spans: Spans) -> Tensor:
    """(batch, word, place)."""
    if spans.n == 1:
        nothing = sum(x.flatten(1)[:, :0].sum(1) for x in spans[:2])  # and its gradient is 0
        return (spans.lengths + nothing)[:, None, None]
    shared = [x for width in shares(spans) for x in width]
    if is_transformed():
        return _down(spans.n, spans.lengths, shared)[0]
    return _Places.apply(spans.n, spans.lengths, *shared)
