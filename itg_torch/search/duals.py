"""Duals, one a word, that leave no score above 0, which makes an estimate admissible for any sign.

Every alignment covers each word once, and has one binary node fewer than links. So taking its dual
from each word, and moving a constant from the rules to the links, keeps alignments in their order.
"""

from typing import NamedTuple

import numpy as np

from itg_torch.runtime.errors import InputError
from itg_torch.search.assignment import matching_duals
from itg_torch.search.astar_kernel import Reduced

# The directions of Model 1 that each heuristic runs on the reduced scores.
HEURISTICS = {"uniform": 0, "ibm1": 1, "ibm1sym": 2, "dual": 2, "order": 0}
WITH_DUALS = ("dual", "order")
_MASKED = -1e8  # scores below this stand for -inf


class Duals(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    node: float  # moved from each rule to each link
    floor: float  # stands for -inf in estimates: lower than any sum of real reduced scores

    def reduce(self, scores: Reduced) -> Reduced:
        return Reduced(
            scores.link + self.node - self.source[:, None] - self.target,
            scores.source_null - self.source,
            scores.target_null - self.target,
            scores.straight - self.node,
            scores.inverted - self.node,
        )

    def floored(self, scores: Reduced) -> Reduced:
        """Reduce the scores for the estimates, in which only a link may be -inf."""
        link, source_null, target_null, straight, inverted = self.reduce(scores)
        nulls = np.maximum(source_null, self.floor), np.maximum(target_null, self.floor)
        return Reduced(link, *nulls, max(straight, self.floor), max(inverted, self.floor))


def directions(heuristic: str) -> int:
    if heuristic not in HEURISTICS:
        raise InputError(f"heuristic is {heuristic!r}, but must be one of {', '.join(HEURISTICS)}.")
    return HEURISTICS[heuristic]


def duals_of(scores: Reduced, optimal: bool) -> Duals:
    """Return the assignment problem's duals if `optimal`, or else duals that are 0 for
    log-probabilities.
    """
    values = np.concatenate([np.ravel(part) for part in scores])
    floor = (
        -8.0 * (sum(scores.link.shape) + 1) * (np.abs(values[values > _MASKED]).max(initial=0) + 1)
    )
    node = max(scores.straight, scores.inverted, floor if optimal else 0.0)
    link = np.maximum(scores.link + node, 4 * floor)
    source, target = np.maximum(scores.source_null, floor), np.maximum(scores.target_null, floor)
    if optimal:
        a, b = matching_duals(link - source[:, None] - target)
        return Duals(source + a, target + b, node, floor)
    return Duals(np.maximum(np.maximum(source, link.max(1)), 0), np.maximum(target, 0), node, floor)
