"""A*'s outside estimates for a batch, as tensor operations.

`ibm1` and `ibm1sym` are the h_M1 of Zhang and Gildea (2006a, section 3.1), with the null word that
its formula leaves out. `search.chains` explains `order`. Each is a sum of two tables, as in
`astar_kernel.Estimate`, which the search looks up and `outside_estimates` spreads over all cells.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core import host, memory
from itg_torch.chart.core.arguments import Lengths, Score
from itg_torch.chart.core.scores import NEVER, span_number
from itg_torch.chart.itg.distribution import ITG
from itg_torch.search.astar_kernel import NO_ESTIMATE, Estimate, Reduced
from itg_torch.search.duals import WITH_DUALS, directions, duals_of


def _spans(words: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the starts and stops of all spans, in the order of their numbers."""
    stop, start = host.send(np.stack(np.tril_indices(words + 1, -1)), device)
    return start, stop


def _model1(link: Tensor, null: Tensor) -> Tensor:
    """Bound the outside by giving each source word there its null or its best target word outside.

    Returns:
        (batch, 2, n + 1, target spans) the tables `before` and `after`.
    """
    u, v = _spans(link.shape[2], link.device)
    left = torch.cat([null[..., None], link], 2).cummax(2).values
    right = torch.cat([link, null[..., None]], 2).flip(2).cummax(2).values.flip(2)
    best = torch.maximum(left[..., u], right[..., v])
    tables = best.new_zeros(len(link), 2, link.shape[1] + 1, len(u))
    tables[:, 0, 1:] = best.cumsum(1)
    tables[:, 1, :-1] = best.flip(1).cumsum(1).flip(1)
    return tables


def _chains(link: Tensor, null: Tensor, rules: Tensor) -> Tensor:
    """Compute the tables of `order`, shaped as in `_model1`.

    The chain after a cell is the one before it in the mirror image.
    """
    _, n, m = link.shape
    u, v = _spans(m, link.device)
    u, v = torch.stack([u, m - v])[..., None], torch.stack([v, m - u])[..., None]
    link = torch.stack([link, link.flip(1, 2)], 1)[:, :, None]
    null = torch.stack([null, null.flip(1)], 1)[:, :, None, :, None]
    partner = torch.arange(m, device=link.device)
    is_inside = (u <= partner) & (partner < v)
    straight, inverted = rules.T[..., None, None, None]
    last = link.new_full((len(link), *is_inside.shape), NEVER)  # by the chain's last partner
    unlinked = torch.zeros_like(null[..., 0, :])
    rows = []
    for i in range(n + 1):
        left = pad(last.cummax(3).values, (1, -1), value=NEVER) + straight
        right = pad(last.flip(3).cummax(3).values.flip(3), (-1, 1), value=NEVER) + inverted
        arriving = torch.maximum(torch.maximum(left, right), unlinked)
        rows.append(arriving.take_along_dim(u[None], 3)[..., 0])
        if i < n:
            linked = (arriving + link[..., i, :]).masked_fill_(is_inside, NEVER)
            last = torch.maximum(last + null[..., i, :], linked)
            unlinked = unlinked + null[..., i, :]
    before, after = torch.stack(rows, 2).unbind(1)
    return torch.stack([before, after.flip(1)], 1)


def _padded(parts: Sequence[np.ndarray], shape: Sequence[int], fill: float) -> np.ndarray:
    out = np.full((len(parts), *shape), fill)
    for row, part in zip(out, parts, strict=True):
        row[tuple(map(slice, part.shape))] = part
    return out


def _tables(
    pairs: Sequence[Reduced], n: int, m: int, heuristic: str, device: torch.device | str
) -> list[Tensor | None]:
    """Compute the tables by source words and by target words, from floored scores.

    None stands for 0.
    """
    links, source_nulls, target_nulls, *both_rules = zip(*pairs, strict=True)
    link = host.send(_padded(links, (n, m), NEVER), device)
    source_null = host.send(_padded(source_nulls, (n,), 0.0), device)
    target_null = host.send(_padded(target_nulls, (m,), 0.0), device)
    if heuristic == "order":
        rules = host.send(np.column_stack(both_rules), device)
        return [_chains(link, source_null, rules), _chains(link.mT, target_null, rules)]
    return [
        _model1(link, source_null) if directions(heuristic) > 1 else None,
        _model1(link.mT, target_null) if directions(heuristic) > 0 else None,
    ]


