"""The inside pass over one sequence's spans, and what is read off it, in O(n^3).

This is the bracketing transduction grammar of Wang, Lapata and Titov (2021), made canonical as in
Wu (1997, section 7): a right child never repeats its parent's rule.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.dense.reference import Log, Max
from itg_torch.chart.scores import NEVER
from itg_torch.chart.shift_reduce import ANY, INVERTED, STRAIGHT


class Spans(NamedTuple):
    """A batch of sequences. Scores are by [s, t], or by [s, k, t] with the split point."""

    straight: Tensor
    inverted: Tensor
    lengths: Tensor

    @property
    def n(self) -> int:
        return self.straight.shape[1] - 1


class Width(NamedTuple):
    """A value for each way to derive all spans of one width."""

    splits: Tensor  # (batch, spans, 2, width - 1) straight and inverted, by the left child's width
    rules: Tensor  # (batch, spans, 2)


class _Children:
    """A value of the two children of every span and split, for one width after another."""

    def __init__(self, spans: Spans) -> None:
        self._left = spans.straight.new_zeros(len(spans.lengths), spans.n - 1, 1, 1)
        self._right = self._left.expand(-1, -1, 2, -1)

    def sums(self) -> Tensor:
        return self._left + self._right

    def widen(self, of_any_rule: Tensor, by_rule: Tensor) -> None:
        self._left = torch.cat([self._left, of_any_rule[..., None, None]], 3)[:, :-1]
        self._right = torch.cat([by_rule.flip(2)[..., None], self._right], 3)[:, 1:]


def _by_width(scores: Tensor) -> tuple[Tensor, ...]:
    """For each width, (batch, s, the left child's width - 1), or (batch, s, 1)."""
    n = scores.shape[1] - 1
    count = torch.arange(n + 1, device=scores.device)
    s = count[:, None]
    t = (s + count[:, None, None]).clamp(max=n)
    if scores.dim() == 3:
        return scores[:, s, t].unbind(1)
    return scores[:, s, (s + count + 1).clamp(max=n), t].unbind(1)


def inside(spans: Spans, semiring: Max) -> list[Width]:
    """Log-scores, from width 2 up."""
    children = _Children(spans)
    straight, inverted = _by_width(spans.straight), _by_width(spans.inverted)
    chart = []
    for width in range(2, spans.n + 1):
        own = (x[width][:, : spans.n - width + 1, : width - 1] for x in (straight, inverted))
        splits = children.sums() + torch.stack(torch.broadcast_tensors(*own), 2)
        rules = semiring.sum(splits)
        chart.append(Width(splits, rules))
        children.widen(semiring.sum(rules), rules)
    return chart


def _log_shares(scores: Tensor) -> Tensor:
    return scores - Log().sum(scores).nan_to_num(neginf=0.0)[..., None]


def shares(spans: Spans) -> list[Width]:
    """The probability of each split given its rule, and of each rule given its span."""
    return [Width(*(_log_shares(x).exp() for x in width)) for width in inside(spans, Log())]


def _at_root(spans: Spans, by_width: list[Tensor]) -> Tensor:
    """(batch,) from (batch, spans) values for each width from 2; 0 for shorter sequences."""
    nothing = sum(x.flatten(1)[:, :0].sum(1) for x in spans[:2])  # and its gradient is 0
    roots = torch.stack([nothing, nothing, *(x[:, 0] for x in by_width)], 1)  # type: ignore[list-item]
    return roots.gather(1, spans.lengths[:, None])[:, 0]


def log_partition(spans: Spans) -> Tensor:
    return _at_root(spans, [Log().sum(width.rules) for width in inside(spans, Log())])


def entropy(spans: Spans) -> Tensor:
    """By the chain rule, bottom-up (Hwa 2004)."""

    def of_choice(scores: Tensor, entropies: Tensor) -> Tensor:
        log_shares = _log_shares(scores)
        surprise = entropies - log_shares.masked_fill(log_shares == NEVER, 0.0)
        return (log_shares.exp() * surprise).sum(-1)

    children = _Children(spans)
    by_width = []
    for splits, rules in inside(spans, Log()):
        by_rule = of_choice(splits, children.sums())
        by_width.append(of_choice(rules, by_rule))
        children.widen(by_width[-1], by_rule)
    return _at_root(spans, by_width)


def _choose(scores: Tensor, uniform: Tensor | None) -> Tensor:
    """(..., paths) from (..., options) and (..., paths); the best, if there is no noise."""
    if uniform is None:
        return scores.argmax(-1, keepdim=True)
    mass = _log_shares(scores).exp().cumsum(-1)
    threshold = (1 - uniform) * mass[..., -1:]
    return torch.searchsorted(mass.contiguous(), threshold.contiguous())


def permutations(spans: Spans, uniform: Tensor | None) -> Tensor:
    """(batch, paths, n) each word's place, or -1. Every span chooses; then every word walks down.

    Args:
        spans: the scores.
        uniform: (batch, n, n + 1, 3, paths) noise for samples, or None for the best.
    """
    lengths, n = spans.lengths, spans.n
    batch = len(lengths)
    paths = 1 if uniform is None else uniform.shape[4]
    choices = lengths.new_zeros(batch, n, n + 1, 3, paths)  # by start and width: a rule, 2 splits
    chart = inside(spans, Max() if uniform is None else Log())
    for width, (splits, rules) in enumerate(chart, 2):
        here = slice(None), slice(n - width + 1), width
        of_rule, of_splits = (None, None) if uniform is None else uniform[here].split([1, 2], 2)
        chosen = _choose(rules[:, :, None], of_rule), _choose(splits, of_splits)
        choices[here] = torch.cat(chosen, 2) + 1
    word, pair, path = (torch.arange(size, device=lengths.device) for size in (n, batch, paths))
    start = place = kind = lengths.new_zeros(batch, paths, n)
    exists = word < lengths[:, None, None]
    size = torch.where(exists, lengths[:, None, None], 1)
    for _ in range(n - 1):
        choice = choices[pair[:, None, None], start, size, :, path[:, None]]
        rule = torch.where(kind == ANY, choice[..., 0], STRAIGHT + INVERTED - kind)
        left = torch.where(size > 1, choice.gather(3, rule[..., None])[..., 0], 1)
        goes_right = (word >= start + left) & (size > 1)
        child = torch.where(goes_right, size - left, left)
        place = place + (size - child) * (goes_right == (rule == STRAIGHT))
        start = start + left * goes_right
        size = child
        kind = rule * goes_right
    allowed = _at_root(spans, [width.rules.amax(2) for width in chart]) > NEVER
    return torch.where(exists & allowed[:, None, None], place, -1)
