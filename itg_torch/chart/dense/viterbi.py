"""The best alignment of one pair, from the whole chart (Wu 1997, section 4).

It keeps no back-pointers, and finds each node's split again. `chart.core.traceback` is the
reference implementation.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from itg_torch.chart.core.shift_reduce import (
    ANY,
    INVERTED,
    LEAF,
    NOT_INVERTED,
    NOT_STRAIGHT,
    STRAIGHT,
)
from itg_torch.chart.core.vector_semirings import Tropical
from itg_torch.chart.dense.inside_outside import inside
from itg_torch.chart.dense.layout import Space, Tables, entry, lay_out, leaf_place, place, span
from itg_torch.jit.decorators import helper, inline
from itg_torch.jit.signals import interruptible, stop_at


@intrinsic
def _peek(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = context.get_value_type(types.float64).as_pointer()
        return builder.load(builder.inttoptr(values[0], pointer))

    return types.float64(types.intp), emit


@inline
def _cell(semiring: Tropical, space: Space, matrices: int, s: int, t: int, u: int, v: int) -> float:
    return _peek(matrices + span(s, t) * space.size + entry(semiring, space.shape, u, v - 1))


@helper
def _best_rule(
    semiring: Tropical, tables: Tables, space: Space, item: tuple[int, int, int, int, int]
) -> tuple[int, int, int]:
    """Find the rule and the two splits that give an item its score.

    For a leaf they are its sizes.
    """
    kind, s, t, u, v = item
    best = -np.inf
    choice = (LEAF, 0, 0)
    for p in range(min(space.p, t - s)):
        for q in range(min(space.q, v - u)):
            score = _peek(leaf_place(tables.leaf, space.pair, s, u, p, q))
            score += _peek(place(tables.source_runs, space.pair, s + p + 1, t))
            score += _peek(place(tables.target_runs, space.pair, u + q + 1, v))
            if score > best:
                best = score
                choice = (LEAF, p, q)
    for rule in range(STRAIGHT, INVERTED + 1):
        if rule == kind:
            continue
        for k in range(s + 1, t):
            for w in range(u + 1, v):
                if rule == STRAIGHT:
                    score = _cell(semiring, space, space.x, s, k, u, w)
                    score += _cell(semiring, space, space.bc, k, t, w, v)
                else:
                    score = _cell(semiring, space, space.x, s, k, w, v)
                    score += _cell(semiring, space, space.ac, k, t, u, w)
                if score > best:
                    best = score
                    choice = (rule, k, w)
    return choice


@helper
def _trace(
    semiring: Tropical, tables: Tables, space: Space, sizes: tuple[int, int], out: np.ndarray
) -> None:
    pair, n, m = space.pair, space.n, space.m
    source, target = tables.source_runs, tables.target_runs
    best = _peek(place(source, pair, 0, n)) + _peek(place(target, pair, 0, m))
    stack = [(ANY, n, n, m, m)]
    for s in range(n):
        for u in range(m):
            prefix = _peek(place(source, pair, 0, s)) + _peek(place(target, pair, 0, u))
            score = prefix + _cell(semiring, space, space.x, s, n, u, m)
            if score > best:
                best = score
                stack[0] = (ANY, s, n, u, m)
    if stack[0][1] == n:
        return
    while stack:
        item = stack.pop()
        _, s, t, u, v = item
        rule, k, w = _best_rule(semiring, tables, space, item)
        if rule == LEAF:
            out[pair, s] = (u * sizes[0] + k) * sizes[1] + w
        elif rule == STRAIGHT:
            stack.append((ANY, s, k, u, w))
            stack.append((NOT_STRAIGHT, k, t, w, v))
        else:
            stack.append((ANY, s, k, w, v))
            stack.append((NOT_INVERTED, k, t, u, w))


@interruptible
def best_alignments(
    semiring: Tropical,
    tables: Tables,
    sizes: tuple[int, int],
    out: np.ndarray,
    work: np.ndarray,
    jobs: np.ndarray,
) -> None:
    """For rows of (pair, n, m), write the best alignment's leaves to `out[pair]`."""
    for job in range(len(jobs)):
        pair, n, m = jobs[job]
        space = lay_out(semiring, np.intp(work.ctypes.data), pair, n, m, sizes)
        if inside(semiring, tables, space) or stop_at(job, 32):
            return
        _trace(semiring, tables, space, sizes, out)
