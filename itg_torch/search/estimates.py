"""A*'s outside estimates for every cell of a batch, as tensor operations.

`ibm1` and `ibm1sym` are the h_M1 of Zhang and Gildea (2006a, section 3.1), with the null word that
its formula leaves out. `search.chains` explains `order`.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart import arguments, memory
from itg_torch.chart.arguments import Given, Lengths, Options, Score
from itg_torch.chart.scores import NEVER
from itg_torch.search.astar_kernel import Reduced
from itg_torch.search.duals import WITH_DUALS, directions, duals_of


def _outside(values: Tensor) -> Tensor:
    """(..., m) to (..., m + 1, m + 1): the sum of all but u .. v - 1."""
    sums = pad(values.cumsum(-1), (1, 0))
    return sums[..., :, None] + (sums[..., -1:] - sums)[..., None, :]


def _model1(link: Tensor, null: Tensor) -> Tensor:
    """(batch, s, t, u, v): each target word outside takes null or its best source word outside."""
    before = torch.cat([null[:, None], link], 1).cummax(1).values
    after = torch.cat([link, null[:, None]], 1).flip(1).cummax(1).values.flip(1)
    return _outside(torch.maximum(before[:, :, None], after[:, None, :]))


def _arrivals(link: Tensor, null: Tensor, rules: Tensor) -> Tensor:
    """(batch, s, u, v): the best chain of the source words before s, as in `search.chains`."""
    batch, n, m = link.shape
    places = torch.arange(m + 1, device=link.device)
    inside = (places[:, None, None] <= places[:-1]) & (places[:-1] < places[:, None])  # u, v, j
    straight, inverted = rules.T[..., None, None, None]
    last = link.new_full((batch, m + 1, m + 1, m), NEVER)
    unlinked = null.new_zeros(batch, 1, 1, 1)
    rows = []
    first = places.clamp(max=m - 1)[:, None, None].expand(batch, -1, m + 1, 1)
    for i in range(n + 1):
        left = pad(last.cummax(-1).values, (1, -1), value=NEVER) + straight
        right = pad(last.flip(-1).cummax(-1).values.flip(-1), (-1, 1), value=NEVER) + inverted
        arriving = torch.maximum(torch.maximum(left, right), unlinked)
        rows.append(arriving.gather(-1, first)[..., 0])
        if i < n:
            skip = null[:, i, None, None, None]
            linked = arriving + link[:, i, None, None]
            last = torch.maximum(last + skip, linked.masked_fill(inside, NEVER))
            unlinked = unlinked + skip
    return torch.stack(rows, 1)


def _chains(link: Tensor, null: Tensor, rules: Tensor) -> Tensor:
    """(batch, s, t, u, v)."""
    after = _arrivals(link.flip(1, 2), null.flip(1), rules).flip(1, 2, 3).mT
    return _arrivals(link, null, rules)[:, :, None] + after[:, None]


@torch.no_grad()
def outside_estimates(
    link: Tensor,
    source_null: Score | None = None,
    target_null: Score | None = None,
    straight: Score = 0.0,
    inverted: Score = 0.0,
    heuristic: str = "ibm1sym",
    *,
    source_lengths: Lengths = None,
    target_lengths: Lengths = None,
) -> Tensor:
    """Upper bounds on what the rest of an alignment can add to a cell that holds a link.

    Takes the arguments of `ITG` and of `astar`. The duals of words are found on the host, in
    O(n^3) for "dual" and "order"; the O(n^2 m^2) rest runs on the scores' device.

    Returns:
        (*batch, n + 1, n + 1, m + 1, m + 1) float64, indexed like `ITG`'s cells; -inf for what is
        not a cell.
    """
    ways = directions(heuristic)
    given = Given(
        link, source_null, target_null, straight, inverted, source_lengths, target_lengths
    )
    flat, problem = arguments.pack(given, Options("tensor", dtype=torch.float64), True)
    n, m = link.shape[-2:]
    memory.require(32 * len(flat) * problem.cell_count, problem)
    scores, host = problem.split(flat), problem.split(flat.cpu())
    a, b, node, floor = (
        torch.zeros_like(x) for x in (*host[1:3], host.rules[:, :1], host.rules[:, :1])
    )
    for pair, (rows, columns) in enumerate(problem.lengths.tolist()):
        if rows and columns:
            unpadded = (
                host.link[pair, :rows, :columns],
                host.source_null[pair, :rows],
                host.target_null[pair, :columns],
            )
            duals = duals_of(
                Reduced._make([*(x.numpy() for x in unpadded), *host.rules[pair].tolist()]),
                heuristic in WITH_DUALS,
            )
            a[pair, :rows] = torch.tensor(duals.source)
            b[pair, :columns] = torch.tensor(duals.target)
            node[pair], floor[pair] = duals.node, duals.floor
    a, b, node, floor = (x.to(flat.device) for x in (a, b, node, floor))
    reduced = scores.link + node[..., None] - a[:, :, None] - b[:, None, :]
    bound = _outside(a)[:, :, :, None, None] + _outside(b)[:, None, None]
    source, target = (
        torch.maximum(x, floor) for x in (scores.source_null - a, scores.target_null - b)
    )
    if heuristic == "order":
        rules = torch.maximum(scores.rules - node, floor)
        other = _chains(reduced.mT, target, rules).permute(0, 3, 4, 1, 2)
        bound = bound + torch.minimum(_chains(reduced, source, rules), other)
    elif ways:
        model1 = _model1(reduced, target)
        if ways > 1:
            other = _model1(reduced.mT, source)
            model1 = torch.minimum(model1, other.permute(0, 3, 4, 1, 2))
        bound = bound + model1
    bound = bound.masked_fill(~problem.real_cells(), NEVER)[:, : n + 1, : n + 1, : m + 1, : m + 1]
    return bound.reshape(*link.shape[:-2], *bound.shape[1:])
