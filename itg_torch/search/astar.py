"""A* alignment (Zhang and Gildea 2006a, section 3).

The paper needs log-scores of at most 0; `search.duals` makes them so. A greedy alignment gives a
first bound. The estimates `dual` and `order` are not in the paper. With them, weighted searches
(Pohl 1970) tighten that bound before the exact one.
"""

import sys
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from itg_torch.chart.core.shift_reduce import UNALIGNED
from itg_torch.chart.core.tree import Tree
from itg_torch.chart.core.vector_semirings import Tropical
from itg_torch.chart.forest import guided_kernel
from itg_torch.chart.forest.buckets import buckets
from itg_torch.runtime.errors import InputError, SearchBudgetError
from itg_torch.runtime.threads import available_cores, ordered_map
from itg_torch.search import astar_kernel as kernel
from itg_torch.search.arguments import MAX_WORDS, on_host, pairs_of
from itg_torch.search.astar_kernel import Estimate, Reduced
from itg_torch.search.chains import new_chains
from itg_torch.search.duals import WITH_DUALS, Duals, directions, duals_of

MAX_ITEMS = 2_000_000
_GREED = 0.5, 0.15  # the weighted searches' bonus for each word, in nats
_BUCKET_CELLS = 1 << 16  # of the link matrices whose estimates are computed at once
Estimates = tuple[Estimate, Estimate]  # by source and by target words


@dataclass(frozen=True)
class Best:
    """What `astar` found."""

    score: float
    links: list[tuple[int, int]]
    popped: int  # items taken off the agenda
    exact: bool
    tree: Tree


def _score(scores: Reduced, partner: np.ndarray) -> float:
    rows = np.flatnonzero(partner >= 0)
    columns = partner[rows]
    rules = np.where(np.diff(columns) > 0, scores.straight, scores.inverted)
    nulls = np.delete(scores.source_null, rows).sum() + np.delete(scores.target_null, columns).sum()
    return float(scores.link[rows, columns].sum() + rules.sum() + nulls)


def _greedy(reduced: Reduced) -> np.ndarray:
    """Choose a good alignment greedily, from the links with the best reduced scores."""
    shapes = np.array([[0, *reduced.link.shape]])
    marks = np.zeros(reduced.link.shape, np.uint8)
    worth = reduced.link > reduced.source_null[:, None] + reduced.target_null
    priority = np.exp(np.maximum(reduced.link, -80)) * worth
    guided_kernel.mark_guides(shapes, priority.astype(np.float32).ravel(), 0.0, marks.ravel())
    return np.where(marks.any(1), marks.argmax(1), UNALIGNED)


def _compiled_chains(scores: Reduced) -> Estimates:
    rules = scores.straight, scores.inverted
    return (
        new_chains(Tropical(), scores.link, scores.source_null, rules),
        new_chains(Tropical(), scores.link.T.copy(), scores.target_null, rules),
    )


class _Job(NamedTuple):
    number: int
    scores: Reduced
    duals: Duals  # that the estimates go with
    greedy: np.ndarray
    estimates: Estimates | None = None  # None leaves them to the thread that searches


class _Found(NamedTuple):
    score: float
    partner: np.ndarray
    popped: int
    exact: bool


