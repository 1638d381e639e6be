"""Reading paths off any finished chart, top-down, as batched tensor operations.

A path is a sequence of decisions, each among some options that the chart scores. Taking the best
option at every step gives the best path, a random one a sample, and a recorded one the k best.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from itg_torch.chart.core.scores import NEVER

MISSING = -2  # fills a path that does not exist
_SAMPLED_OPTIONS = 1 << 21  # in memory at one step of sampling
# Takes a step's number and (paths, batch, options) scores, and returns the options taken.
Choose = Callable[[int, Tensor], Tensor]


class Walkable(ABC):
    """A finished chart of a batch, which offers the options of one decision after another."""

    lengths: Tensor  # (batch, 2)
    dtype: torch.dtype  # of the scores
    decisions: int  # the most that a path can take
    options: int  # the most at one step of one path, roughly

    @abstractmethod
    def walk(self, paths: int, choose: Choose) -> Tensor:
        """Follow several paths down each pair's chart, and return them as (paths, batch, size).

        Option 0 ends the walk, or adds nothing to one that has ended.
        """


class Stack:
    """The items that wait to be derived, for each path and pair. An item is a few integers."""

    def __init__(self, lengths: Tensor, paths: int, room: int, fields: int) -> None:
        self._room = room
        self._items = lengths.new_zeros(paths, len(lengths), room, fields)
        self._depth = lengths.new_zeros(paths, len(lengths))
        path, pair = (torch.arange(size, device=lengths.device) for size in self._depth.shape)
        self.rows = path[:, None], pair

    def push(self, item: Sequence[Tensor], wanted: Tensor) -> None:
        fields = torch.broadcast_tensors(*item, wanted)[:-1]
        self._items[(*self.rows, self._depth)] = torch.stack(fields, -1)
        self._depth = (self._depth + wanted).clamp(max=self._room - 1)

    def pop(self) -> tuple[tuple[Tensor, ...], Tensor]:
        """Remove and return the top items, and where there was one.

        Elsewhere their fields are 0.
        """
        active = self._depth > 0
        self._depth = (self._depth - 1).clamp(min=0)
        return (self._items[(*self.rows, self._depth)] * active[..., None]).unbind(2), active


def unless_ended(options: Tensor, active: Tensor) -> Tensor:
    """Leave a path that has ended only option 0, which adds nothing to it."""
    is_first = torch.arange(options.shape[2], device=options.device) == 0
    return torch.where(
        active[..., None], options, torch.where(is_first, options.new_zeros(()), NEVER)
    )


def sample(chart: Walkable, uniform: Tensor) -> Tensor:
    """Draw (samples, batch, size) paths from a chart of sums, by inverting each step's CDF.

    `uniform` is (samples, batch, decisions) noise.
    """

    def choose(noise: Tensor, step: int, options: Tensor) -> Tensor:
        top = options.amax(-1, keepdim=True).nan_to_num(neginf=0.0)
        mass = (options - top).exp().cumsum(-1)
        threshold = (1 - noise[..., step, None]) * mass[..., -1:]
        return (mass < threshold).sum(-1).clamp(max=options.shape[-1] - 1)

    groups = uniform.split(max(1, _SAMPLED_OPTIONS // max(chart.options * uniform.shape[1], 1)))
    return torch.cat([chart.walk(len(noise), partial(choose, noise)) for noise in groups])


def k_best(chart: Walkable, k: int) -> Tensor:
    """Find the (k, batch, size) best paths of a Viterbi chart, best first, and then MISSING.

    Every path but the best follows a better one for some steps, takes a worse option once, and
    takes the best options from there on. The k cheapest such departures are kept in a pool (Lawler
    1972).
    """
    lengths = chart.lengths
    batch = len(lengths)
    pair = torch.arange(batch, device=lengths.device)
    taken = lengths.new_zeros(k, batch, chart.decisions)
    regrets = lengths.new_zeros(batch, 1, dtype=chart.dtype)
    pool = lengths.new_full((batch, 1, 3), -1)  # the path followed, the step, the option
    found = []

    def choose(step: int, options: Tensor) -> Tensor:
        best, choice = options[0].max(-1)
        if rank < k - 1:
            others = options[0].scatter(1, choice[:, None], NEVER)
            values, indices = others.sort(dim=-1, descending=True, stable=True)
            extra = (best[:, None] - values[:, :k]).nan_to_num(torch.inf, torch.inf)
            too_early = (step <= departure)[:, None]
            new_regrets.append((regret + extra).masked_fill(too_early, torch.inf))
            kept = indices[:, :k]
            origin = [torch.full_like(kept, rank), torch.full_like(kept, step), kept]
            new_pool.append(torch.stack(origin, -1))
        choice = torch.where(departure == step, option, choice)
        taken[rank, :, step] = torch.where(step < departure, taken[followed, pair, step], choice)
        return taken[rank, None, :, step]

    for rank in range(k):  # noqa: B007 (`choose` reads it)
        regret = regrets[:, :1]
        followed, departure, option = pool[:, 0].unbind(1)
        new_regrets, new_pool = [regrets[:, 1:]], [pool[:, 1:]]
        leaves = chart.walk(1, choose)[0]
        found.append(leaves.masked_fill(regret == torch.inf, MISSING))
        regrets, order = torch.cat(new_regrets, 1).sort(dim=1, stable=True)
        regrets = regrets[:, :k]
        pool = torch.cat(new_pool, 1)[pair[:, None], order[:, :k]]
    return torch.stack(found)
