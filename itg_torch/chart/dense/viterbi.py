"""The best alignment of one pair, from the whole chart. `chart.dense.traceback` is the twin."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from itg_torch.chart.dense.inside_outside import Space, Tables, entry, inside, lay_out, place, span
from itg_torch.chart.shift_reduce import ANY, INVERTED, LEAF, NOT_INVERTED, NOT_STRAIGHT, STRAIGHT
from itg_torch.chart.vector_semirings import Tropical
from itg_torch.jit.decorators import helper, inline, kernel
from itg_torch.runtime.signals import propagate, signalled


@intrinsic
def _peek(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = context.get_value_type(types.float64).as_pointer()
        return builder.load(builder.inttoptr(values[0], pointer))

    return types.float64(types.intp), emit


@inline
def _cell(ring: Tropical, space: Space, matrices: int, s: int, t: int, u: int, v: int) -> float:
    return _peek(matrices + span(s, t) * space.size + entry(ring, space.shape, u, v - 1))


@helper
def _best_rule(
    ring: Tropical, tables: Tables, space: Space, item: tuple[int, int, int, int, int]
) -> tuple[int, int, int]:
    """The rule, source split and target split that give an item its score."""
    kind, s, t, u, v = item
    best = (
        _peek(place(tables.link, space.pair, s, u))
        + _peek(place(tables.source_runs, space.pair, s + 1, t))
        + _peek(place(tables.target_runs, space.pair, u + 1, v))
    )
    choice = (LEAF, s, u)
    for rule in range(STRAIGHT, INVERTED + 1):
        if rule == kind:
            continue
        for k in range(s + 1, t):
            for w in range(u + 1, v):
                if rule == STRAIGHT:
                    score = _cell(ring, space, space.x, s, k, u, w)
                    score += _cell(ring, space, space.bc, k, t, w, v)
                else:
                    score = _cell(ring, space, space.x, s, k, w, v)
                    score += _cell(ring, space, space.ac, k, t, u, w)
                if score > best:
                    best, choice = score, (rule, k, w)
    return choice


@helper
def _trace(ring: Tropical, tables: Tables, space: Space, out: np.ndarray) -> None:
    pair, n, m = space.pair, space.n, space.m
    source, target = tables.source_runs, tables.target_runs
    best = _peek(place(source, pair, 0, n)) + _peek(place(target, pair, 0, m))
    stack = [(ANY, n, n, m, m)]
    for s in range(n):
        for u in range(m):
            prefix = _peek(place(source, pair, 0, s)) + _peek(place(target, pair, 0, u))
            score = prefix + _cell(ring, space, space.x, s, n, u, m)
            if score > best:
                best, stack[0] = score, (ANY, s, n, u, m)
    if stack[0][1] == n:
        return
    while stack:
        item = stack.pop()
        _, s, t, u, v = item
        rule, k, w = _best_rule(ring, tables, space, item)
        if rule == LEAF:
            out[pair, s] = u
        elif rule == STRAIGHT:
            stack.append((ANY, s, k, u, w))
            stack.append((NOT_STRAIGHT, k, t, w, v))
        else:
            stack.append((ANY, s, k, w, v))
            stack.append((NOT_INVERTED, k, t, u, w))


@kernel
def best_alignments(
    ring: Tropical, tables: Tables, out: np.ndarray, work: np.ndarray, jobs: np.ndarray
) -> None:
    """For rows of (pair, n, m), write each linked source word's partner to `out[pair]`."""
    for job in range(len(jobs)):
        space = lay_out(ring, np.intp(work.ctypes.data), jobs[job, 0], jobs[job, 1], jobs[job, 2])
        if inside(ring, tables, space) or (job % 32 == 31 and signalled()):
            propagate()
        _trace(ring, tables, space, out)
