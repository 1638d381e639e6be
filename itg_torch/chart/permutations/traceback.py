"""Walking down a finished chart of one sequence. A path is the place of each word."""

import torch
from torch import Tensor

from itg_torch.chart.core.scores import NEVER
from itg_torch.chart.core.shift_reduce import ANY, STRAIGHT, UNALIGNED
from itg_torch.chart.core.traceback import Choose, Stack, Walkable, unless_ended
from itg_torch.chart.permutations.scores import Problem


class PermutationChart(Walkable):
    """Offers one decision for each node: its rule together with its split.

    Args:
        inside: (batch, width, s, kind, place) log-scores. The last axis may have size 1.
        total: (batch,) those of the roots.
        nodes: as in `Scores`.
        problem: the batch.
    """

    def __init__(self, inside: Tensor, total: Tensor, nodes: Tensor, problem: Problem) -> None:
        self._inside, self._total, self._nodes, self._n = inside, total, nodes, problem.n
        self.lengths, self.dtype = problem.lengths, inside.dtype
        self.decisions, self.options = problem.decisions, 2 * problem.n

    def _child(self, pair: Tensor, width: Tensor, s: Tensor, kind: Tensor, place: Tensor) -> Tensor:
        s, place = s.clamp(max=self._n - 1), place.clamp(max=self._inside.shape[4] - 1)
        return self._inside[pair, width, s, kind, place]

    def walk(self, paths: int, choose: Choose) -> Tensor:
        n, device = self._n, self.lengths.device
        stack = Stack(self.lengths, paths, n // 2 + 2, 4)
        length = (self.lengths[:, 0] * (self._total > NEVER)).expand(paths, -1)
        zero = torch.zeros_like(length)
        stack.push((zero, length, zero, zero + ANY), length > 1)
        places = zero.new_zeros(*zero.shape, n + 1)  # each span's is kept at its first word
        pair, left = stack.rows[1][:, None, None], torch.arange(n, device=device)
        inverted = torch.arange(2, device=device)[:, None]
        for step in range(n - 1):
            item, active = stack.pop()
            s, width, place, kind = (field[..., None, None] for field in item)
            right = (width - left).clamp(min=0)
            k = (s + left).clamp(max=self._nodes.shape[3] - 1)
            options = (
                self._nodes[pair, inverted, s, k, s + width]
                + self._child(pair, left, s, 0 * kind + ANY, place + inverted * right)
                + self._child(
                    pair, right, s + left, STRAIGHT + inverted, place + left - inverted * left
                )
            ).masked_fill(kind == STRAIGHT + inverted, NEVER)
            index = choose(step, unless_ended(options.flatten(2), active))
            s, width, place, _ = item
            swaps, size = index // n, index % n
            for child in (
                (s + size, width - size, place + size - swaps * size, STRAIGHT + swaps),
                (s, size, place + swaps * (width - size), zero + ANY),
            ):
                places[(*stack.rows, torch.where(active, child[0], n))] = child[2]
                stack.push(child, active & (child[1] > 1))
        return torch.where(left < length[..., None], places[..., :n], UNALIGNED)
