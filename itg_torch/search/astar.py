"""A* alignment (Zhang and Gildea 2006a, section 3).

The paper needs log-scores of at most 0; `search.duals` makes them so. A greedy alignment gives a
first bound, and the estimates `dual` and `order` are not in the paper.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from itg_torch.chart.pruned import guided_kernel
from itg_torch.chart.shift_reduce import UNALIGNED
from itg_torch.chart.tree import Tree
from itg_torch.chart.vector_semirings import Tropical
from itg_torch.runtime.errors import InputError, SearchBudgetError
from itg_torch.search import astar_kernel as kernel
from itg_torch.search.astar_kernel import Reduced
from itg_torch.search.chains import Chains, new_chains
from itg_torch.search.duals import WITH_DUALS, directions, duals_of

MAX_WORDS = 400  # a side: the estimates can take 8 n m (n + m) bytes
MAX_ITEMS = 2_000_000
_NO_CHAINS = (Chains(np.empty((0, 0)), np.empty((0, 0))),) * 2


@dataclass(frozen=True)
class Best:
    """What `astar` found."""

    score: float
    links: list[tuple[int, int]]
    popped: int  # items taken off the agenda
    exact: bool
    tree: Tree


def _numbers(name: str, value: Any, shape: tuple[int, ...] | None) -> np.ndarray:
    if hasattr(value, "detach"):
        value = value.detach().cpu().double().numpy()
    array = np.asarray(0.0 if value is None else value, np.float64)
    if not (array < 1e100).all():
        raise InputError(f"{name} holds NaN or +inf. Scores must be finite, or -inf to forbid.")
    if array.ndim != 2 if shape is None else array.shape not in (shape, ()):
        raise InputError(f"{name} has shape {array.shape}, but one pair needs {shape or '(n, m)'}.")
    return np.where(array < -1e100, -np.inf, array) + np.zeros(shape or array.shape)


def _score(scores: Reduced, partner: np.ndarray) -> float:
    rows = np.flatnonzero(partner >= 0)
    columns = partner[rows]
    rules = np.where(np.diff(columns) > 0, scores.straight, scores.inverted)
    nulls = np.delete(scores.source_null, rows).sum() + np.delete(scores.target_null, columns).sum()
    return float(scores.link[rows, columns].sum() + rules.sum() + nulls)


def _greedy(reduced: Reduced) -> np.ndarray:
    """A good alignment from the links that the assignment duals leave cheapest."""
    shapes = np.array([[0, *reduced.link.shape]])
    marks = np.zeros(reduced.link.shape, np.uint8)
    worth = reduced.link > reduced.source_null[:, None] + reduced.target_null
    priority = np.exp(np.maximum(reduced.link, -80)) * worth
    guided_kernel.mark_guides(shapes, priority.astype(np.float32).ravel(), 0.0, marks.ravel())
    return np.where(marks.any(1), marks.argmax(1), UNALIGNED)


def _chains(reduced: Reduced, floor: float) -> tuple[Chains, Chains]:
    rules = max(reduced.straight, floor), max(reduced.inverted, floor)
    return (
        new_chains(Tropical(), reduced.link, np.maximum(reduced.source_null, floor), rules),
        new_chains(
            Tropical(), reduced.link.T.copy(), np.maximum(reduced.target_null, floor), rules
        ),
    )


def astar(
    link: Any,
    source_null: Any = None,
    target_null: Any = None,
    straight: float = 0.0,
    inverted: float = 0.0,
    heuristic: str = "ibm1sym",
    *,
    max_items: int = MAX_ITEMS,
    allow_inexact: bool = False,
) -> Best:
    """The best alignment of one pair, as `ITG(...).argmax` gives it, without the whole chart.

    Args:
        link: (n, m) tensor or array. The scores are those of `ITG`, of any sign.
        source_null: (n,).
        target_null: (m,).
        straight: of each straight node.
        inverted: of each inverted node.
        heuristic: "uniform", "ibm1", "ibm1sym", "dual", or "order", the fastest on real text.
        max_items: the budget, at about 170 bytes an item.
        allow_inexact: at the budget, return a greedy alignment with `exact` False. Otherwise
            SearchBudgetError is raised.
    """
    ways = directions(heuristic)
    links = _numbers("link", link, None)
    n, m = links.shape
    if max(n, m) > MAX_WORDS or max_items < 1:
        raise InputError(f"astar takes up to {MAX_WORDS} words a side, and a positive max_items.")
    scores = Reduced(
        np.ascontiguousarray(links),
        _numbers("source_null", source_null, (n,)),
        _numbers("target_null", target_null, (m,)),
        float(_numbers("straight", straight, ())),
        float(_numbers("inverted", inverted, ())),
    )
    nothing = np.full(n, UNALIGNED)
    exact = True
    popped = 0
    found = [(_score(scores, nothing), nothing)]
    if n and m:
        duals = duals_of(scores, optimal=True)
        greedy = _greedy(duals.reduce(scores))
        found.append((_score(scores, greedy), greedy))
        duals = duals if heuristic in WITH_DUALS else duals_of(scores, optimal=False)
        # What cannot beat these two never enters the agenda. It would not have left it.
        bound = max(score for score, _ in found)
        bound += duals.node - duals.source.sum() - duals.target.sum() + 1e-13 * duals.floor
        reduced = duals.reduce(scores)
        best = nothing.copy()
        order = _chains(reduced, duals.floor) if heuristic == "order" else _NO_CHAINS
        budget = min(max_items, 1 << 30)  # items are numbered in 32 bits
        exact, popped = kernel.search(reduced, ways, order, duals.floor, bound, budget, best)
        found.append((_score(scores, best), best))
    if not exact and not allow_inexact:
        raise SearchBudgetError(
            f"A* needs more than {max_items:,} items for this pair of {n} x {m} words. Raise"
            " max_items, use heuristic='order', or set allow_inexact=True."
        )
    score, partner = max(found, key=lambda candidate: candidate[0])
    chosen = [(i, j) for i, j in enumerate(partner.tolist()) if j >= 0]
    return Best(score, chosen, popped, exact, Tree.from_links(chosen, n, m))


class ExactSearch(NamedTuple):
    """How an aligner is to replace its pruned chart's best trees by A*'s."""

    heuristic: str
    max_items: int
    allow_inexact: bool

    def remark(
        self, shapes: np.ndarray, score: np.ndarray, search: guided_kernel.Search, marks: np.ndarray
    ) -> np.ndarray:
        """Mark each pair's exact tree, where it is found in the budget. Returns where it was."""
        exact = np.zeros(len(shapes), bool)
        for pair, (first, n, m) in enumerate(shapes.tolist()):
            if max(n, m) <= MAX_WORDS:
                best = astar(
                    score[first : first + n * m].reshape(n, m), None, None, search.straight,
                    search.inverted, self.heuristic, max_items=self.max_items, allow_inexact=True,
                )  # fmt: skip
                exact[pair] = best.exact
            if exact[pair]:
                marks[first : first + n * m] = 0
                marks[[first + i * m + j for i, j in best.links]] = guided_kernel.IN_TREE
        return exact
