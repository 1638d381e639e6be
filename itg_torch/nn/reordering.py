"""A distribution over the ITG permutations of one sequence, from scores on its spans."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from itg_torch.chart.dense.reference import Log, Max
from itg_torch.chart.shift_reduce import ANY, INVERTED, STRAIGHT

Mode = Literal["expected", "sample", "best"]


class _Width(NamedTuple):
    """The inside scores of all spans of one width."""

    splits: Tensor  # (batch, spans, 2, width - 1) straight and inverted, by the left child's width
    rules: Tensor  # (batch, spans, 2) summed over splits, with the span's own scores


def _inside(scores: Tensor, semiring: Max) -> dict[int, _Width]:
    """O(n^3). As in the bitext chart, a right child never repeats its parent's rule."""
    batch = len(scores)
    n = scores.shape[1] - 1
    any_rule, other_rule = [scores.new_zeros(batch, n, 1)], [scores.new_zeros(batch, n, 2)]
    chart = {}
    for width in range(2, n + 1):
        spans = n - width + 1
        left = torch.stack([x[:, :spans] for x in any_rule], -1)
        right = torch.stack([x[:, -spans:] for x in reversed(other_rule)], -1)
        rules = semiring.sum(left + right) + scores.diagonal(width, 1, 2).mT
        chart[width] = _Width(left + right, rules)
        any_rule.append(semiring.sum(rules)[..., None])
        other_rule.append(rules.flip(-1))
    return chart


def _softmax(scores: Tensor) -> Tensor:
    return (scores - Log().sum(scores).nan_to_num(neginf=0.0)[..., None]).exp()


def _expected(scores: Tensor, lengths: Tensor) -> Tensor:
    """(batch, word, place). Passes each node's distribution over places down: O(n^4) arithmetic.

    A child shares either its first place or its last with its parent, so the marginals are kept in
    both forms: `marginals[kind, form]` is (batch, span, width, place), where left children are
    numbered by their first word and right children by their last.
    """
    chart = _inside(scores, Log())
    batch = len(scores)
    n = scores.shape[1] - 1
    first, last = range(2)
    origin = torch.arange(n, device=scores.device) == 0
    roles = ((ANY, first), (ANY, last), (STRAIGHT, last), (INVERTED, first))
    marginals = {role: scores.new_zeros(batch, n, n, n) for role in roles}
    for width in range(n, 0, -1):
        spans = n - width + 1
        skip = width - 1
        root = (lengths == width)[:, None, None] & origin[:spans, None] & origin[:spans]
        free = (
            marginals[ANY, first][:, :spans, -1, :spans]
            + marginals[ANY, last][:, :spans, -1, skip:]
            + root
        )
        must_invert = marginals[STRAIGHT, last][:, skip:, -1, skip:]
        must_keep = marginals[INVERTED, first][:, skip:, -1, :spans]
        if width == 1:
            break
        rules, splits = _softmax(chart[width].rules), _softmax(chart[width].splits)
        straight = (free * rules[..., :1] + must_keep)[:, :, None, :] * splits[:, :, 0, :, None]
        inverted = (free * rules[..., 1:] + must_invert)[:, :, None, :] * splits[:, :, 1, :, None]
        children = (
            pad(straight, (0, skip, 0, 0, 0, skip)),
            pad(inverted, (skip, 0, 0, 0, 0, skip)),
            pad(straight.flip(2), (skip, 0, 0, 0, skip, 0)),
            pad(inverted.flip(2), (0, skip, 0, 0, skip, 0)),
        )
        marginals = {
            role: marginals[role][:, :, :-1] + x for role, x in zip(roles, children, strict=True)
        }
    return free + must_invert + must_keep


