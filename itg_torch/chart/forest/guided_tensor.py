"""The chart of `chart.forest.guided_kernel` as tensor operations on a device, in batches by length.

The host chooses each pair's guide. The device grows the forests, one height of source spans at a
time, and parses them as a grammar of three nonterminals: C, A and B of `chart.dense.reference`.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core import host, traceback
from itg_torch.chart.core.hypergraph.contractions import Nonterminals, Rules
from itg_torch.chart.core.hypergraph.levels import Forest
from itg_torch.chart.core.hypergraph.passes import Chart, ForestWeights, Traceback
from itg_torch.chart.core.scores import NEVER
from itg_torch.chart.core.semirings import Real, Tropical, Wide
from itg_torch.chart.core.shift_reduce import COLUMNS, INVERTED, LEAF, RULE, STRAIGHT, S, U
from itg_torch.chart.forest import guided_kernel
from itg_torch.chart.forest.buckets import Bucket, padded_buckets
from itg_torch.chart.forest.growth import Candidates, grow
from itg_torch.chart.forest.guided_kernel import IN_TREE, MAX_WORDS, Parses, Search

_BUCKET_CELLS = 1 << 17  # of link matrices


class _Results(NamedTuple):
    log_z: Tensor  # (batch,)
    rules: Tensor  # (batch, 2)
    marginals: Tensor  # (batch, n, m)
    links: Tensor  # (batch, n, m) of the best tree


def _candidates(
    posterior: Tensor, score: Tensor, guide: Tensor, floor: float, weight: float
) -> tuple[Candidates, tuple[Tensor, ...]]:
    """Select the candidate links.

    Also returns the index that moves the words with one to the front.
    """
    is_candidate = (posterior > floor) | guide
    used = is_candidate.any(2), is_candidate.any(1)
    rows, columns = ((~words).sort(dim=1, stable=True).indices for words in used)
    pair = torch.arange(len(rows), device=rows.device)
    front = pair[:, None, None], rows[:, :, None], columns[:, None]
    mass = torch.where(guide, posterior.clamp(min=weight), 0.0)[front].cumsum(2).cumsum(1)
    link = torch.where(is_candidate, score, NEVER)[front]
    lengths = torch.stack([words.sum(1) for words in used], 1)
    return Candidates(link, pad(mass, (1, 0, 1, 0)), lengths), front


def _binary(search: Search) -> np.ndarray:
    """Return the canonical grammar's (3, 2, 3, 3) rules: a second child never has its parent's
    rule.
    """
    binary = np.full((3, 2, 3, 3), NEVER)
    binary[STRAIGHT, 0, :, [LEAF, INVERTED]] = search.straight
    binary[INVERTED, 1, :, [LEAF, STRAIGHT]] = search.inverted
    return binary


def _parse(forest: Forest, is_leaf: Tensor, candidates: Candidates, search: Search) -> _Results:
    link = candidates.link
    batch, n, m = link.shape
    s, _, u, _ = forest.cell.unbind(1)
    place = (forest.pair * n + s) * m + u
    leaf = pad(torch.where(is_leaf, link.flatten()[place], NEVER)[:, None], (0, 2), value=NEVER)
    binary = host.send(_binary(search), link.device).expand(batch, -1, -1, -1, -1)

    def chart(semiring: Real) -> Chart:
        scores = leaf, link.new_zeros(len(leaf)), link.new_zeros(batch, 3)
        grammar = Nonterminals(semiring, Rules(semiring.encode(binary)))
        return Chart(forest, grammar, ForestWeights._make(map(semiring.encode, scores)))

    wide = Wide()
    sums = chart(wide)
    outside, of_rules, _ = sums.outside()
    leaves = wide.mul(outside.leaf, sums.weights.leaf)[..., LEAF]
    marginals = link.new_zeros(link.numel())
    marginals.index_add_(0, place, wide.ratio(leaves, sums.total[:, forest.pair]))
    rules = wide.mul(of_rules.binary, wide.encode(binary))
    rules = wide.ratio(rules, sums.total[..., None, None, None, None]).sum((1, 3, 4))
    best = Traceback(chart(Tropical()), candidates.lengths, 2 * min(n, m) + 1)
    nodes = traceback.k_best(best, 1)[0].view(batch, -1, COLUMNS)
    linked = torch.where(nodes[..., RULE] == LEAF, nodes[..., S] * m + nodes[..., U], n * m)
    links = link.new_zeros(batch, n * m + 1).scatter_(1, linked, 1.0)[:, :-1]
    return _Results(wide.log(sums.total), rules, marginals.view_as(link), links.view_as(link))


def _try(
    bucket: Bucket,
    inputs: tuple[np.ndarray, np.ndarray, np.ndarray],
    search: Search,
    weight: float,
    out: Parses,
    device: str,
) -> np.ndarray:
    """Fill in the results of the pairs whose forests fit their budgets. Returns the others."""
    posterior, score, guide = (host.send(bucket.padded(values), device) for values in inputs)
    candidates, front = _candidates(
        posterior.double(), score.double(), guide > 0, search.floor, weight
    )
    budget = bucket.lengths.prod(1) + search.cells_per_word * bucket.lengths.sum(1)
    budget = host.send(np.minimum(budget, MAX_WORDS**2), device)
    forest, is_leaf, fits = grow(candidates, search.strips, budget)
    results = _parse(forest, is_leaf, candidates, search)
    matrices = torch.stack([results.marginals.clamp(max=1), IN_TREE * results.links], 3)
    by_cell = host.read(torch.empty_like(matrices).index_put_(front, matrices).float())
    bucket.write(by_cell[..., 0], out.marginals)
    bucket.write(by_cell[..., 1], out.marks)
    totals = host.read(torch.column_stack([fits, results.log_z, results.rules]))
    done = totals[:, 0] > 0
    out.log_totals[bucket.pairs] = totals[:, 1]
    out.rules[:] += totals[done, 2:].sum(0)
    return bucket.pairs[~done]


def parse_pairs(
    pairs: np.ndarray,
    shapes: np.ndarray,
    posterior: np.ndarray,
    score: np.ndarray,
    search: Search,
    out: Parses,
    device: str,
) -> None:
    """Do as `guided_kernel.parse_pairs`, on a device."""
    guide = np.zeros_like(out.marks)
    guided_kernel.mark_guides(shapes[pairs], posterior, search.floor, guide)
    weight = 0.0
    while len(pairs):
        pairs = np.concatenate([
            _try(bucket, (posterior, score, guide), search, weight, out, device)
            for bucket in padded_buckets(shapes, pairs, _BUCKET_CELLS)
        ])  # fmt: skip
        floor, strips, weight = guided_kernel.stricter(search.floor, search.strips, weight)
        search = search._replace(floor=floor, strips=strips)
