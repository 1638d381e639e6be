"""Finding the *guide* of a beam: one good whole alignment, around which the beam is chosen.

Source spans that choose their cells alone seldom choose cells that fit together, unless the scores
are sharp. So a beam always keeps its guide's cells. The guide is the best of three alignments that
are quick to find. Two are the best under a window, with the target in its own order and reversed,
and suit flat or noisy scores. The third is greedy, and suits sharp scores in any order.

Unless the scores are sharp, the beam also prefers the links near the better windowed alignment.
Then a tall source span can matter only as a prefix of a tree that branches left, so those that
start later are left out. That saves most of the time.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core.canonical.balance import word_levels
from itg_torch.chart.core.canonical.keys import CLOSED, NO_CELL, with_nodes
from itg_torch.chart.core.canonical.leaves import Parse, parse_operator, score_of
from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.scores import NEVER, flatten_parts
from itg_torch.chart.core.shift_reduce import UNALIGNED
from itg_torch.chart.itg.greedy import greedy_partners

KBest = Callable[[Tensor, int, Problem], Tensor]
_LEAST_WINDOW, _MOST_WINDOW = 4, 8  # between these, the window is as wide as the beam
_TIE_BREAK = 1e-9  # what a link on the diagonal gains, so that equal scores give a full alignment
_LEAST_NULL = -30.0  # a forbidden null counts as this, once the scores are balanced
_SHARP = 0.2  # the least fraction of the links' weight that the greedy ones hold, in sharp scores
_FREE = 1.0  # words of distance that cost a link nothing; each further one costs a nat
_MOST_PENALTY = 6.0
_MARGIN = 4  # a source span is tall if it exceeds the window by more words than this
_EARLY_LINKS = 4  # a tall span may start at any word before the guide has more links than this


class Guide(NamedTuple):
    nodes: Tensor  # (batch, 2 n, 5) of its tree, as in `Parse`; all 0 if no guide was found
    penalty: Tensor  # (batch, n, m) what each link loses while the cells are ranked
    is_late: Tensor  # (batch, n) whether the tall source spans that start at a word are left out

    def as_beam(self, k: int, like: Tensor) -> Tensor:
        """Make the (batch, s, t, 1) keys from which a beam of k is chosen."""
        keys = with_nodes(like, self.nodes)[..., 0]
        is_tall = (keys[:, :-1] == NO_CELL).triu(max(k, _MOST_WINDOW) + _MARGIN + 1)
        keys[:, :-1].masked_fill_(is_tall & self.is_late[:, :, None], CLOSED)
        return keys[..., None]


def _gains(scores: Scores) -> Tensor:
    """Compute (batch, n, m) by how much each link beats leaving both its words unaligned."""
    source, target = word_levels(scores.link, scores.source_null, scores.target_null)
    source = torch.maximum(scores.source_null, source + _LEAST_NULL)
    target = torch.maximum(scores.target_null, target + _LEAST_NULL)
    return scores.link - source[:, :, None] - target[:, None]


def _is_sharp(gain: Tensor, partner: Tensor) -> Tensor:
    """Tell (batch,) whether some links hold much of the weight, if each source word picks alone."""
    chance = pad(gain, (1, 0)).softmax(2)
    taken = chance.gather(2, partner[..., None] + 1)[..., 0] * (partner >= 0)
    return taken.sum(1) > _SHARP * (1 - chance[..., 0]).sum(1)


def _mirrored(columns: Tensor, problem: Problem) -> Tensor:
    """Reverse (batch, .) target positions within each pair's length. Padding stays in place."""
    length = problem.lengths[:, 1:]
    return torch.where((columns >= 0) & (columns < length), length - 1 - columns, columns)


def _windowed(scores: Scores, problem: Problem, k: int, k_best: KBest) -> tuple[Tensor, Tensor]:
    """Find the best (batch, n) leaves under a window, and the best partners of a reversed target.

    Neither search sees the cells, which a window cannot use cheaply. The second has no phrases.
    """
    i, j = (torch.arange(size, device=scores.leaf.device) for size in (problem.n, problem.m))
    columns = _mirrored(j, problem)
    link = scores.link.gather(2, columns[:, None].expand_as(scores.link))
    leaf = pad(link[..., None, None], (0, problem.q - 1, 0, problem.p - 1), value=NEVER)
    n, m = problem.lengths.clamp(min=1)[:, :, None, None].unbind(1)
    bonus = (_TIE_BREAK * (1 - ((i[:, None] + 0.5) / n - (j + 0.5) / m).abs()))[..., None, None]
    source, target, rules = scores[1:4]
    forward = scores.leaf + bonus, source, target, rules
    backward = leaf + bonus, source, target.gather(1, columns), rules.flip(1)
    window = max(min(max(k, _LEAST_WINDOW), _MOST_WINDOW), problem.p, problem.q)
    twice = problem._replace(lengths=problem.lengths.repeat(2, 1), cells=None, window=window)
    flat = torch.cat([flatten_parts(forward), flatten_parts(backward)])
    first, second = k_best(flat, 1, twice)[:, 0].chunk(2)
    return first, _mirrored(second // (problem.p * problem.q), problem)


def _centres(partner: Tensor, is_reversed: Tensor, lengths: Tensor) -> Tensor:
    """Place each source word in the target: at its partner, or between its neighbours' partners.

    Beyond its first and last link, the line goes on to the corners of the link matrix.
    """
    n, m = lengths[:, :, None].unbind(1)
    place = torch.arange(partner.shape[1] + 2, device=partner.device)
    is_corner = (place == 0) | (place > n)
    corner = torch.where(is_reversed[:, None] == (place == 0), m, -1)
    column = torch.where(is_corner, corner, pad(partner, (1, 1)))
    is_known = is_corner | (column >= 0)
    before = (place * is_known).cummax(1).values
    after = torch.where(is_known, place, len(place)).flip(1).cummin(1).values.flip(1)
    first, last = column.gather(1, before), column.gather(1, after)
    along = (place - before) / (after - before).clamp(min=1)
    return (first + along * (last - first))[:, 1:-1]


def find_guide(scores: Scores, problem: Problem, k: int, k_best: KBest) -> Guide:
    """Find each pair's guide for a beam of k."""
    sizes = problem.p * problem.q
    forward, backward = _windowed(scores, problem, k, k_best)
    gain = _gains(scores)
    greedy = greedy_partners(gain)
    leaves = torch.stack([forward, backward * sizes, greedy * sizes], 1).clamp(min=UNALIGNED)
    trees = Parse(*parse_operator(leaves, *problem))
    totals = score_of(leaves, trees, scores)
    best = totals.argmax(1)
    pair, exists = torch.arange(len(best), device=best.device), totals > NEVER
    nodes = (trees.nodes * exists[..., None, None])[pair, best]

    is_reversed = totals[:, 1] > totals[:, 0]
    partner = torch.where(is_reversed[:, None], backward, forward // sizes)
    centres = _centres(partner, is_reversed, problem.lengths)
    distance = (torch.arange(problem.m, device=best.device) - centres[..., None]).abs()
    is_local = exists[:, :2].any(1) & ~((best == 2) & _is_sharp(gain, greedy))
    penalty = (distance - _FREE).clamp(0, _MOST_PENALTY) * is_local[:, None, None]
    m = problem.lengths[:, 1]
    prunes = is_local & (m * (m + 1) > 2 * k)  # unless the beam holds all the target spans
    links = (leaves[pair, best] >= 0).cumsum(1)
    is_late = (links > max(k // 2, _EARLY_LINKS)) & prunes[:, None]
    return Guide(nodes, penalty.to(gain.dtype), is_late)