def _chosen(scores: Tensor, lengths: Tensor, sample: bool) -> Tensor:
    """(batch, word, place) of 0 and 1. Every span chooses, then every word walks down: O(n^3)."""
    batch = len(scores)
    n = scores.shape[1] - 1

    def choose(options: Tensor) -> Tensor:
        if sample:
            options = options - (-torch.rand_like(options).clamp(min=1e-30).log()).log()
        return options.argmax(-1)

    choices = lengths.new_zeros(batch, n, n + 1, 3)  # by start and width: a rule, each rule's split
    chart = _inside(scores, Log() if sample else Max())
    for width, (splits, rules) in chart.items():
        choice = torch.cat([choose(rules)[..., None], choose(splits)], -1)
        choices[:, : n - width + 1, width] = choice + 1
    word, pair = torch.arange(n, device=scores.device), torch.arange(batch, device=scores.device)
    start, place, kind = (lengths.new_zeros(batch, n) for _ in range(3))
    size = torch.where(word < lengths[:, None], lengths[:, None], 1)
    for _ in range(n - 1):
        choice = choices[pair[:, None], start, size]
        rule = torch.where(kind == ANY, choice[..., 0], STRAIGHT + INVERTED - kind)
        left = torch.where(size > 1, choice.gather(2, rule[..., None])[..., 0], 1)
        goes_right = (word >= start + left) & (size > 1)
        child = torch.where(goes_right, size - left, left)
        place = place + (size - child) * (goes_right == (rule == STRAIGHT))
        start = start + left * goes_right
        size = child
        kind = rule * goes_right
    exists = word < lengths[:, None]
    for width, (_, rules) in chart.items():
        exists &= ((lengths != width) | (rules[:, 0].amax(1) > -torch.inf))[:, None]
    return ((place[..., None] == word) & exists[..., None]).to(scores.dtype)


class ITGReordering(nn.Module):
    """The permutation matrix of a sequence, from scores for keeping and for swapping its spans.

    A permutation scores the sum over the nodes of its one tree. The layer has no parameters.

    Args:
        mode: "expected" gives the exact expectation, which is doubly stochastic. "sample" and
            "best" give one permutation, with the expectation's gradient if one is needed.
    """

    def __init__(self, mode: Mode = "expected") -> None:
        super().__init__()
        if mode not in ("expected", "sample", "best"):
            raise ValueError(f"mode is {mode!r}, but must be expected, sample or best")
        self.mode = mode

    def forward(
        self, straight: Tensor, inverted: Tensor, padding_mask: Tensor | None = None
    ) -> Tensor:
        """Reorder.

        Args:
            straight: (batch, n + 1, n + 1) at [s, t], of a node that keeps the order of the two
                parts of words s .. t - 1. -inf forbids.
            inverted: likewise, of one that swaps them.
            padding_mask: (batch, n) True at the padding, which must come last.

        Returns:
            (batch, place, word), so that `matrix @ x` is reordered. Zero in the padding, and for
            a sequence whose permutations are all forbidden.
        """
        batch, fences = straight.shape[0], straight.shape[-1]
        if not straight.shape == inverted.shape == (batch, fences, fences):
            raise ValueError("straight and inverted must both have shape (batch, n + 1, n + 1)")
        lengths = torch.full((batch,), fences - 1, device=straight.device)
        if padding_mask is not None:
            if padding_mask.shape != (batch, fences - 1) or padding_mask.dtype != torch.bool:
                raise ValueError("padding_mask must be bool, of shape (batch, n)")
            lengths = lengths - padding_mask.sum(1)
            torch._assert_async(
                (padding_mask[:, 1:] >= padding_mask[:, :-1]).all(), "the padding must come last"
            )
        if fences < 2:
            return straight.new_zeros(batch, 0, 0)
        real = torch.arange(fences, device=straight.device) <= lengths[:, None, None]
        scores = torch.where(real[..., None], torch.stack([straight, inverted], -1), 0.0)
        scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
        if self.mode == "expected":
            return _expected(scores, lengths).mT.to(straight.dtype)
        matrix = _chosen(scores.detach(), lengths, self.mode == "sample")
        if scores.requires_grad:
            soft = _expected(scores, lengths)
            matrix = matrix + (soft - soft.detach())
        return matrix.mT.to(straight.dtype)
