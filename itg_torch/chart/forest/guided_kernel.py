"""The ITG over one pair, pruned by another model's link posteriors.

Links with a posterior above a floor are candidates, and words without one drop out. A *guide* is
chosen among them: likely links that an ITG can produce. Cells that cut through much of the guide
are pruned. The guide's own tree cuts nothing, so there is always a parse.

This follows Haghighi, Blitzer, DeNero and Klein (2009), who prune by the number of an HMM's links
that a cell rules out. Here the links are weighted, and chosen so that a tree remains.
"""

from typing import NamedTuple

import numpy as np

from itg_torch.chart.core.shift_reduce import NO_TREE, UNALIGNED, parse
from itg_torch.chart.forest import inside_outside
from itg_torch.chart.forest.inside_outside import NEVER, Forest, LinkScores, Strips
from itg_torch.jit.decorators import helper, kernel
from itg_torch.jit.signals import interruptible, should_stop, stop_at
from itg_torch.jit.sort import stable_order

MAX_WORDS = 1000  # a side
FIRST_WORD_PAIR, ROWS, COLUMNS = range(3)  # of `shapes`, which has a row for each pair
CHOSEN, IN_TREE = 1, 2  # marks on a word pair: that it is a link, and that it is a leaf of the tree


class Parses(NamedTuple):
    """A batch's results, which start at zero. Link matrices are flat, as `guided` describes."""

    marginals: np.ndarray  # by word pair
    marks: np.ndarray  # by word pair
    log_totals: np.ndarray  # by pair
    rules: np.ndarray  # (2,) expected straight and inverted nodes


class Search(NamedTuple):
    """How to prune, and the rules' scores."""

    floor: float  # the least posterior of a candidate link
    strips: float  # the most guide mass that a cell may cut
    cells_per_word: int  # beyond this budget, and the n m cells that the guide may need, prune more
    straight: float
    inverted: float


@helper
def choose_guide(posterior: np.ndarray, floor: float) -> np.ndarray:
    """Choose each source word's partner in the guide, greedily.

    Links with likely neighbours go first.
    """
    n, m = posterior.shape
    places = np.empty(n * m, np.int64)
    priorities = np.empty(n * m)
    count = 0
    for i in range(n):
        for j in range(m):
            if posterior[i, j] > floor:
                around = 0.0
                for k in range(max(i - 2, 0), min(i + 3, n)):
                    for w in range(max(j - 2, 0), min(j + 3, m)):
                        around += posterior[k, w] if k != i and w != j else 0.0
                places[count] = i * m + j
                priorities[count] = -posterior[i, j] * (2 + min(around, 2))
                count += 1
    return _greedy_guide(places, stable_order(priorities[:count]), n, m)


@kernel
def guide_within(links: np.ndarray, n: int, m: int) -> np.ndarray:
    """Do as `choose_guide` for certain links, given as rising i * m + j, with no (n, m) matrix."""
    priorities = np.empty(len(links))
    for number in range(len(links)):
        i, j = divmod(links[number], m)
        around = 0
        for k in range(max(i - 2, 0), min(i + 3, n)):
            for w in range(max(j - 2, 0), min(j + 3, m)):
                at = min(int(np.searchsorted(links, k * m + w)), len(links) - 1)
                around += k != i and w != j and links[at] == k * m + w
        priorities[number] = -min(around, 2)
    return _greedy_guide(links, stable_order(priorities), n, m)


@helper
def _greedy_guide(places: np.ndarray, order: np.ndarray, n: int, m: int) -> np.ndarray:
    """Take each link in turn if its words are free, and if an ITG can still produce them all."""
    partner = np.empty(n, np.int64)
    taken = np.empty(m, np.bool_)
    nodes = np.empty((2 * n, 5), np.int64)
    for careful in range(2):  # most pairs need no check link by link
        partner[:] = UNALIGNED
        taken[:] = False
        for index in order:
            i, j = divmod(places[index], m)
            if partner[i] == UNALIGNED and not taken[j]:
                partner[i] = j
                taken[j] = True
                if careful and parse(partner, m, nodes) == NO_TREE:
                    partner[i] = UNALIGNED
                    taken[j] = False
        if parse(partner, m, nodes) != NO_TREE:
            break
    return partner


