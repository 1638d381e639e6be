"""The chart of one sequence in plain tensor operations. Autograd is its outside pass.

This is the bracketing transduction grammar of Wang, Lapata and Titov (2021), made canonical as in
Wu (1997, section 7): a right child never repeats its parent's rule. An item is a span of words and
the place at which they start once reordered. With A and B for straight and inverted nodes:

    A[s, t, place] = sum over k of X[s, k, place] B[k, t, place + k - s] straight[s, k, t]
    B[s, t, place] = sum over k of X[s, k, place + t - k] A[k, t, place] inverted[s, k, t]

X is A + B. A single word is all three, with its score for the place. That takes O(n^4) time, or
O(n^3) where places have no scores, and so need no axis.
"""

import torch
from torch import Tensor

from itg_torch.chart.core.semirings import Log
from itg_torch.chart.permutations.scores import Problem


def log_partition(flat: Tensor, problem: Problem) -> Tensor:
    """Compute (batch,) log Z, differentiable to any order."""
    scores, n = problem.split(flat), problem.n
    words = flat.new_zeros(flat.shape[0], n, 1) if scores.places is None else scores.places
    x, a, b = {1: words}, {1: words}, {1: words}  # by width: (batch, s, place)

    def child(table: Tensor, width: int, later_words: int, later_places: int) -> Tensor:
        """Line up a child with the items of its parents, which have this width."""
        spans = table.narrow(1, later_words, n - width + 1)
        return spans if scores.places is None else spans.narrow(2, later_places, n - width + 1)

    for w in range(2, n + 1):
        straight = [child(x[k], w, 0, 0) + child(b[w - k], w, k, k) for k in range(1, w)]
        inverted = [child(x[k], w, 0, w - k) + child(a[w - k], w, k, 0) for k in range(1, w)]
        terms = torch.stack([torch.stack(straight, 3), torch.stack(inverted, 3)], 3)
        by_rule = Log().sum(terms + scores.of_width(w)[:, :, None])
        x[w], (a[w], b[w]) = Log().sum(by_rule), by_rule.unbind(3)
    nothing = flat[:, :0].sum(1)  # a 0 that has a gradient
    roots = torch.stack([nothing, *(table[:, 0, 0] + nothing for table in x.values())], 1)
    return roots.gather(1, problem.lengths[:, :1])[:, 0]


def sequence_bytes(flat: Tensor, problem: Problem, with_graph: bool) -> int:
    """Estimate the memory that one sequence takes. Autograd keeps every term of every sum."""
    return 16 * problem.n ** (2 + problem.has_places + with_graph)