class ExactSearch(NamedTuple):
    """An A* search with its settings."""

    heuristic: str
    max_items: int
    allow_inexact: bool

    def _prepare(self, number: int, scores: Reduced) -> _Job:
        duals = duals_of(scores, optimal=True)
        greedy = _greedy(duals.reduce(scores))
        duals = duals if self.heuristic in WITH_DUALS else duals_of(scores, optimal=False)
        return _Job(number, scores, duals, greedy)

    def _jobs(self, pairs: Sequence[Reduced], device: str | None) -> Iterator[_Job]:
        """Prepare the pairs that have words on both sides, in batches by length."""
        shapes = np.array([pair.link.shape for pair in pairs]).reshape(-1, 2)
        numbers = np.flatnonzero(shapes.all(1))
        longer = shapes[numbers].max(1)
        for some in buckets(longer, longer, _BUCKET_CELLS):
            jobs = (self._prepare(number, pairs[number]) for number in numbers[some].tolist())
            if self.heuristic == "order" and device is None:
                yield from jobs
                continue
            from itg_torch.search import estimates  # and with it torch

            batch = list(jobs)
            floored = [job.duals.floored(job.scores) for job in batch]
            found = estimates.on_host(floored, self.heuristic, device or "cpu")
            yield from (job._replace(estimates=x) for job, x in zip(batch, found, strict=True))

    def _search(self, job: _Job) -> tuple[int, _Found]:
        scores, duals = job.scores, job.duals
        estimates = job.estimates or _compiled_chains(duals.floored(scores))
        reduced = duals.reduce(scores)
        shift = duals.node - duals.source.sum() - duals.target.sum() + 1e-13 * duals.floor
        budget = min(self.max_items, 1 << 28)  # four roles of each item are numbered in 32 bits
        nothing = np.full(len(job.greedy), UNALIGNED)
        found = [(_score(scores, partner), partner) for partner in (nothing, job.greedy)]
        for greed in (*(_GREED if self.heuristic in WITH_DUALS else ()), 0.0):
            # An item that cannot beat the best alignment so far is kept off the agenda.
            bound = max(score for score, _ in found) + shift
            partner = nothing.copy()
            exact, popped = kernel.search(reduced, *estimates, bound, greed, budget, partner)
            found.append((_score(scores, partner), partner))
        score, partner = max(found, key=lambda candidate: candidate[0])
        return job.number, _Found(score, partner, popped, exact)

    def solve(
        self, pairs: Sequence[Reduced], device: str | None, threads: int
    ) -> Generator[tuple[int, _Found], None, None]:
        """Yield each pair's number and its best alignment within the budget, in any order."""
        for number, scores in enumerate(pairs):
            if not scores.link.size:
                nothing = np.full(len(scores.link), UNALIGNED)
                yield number, _Found(_score(scores, nothing), nothing, 0, True)
        yield from ordered_map(self._search, self._jobs(pairs, device), threads)

    def remark(
        self,
        shapes: np.ndarray,
        score: np.ndarray,
        search: guided_kernel.Search,
        marks: np.ndarray,
        device: str | None,
    ) -> np.ndarray:
        """Replace a pruned chart's trees with exact ones, and tell for which pairs the budget
        allowed that.
        """
        exact = np.zeros(len(shapes), bool)
        short = np.flatnonzero(shapes[:, 1:].max(1) <= MAX_WORDS)
        rules = search.straight, search.inverted
        pairs = [
            Reduced(on_host(score[at : at + n * m]).reshape(n, m), np.zeros(n), np.zeros(m), *rules)
            for at, n, m in shapes[short].tolist()
        ]
        for number, found in self.solve(pairs, device, 1):
            first, n, m = shapes[short[number]]
            if found.exact:
                exact[short[number]] = True
                rows = np.flatnonzero(found.partner >= 0)
                marks[first : first + n * m] = 0
                marks[first + rows * m + found.partner[rows]] = guided_kernel.IN_TREE
        return exact


def _device(link: Any) -> str | None:
    """Choose the device for the estimates, which need float64. None is the host."""
    kind = getattr(getattr(link, "device", None), "type", "cpu")
    return None if kind in ("cpu", "mps") else str(link.device)


def astar(
    link: Any,
    source_null: Any = None,
    target_null: Any = None,
    straight: Any = 0.0,
    inverted: Any = 0.0,
    heuristic: str = "ibm1sym",
    *,
    source_lengths: Any = None,
    target_lengths: Any = None,
    max_items: int = MAX_ITEMS,
    allow_inexact: bool = False,
) -> Any:
    """Find the best alignments, as `ITG(...).argmax` does, without filling the whole chart.

    The estimates are computed in batches on the device of `link`, and pairs are searched on
    `torch.get_num_threads()` CPU threads.

    Args:
        link: (*batch, n, m) tensor or array. The scores are those of `ITG`, of any sign.
        source_null: (*batch, n).
        target_null: (*batch, m).
        straight: (*batch,) the score of each straight node.
        inverted: (*batch,) the score of each inverted node.
        heuristic: "uniform", "ibm1", "ibm1sym", "dual", or "order", the fastest on real text.
        source_lengths: (*batch,) words before the padding.
        target_lengths: (*batch,) the same for the target.
        max_items: each pair's budget, at up to 250 bytes an item.
        allow_inexact: at the budget, return the best alignment so far, with `exact` False.
            Otherwise SearchBudgetError is raised.

    Returns:
        A `Best` for one pair. For a batch, a list of them with the batch flattened.
    """
    directions(heuristic)
    if max_items < 1:
        raise InputError(f"max_items is {max_items}, but must be positive.")
    links = on_host(link)
    lengths = source_lengths, target_lengths
    pairs = pairs_of(links, (source_null, target_null), (straight, inverted), lengths)
    torch = sys.modules.get("torch")
    threads = torch.get_num_threads() if torch else available_cores()
    search = ExactSearch(heuristic, max_items, allow_inexact)
    results = {}
    with closing(search.solve(pairs, _device(link), threads)) as solved:
        for number, (score, partner, popped, exact) in solved:
            n, m = pairs[number].link.shape
            if not exact and not allow_inexact:
                name = "this pair" if links.ndim == 2 else f"pair {number},"
                raise SearchBudgetError(
                    f"A* needs more than {max_items:,} items for {name} of {n} x {m} words. Raise"
                    " max_items, use heuristic='order', or set allow_inexact=True."
                )
            chosen = [(i, j) for i, j in enumerate(partner.tolist()) if j >= 0]
            results[number] = Best(score, chosen, popped, exact, Tree.from_links(chosen, n, m))
    return results[0] if links.ndim == 2 else [results[number] for number in range(len(pairs))]