@helper
def _candidates(
    posterior: np.ndarray, score: np.ndarray, guide: np.ndarray, floor: float, weight: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the words that have a candidate link, and among them the scores and the guide's
    mass.
    """
    n, m = posterior.shape
    in_source, in_target = np.zeros(n, np.bool_), np.zeros(m, np.bool_)
    for i in range(n):
        for j in range(m):
            if posterior[i, j] > floor or guide[i] == j:
                in_source[i] = in_target[j] = True
    rows, columns = np.flatnonzero(in_source), np.flatnonzero(in_target)
    link = np.empty((len(rows), len(columns)))
    mass = np.zeros((len(rows) + 1, len(columns) + 1))
    for s, row in enumerate(rows):
        in_row = 0.0
        for u, column in enumerate(columns):
            guiding = guide[row] == column
            link[s, u] = score[row, column] if posterior[row, column] > floor or guiding else NEVER
            if guiding:
                in_row = max(np.float64(posterior[row, column]), weight)
            mass[s + 1, u + 1] = mass[s, u + 1] + in_row
    return rows, columns, link, mass


def stricter(floor: float, limit: float, weight: float) -> tuple[float, float, float]:
    """Tighten the floor on candidates, the limit on strips, and the least mass of a guide's
    link.
    """
    return max(4 * floor, 0.1), max(limit / 2, 0.1), 2 * weight + 0.1


_stricter = helper(stricter)


@helper
def budget_of(n: int, m: int, search: Search) -> int:
    """Return the most cells that a pair's forest may have."""
    return min(MAX_WORDS * MAX_WORDS, n * m + search.cells_per_word * (n + m))


@helper
def _align_pair(
    work: Forest,
    posterior: np.ndarray,
    score: np.ndarray,
    search: Search,
    marginals: np.ndarray,
    partner: np.ndarray,
    rules: np.ndarray,
    wants_marginals: bool,
    wants_tree: bool,
) -> float:
    """Parse one pair, pruning harder until its forest fits the budget.

    Args:
        work: for the forest.
        posterior: (n, m) the other model's.
        score: (n, m) finite log-odds of each link against leaving both words unaligned.
        search: the settings.
        marginals: (n, m) zeros, which get the ITG's posteriors.
        partner: (n,) UNALIGNED, which gets the best tree's links.
        rules: (2,) gets the expected straight and inverted nodes added.
        wants_marginals: or else those, the rules and the total are not found.
        wants_tree: likewise for `partner`.

    Returns:
        The log of the total weight.
    """
    guide = choose_guide(posterior, search.floor)
    budget = budget_of(posterior.shape[0], posterior.shape[1], search)
    floor = search.floor
    limit = search.strips
    weight = 0.0
    while True:
        rows, columns, link, mass = _candidates(posterior, score, guide, floor, weight)
        scores = LinkScores(link, search.straight, search.inverted)
        if inside_outside.grow(work, scores, Strips(mass, limit), budget):
            break
        if should_stop():
            return NEVER
        floor, limit, weight = _stricter(floor, limit, weight)
    found = np.zeros(link.shape if wants_marginals else (0, 0))
    chosen = np.full(len(rows), UNALIGNED)
    total = inside_outside.marginals(work, scores, found, rules) if wants_marginals else NEVER
    if wants_tree:
        inside_outside.best_alignment(work, scores, chosen)
    for s, i in enumerate(rows):
        for u in range(found.shape[1]):
            marginals[i, columns[u]] = min(found[s, u], 1.0)
        if chosen[s] != UNALIGNED:
            partner[i] = columns[chosen[s]]
    return total


@interruptible
def parse_pairs(
    pairs: np.ndarray,
    shapes: np.ndarray,
    posterior: np.ndarray,
    score: np.ndarray,
    search: Search,
    wants_marginals: bool,
    has_tree: np.ndarray,
    out: Parses,
) -> None:
    """Parse some pairs of a batch. `has_tree` says of each pair if its marks are already there."""
    work = inside_outside.new_forest()
    for done, pair in enumerate(pairs):
        if stop_at(done, 1024):
            return
        first, n, m = shapes[pair]
        cells = slice(first, first + n * m)
        partner = np.full(n, UNALIGNED)
        out.log_totals[pair] = _align_pair(
            work,
            posterior[cells].reshape(n, m),
            score[cells].reshape(n, m),
            search,
            out.marginals[cells].reshape(n, m),
            partner,
            out.rules,
            wants_marginals,
            not has_tree[pair],
        )
        _mark_tree(partner, m, out.marks[cells])


@helper
def _mark_tree(partner: np.ndarray, m: int, marks: np.ndarray) -> None:
    for i in range(len(partner)):
        if partner[i] != UNALIGNED:
            marks[i * m + partner[i]] = IN_TREE


@kernel
def mark_guides(shapes: np.ndarray, posterior: np.ndarray, floor: float, marks: np.ndarray) -> None:
    """Mark as a tree the guide of each pair, among the links with a posterior above the floor."""
    for pair in range(len(shapes)):
        first, n, m = shapes[pair]
        cells = slice(first, first + n * m)
        _mark_tree(choose_guide(posterior[cells].reshape(n, m), floor), m, marks[cells])
