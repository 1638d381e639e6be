"""Choosing a beam. `chart.beam.choice` explains it, and is the reference implementation.

One program ranks one source span's cells, a tile of candidates at a time, and holds the best so far
in its registers. The Viterbi inside pass then scores those that it kept.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from itg_torch.chart.core.canonical import keys
from itg_torch.chart.core.canonical.balance import sinkhorn
from itg_torch.chart.core.fused.arithmetic import NEVER
from itg_torch.chart.core.fused.programs import split_index
from itg_torch.chart.core.fused.space import Tile
from itg_torch.chart.core.memory import Footprint
from itg_torch.chart.core.method import Job, Method, Result, Task
from itg_torch.chart.core.pruning.ranking import SINKHORN_ROUNDS, estimates_of_all_spans
from itg_torch.chart.fused import passes
from itg_torch.chart.fused.cells import (
    ANY,
    INVERTED,
    RIGHT,
    STRAIGHT,
    Chart,
    cell_weight,
    keys_of,
    leaf_weight,
    read,
    rule_weight,
    target_span,
)
from itg_torch.chart.fused.method import Fused, Passes

_BITS, _NO_CELL = tl.constexpr(keys.BITS), tl.constexpr(keys.NO_CELL)
_CLOSED = tl.constexpr(keys.CLOSED)
_CANDIDATES, _LEAST_PLACES = 256, 32


@triton.jit
def _offer(best: tl.tuple, priority: tl.tensor, key: tl.tensor) -> tl.tuple:
    """Merge candidates into the best (priorities, keys). Ties go to the lower key.

    A cell may be offered many times, and keeps its highest priority.
    """
    priorities, keys = best
    goes_on = tl.max(priority) > NEVER
    while goes_on:
        top, least = tl.max(priority), tl.min(priorities)
        first = tl.min(tl.where(priority == top, key, _NO_CELL))
        last = tl.max(tl.where(priorities == least, keys, -1))
        goes_on = (top > least) | ((top == least) & (top > NEVER) & (first < last))
        replaced = tl.where(tl.max((keys == first).to(tl.int32)) > 0, first, last)
        changes = keys == tl.where(goes_on, replaced, -1)
        priorities = tl.where(changes, tl.maximum(priorities, top), priorities)
        keys = tl.where(changes, first, keys)
        priority = tl.where(key == first, NEVER, priority)
    return priorities, keys


@triton.jit
def _offer_cells(chart: Chart, best: tl.tuple, cell: tl.tuple, inside: tl.tensor) -> tl.tuple:
    """Rank cells by their inside scores, their own scores and the estimate of their outside."""
    s, t, u, v = cell
    wanted = inside > NEVER
    row = ((chart.pair * (chart.n + 1) + s) * (chart.n + 1) + t) * (chart.m + 1)
    priority = inside + cell_weight(chart, s, t, u, v, wanted)[0]
    priority += tl.load(chart.arrays[0] + row + u, wanted, 0.0)
    priority += tl.load(chart.arrays[1] + row + v, wanted, 0.0)
    priority = tl.where(priority > NEVER, priority, NEVER)  # NaN would never leave the loop
    return _offer(best, priority, (u.to(tl.int64) << _BITS) + v)


@triton.jit
def _offer_nodes(
    chart: Chart, best: tl.tuple, s: tl.tensor, t: tl.tensor, option: tl.tensor
) -> tl.tuple:
    """Offer the parents of some (split, left slot, right slot), where those children adjoin."""
    rest, right_slot = split_index(option, chart.slots)
    size, left_slot = split_index(rest, chart.slots)
    k = s + size + 1
    left_u, left_v, left = target_span(chart, s, k, left_slot, k < t)
    right_u, right_v, right = target_span(chart, k, t, right_slot, left >= 0)
    joins = (right >= 0) & ((left_v == right_u) | (left_u == right_v))
    rule = tl.where(left_v == right_u, STRAIGHT, INVERTED)
    inside = read(chart, ANY, left, joins)[0] + read(chart, rule + RIGHT, right, joins)[0]
    cell = s, t, tl.minimum(left_u, right_u), tl.maximum(left_v, right_v)
    return _offer_cells(chart, best, cell, inside + rule_weight(chart, rule, joins)[0])


@triton.jit
def _offer_leaves(
    chart: Chart, best: tl.tuple, s: tl.tensor, t: tl.tensor, option: tl.tensor
) -> tl.tuple:
    u, v = split_index(option, chart.m + 1)
    wanted = (u < v) & (v <= chart.target_length) & (t <= chart.source_length)
    inside, size = tl.full(wanted.shape, NEVER, best[0].dtype), 0
    while size < chart.p * chart.q:
        leaf = leaf_weight(chart, (s, t, u, v), size // chart.q, size % chart.q, wanted)
        inside = tl.maximum(inside, leaf[0])
        size += 1
    return _offer_cells(chart, best, (s, t, u, v), inside)


@triton.jit
def choose(chart: Chart, index: tl.tensor) -> None:
    """Write one source span's keys. The arrays are the estimates by u and by v, and given keys."""
    s = tl.max(index).to(tl.int32)
    t = s + chart.step
    place, option = tl.arange(0, chart.tile_rows), tl.arange(0, chart.tile_columns)
    given = tl.load(chart.arrays[2] + (chart.pair * (chart.n + 1) + s) * (chart.n + 1) + t)
    is_open = given != _CLOSED
    is_given = (place == 0) & (given < _NO_CELL) & is_open
    stays = is_given | (place >= chart.slots)  # places past the beam's width take nothing
    priorities = tl.where(stays, -NEVER, NEVER).to(chart.numbers[0].dtype.element_ty)
    best = priorities, tl.where(is_given, given, place.to(tl.int64) + _NO_CELL)
    first = 0 * chart.pair
    while is_open & (first < (chart.step - 1).to(tl.int64) * chart.slots * chart.slots):
        best = _offer_nodes(chart, best, s, t, first + option)
        first += chart.tile_columns
    first = 0 * chart.pair
    while is_open & (first < chart.target_length.to(tl.int64) * (chart.m + 1)):
        best = _offer_leaves(chart, best, s, t, first + option)
        first += chart.tile_columns
    keys, slot = best[1], 0
    while slot < chart.slots:
        lowest = tl.min(keys)
        tl.store(keys_of(chart, s, t) + slot, tl.minimum(lowest, _NO_CELL))
        keys = tl.where(keys == lowest, _NO_CELL, keys)
        slot += 1