def on_host(
    pairs: Sequence[Reduced], heuristic: str, device: str
) -> list[tuple[Estimate, Estimate]]:
    """Compute each pair's estimates in the form that the search takes.

    It waits for the device once a side.
    """
    n, m = np.max([pair.link.shape for pair in pairs], 0).tolist()
    by_source, by_target = (
        [NO_ESTIMATE] * len(pairs) if table is None else list(map(Estimate._make, host.read(table)))
        for table in _tables(pairs, n, m, heuristic, device)
    )
    return list(zip(by_source, by_target, strict=True))


def _by_cell(tables: Tensor, words: int) -> Tensor:
    """Spread the tables over (batch, s, t, u, v).

    `words` is the length of the side that has the spans.
    """
    positions = torch.arange(words + 1, device=tables.device)
    before, after = tables[..., span_number(positions[:, None], positions)].unbind(1)
    return before[:, :, None] + after[:, None]


def _outside(values: Tensor) -> Tensor:
    """Sum (..., m) values outside each span u .. v - 1, as (..., m + 1, m + 1)."""
    sums = pad(values.cumsum(-1), (1, 0))
    return sums[..., :, None] + (sums[..., -1:] - sums)[..., None, :]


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
    """Bound from above what the rest of an alignment can add to a cell that holds a link.

    Takes the arguments of `ITG` and of `astar`. The duals of words are found on the host, in
    O(n^3) for "dual" and "order"; the O(n^2 m^2) rest runs on the scores' device.

    Returns:
        (*batch, n + 1, n + 1, m + 1, m + 1) float64, indexed like `ITG`'s cells; -inf for what is
        not a cell.
    """
    directions(heuristic)
    dist = ITG(
        link, source_null, target_null, straight=straight, inverted=inverted,
        source_lengths=source_lengths, target_lengths=target_lengths,
        backend="tensor", dtype=torch.float64, validate_args=True,
    )  # fmt: skip
    flat, problem = dist._flat, dist._problem
    n, m = link.shape[-2:]
    memory.require(32 * len(flat) * problem.cell_count, problem)
    if not len(flat):
        return flat.new_empty(*link.shape[:-2], n + 1, n + 1, m + 1, m + 1)
    pairs, source_duals, target_duals = [], [], []
    scores = problem.split(torch.from_numpy(host.read(flat)))
    for pair, (rows, columns) in enumerate(host.read(problem.lengths.clamp(min=1)).tolist()):
        unpadded = Reduced(
            scores.link[pair, :rows, :columns].numpy(),
            scores.source_null[pair, :rows].numpy(),
            scores.target_null[pair, :columns].numpy(),
            *scores.rules[pair].tolist(),
        )
        duals = duals_of(unpadded, heuristic in WITH_DUALS)
        pairs.append(duals.floored(unpadded))
        source_duals.append(duals.source)
        target_duals.append(duals.target)
    by_source, by_target = _tables(pairs, problem.n, problem.m, heuristic, flat.device)
    a = host.send(_padded(source_duals, (problem.n,), 0.0), flat.device)
    b = host.send(_padded(target_duals, (problem.m,), 0.0), flat.device)
    bound = _outside(a)[:, :, :, None, None] + _outside(b)[:, None, None]
    if by_target is not None:
        reduced = _by_cell(by_target, problem.n).permute(0, 3, 4, 1, 2)
        if by_source is not None:
            reduced = torch.minimum(reduced, _by_cell(by_source, problem.m))
        bound += reduced
    bound = bound.masked_fill(~problem.real_cells(), NEVER)[:, : n + 1, : n + 1, : m + 1, : m + 1]
    return bound.reshape(*link.shape[:-2], *bound.shape[1:])