class FusedChoice(Method):
    """Does as `chart.beam.choice.BeamChoice`, in two launches for each height."""

    def _viterbi(self, job: Job, kept: Tensor) -> Job:
        return job._replace(task=Task.BEST, problem=job.problem._replace(kept=kept))

    def footprint(self, job: Job) -> Footprint:
        n, m = job.problem.n, job.problem.m
        chart = Fused().footprint(self._viterbi(job, job.problem.lengths.new_empty(0, 1, 1, job.k)))
        return Footprint(0, chart.per_pair + 8 * (n + 1) ** 2 * (job.k + 6 * (m + 1)))

    def run(self, job: Job) -> Result:
        problem, scores = job.problem, sinkhorn(job.scores, SINKHORN_ROUNDS)[0]
        shape = len(scores.leaf), problem.n + 1, problem.n + 1, job.k
        kept = problem.lengths.new_full(shape, keys.NO_CELL)
        given = (kept if problem.kept is None else problem.kept)[..., 0]
        arrays = (
            *estimates_of_all_spans(scores, problem.lengths),
            given.clone(memory_format=torch.contiguous_format),
        )
        chart = Passes(self._viterbi(job._replace(scores=scores), kept))
        tile = Tile(1, max(triton.next_power_of_2(job.k), _LEAST_PLACES), _CANDIDATES)
        for height in chart.layout.heights:
            chart.launch(choose, problem.n - height + 1, height, arrays, tile)
            chart.over_cells(passes.inside, height)
        chart.launch(passes.total, 1)
        return Result([kept, chart.log_total() > -torch.inf])
