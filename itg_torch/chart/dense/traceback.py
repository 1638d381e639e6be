"""Reading alignments off a finished chart, top-down, as batched tensor operations.

An alignment is a sequence of decisions: the root, then a rule and a split for each node. Taking
the best option, a random one or a recorded one gives the best, sampled and k best alignments.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from itg_torch.chart.scores import NEVER, Scores, runs
from itg_torch.chart.shift_reduce import ANY, INVERTED, STRAIGHT, UNALIGNED

MISSING = -2  # stands for every partner of an alignment that does not exist


def decisions(n: int, m: int) -> int:
    """The most that an alignment can take."""
    return 2 * min(n, m)


def _walk(
    chart: Tensor,
    scores: Scores,
    lengths: Tensor,
    paths: int,
    choose: Callable[[int, Tensor], Tensor],
) -> Tensor:
    """Follow several paths down each pair's chart.

    Args:
        chart: (batch, s, t, u, v, kind) log-scores.
        scores: those that the chart was made from.
        lengths: (batch, 2).
        paths: how many for each pair.
        choose: from a step and (paths, batch, options) scores, the (paths, batch) options taken.
            Option 0 is a leaf, or at the root the empty alignment.

    Returns:
        (paths, batch, n) each source word's partner.
    """
    batch, n, m = scores.link.shape
    device = chart.device
    pair = torch.arange(batch, device=device)
    path = torch.arange(paths, device=device)[:, None]
    source_runs, target_runs = runs(scores.source_null), runs(scores.target_null)
    b = pair[:, None, None]
    ks = torch.arange(n, device=device)[:, None]
    ws = torch.arange(m, device=device)

    def decide(step: int, leaf: Tensor, straight: Tensor, inverted: Tensor) -> list[Tensor]:
        options = torch.cat([leaf[..., None], straight.flatten(-2), inverted.flatten(-2)], -1)
        index = choose(step, options.expand(paths, -1, -1)) - 1
        return [index // (n * m) + 1, index // m % n, index % m]

    whole = chart[b, ks, lengths[:, :1, None], ws, lengths[:, 1:, None], ANY]
    roots = whole + source_runs[:, 0, :-1, None] + target_runs[:, 0, None, :-1]
    empty = source_runs[:, 0, -1] + target_runs[:, 0, -1]
    rule, k, w = decide(0, empty, roots, torch.full_like(roots, NEVER))
    stack = lengths.new_zeros(paths, batch, n + 2, 5)
    ends = lengths.expand(paths, -1, -1)
    stack[:, :, 0] = torch.stack([torch.zeros_like(k), k, ends[..., 0], w, ends[..., 1]], -1)
    depth = rule.clamp(max=1)
    partners = lengths.new_full((paths, batch, n + 1), UNALIGNED)
    for step in range(1, decisions(n, m)):
        active = depth > 0
        top = (depth - 1).clamp(0, n)
        item = stack[path, pair, top] * active[..., None]
        kind, s, t, u, v = item[..., None, None].unbind(2)
        straight = chart[b, s, ks, u, ws, ANY] + chart[b, ks, t, ws, v, STRAIGHT]
        inverted = chart[b, s, ks, ws, v, ANY] + chart[b, ks, t, u, ws, INVERTED]
        straight = straight.masked_fill(kind == STRAIGHT, NEVER)
        inverted = inverted.masked_fill(kind == INVERTED, NEVER)
        kind, s, t, u, v = item.unbind(2)
        leaf = scores.link[pair, s, u] + source_runs[pair, s + 1, t] + target_runs[pair, u + 1, v]
        rule, k, w = decide(step, leaf.masked_fill(~active, 0.0), straight, inverted)
        partners[path, pair, torch.where(active & (rule == 0), s, n)] = u
        in_order = rule == STRAIGHT
        left = [torch.zeros_like(s), s, k, torch.where(in_order, u, w), torch.where(in_order, w, v)]
        right = [rule, k, t, torch.where(in_order, w, u), torch.where(in_order, v, w)]
        stack[path, pair, top] = torch.stack(right, -1)
        stack[path, pair, top + 1] = torch.stack(left, -1)
        depth = depth + active * torch.where(rule > 0, 1, -1)
    return partners[..., :n]


def sample(chart: Tensor, scores: Scores, lengths: Tensor, uniform: Tensor) -> Tensor:
    """(samples, batch, n) partners, from a log-sum chart and (samples, batch, decisions) noise."""

    def choose(step: int, options: Tensor) -> Tensor:
        top = options.amax(-1, keepdim=True).nan_to_num(neginf=0.0)
        mass = (options - top).exp().cumsum(-1)
        threshold = (1 - uniform[..., step, None]) * mass[..., -1:]
        return (mass < threshold).sum(-1).clamp(max=options.shape[-1] - 1)

    return _walk(chart, scores, lengths, len(uniform), choose)


def k_best(chart: Tensor, scores: Scores, lengths: Tensor, k: int) -> Tensor:
    """(k, batch, n) partners, best first, from a Viterbi chart; MISSING where they run out.

    Every alignment but the best follows a better one for some steps, takes a worse option once,
    and takes the best options from there on. The k cheapest such departures are kept in a pool
    (Lawler 1972).
    """
    batch = len(lengths)
    steps = decisions(*scores.link.shape[1:])
    pair = torch.arange(batch, device=chart.device)
    taken = lengths.new_zeros(k, batch, steps)
    regrets = chart.new_zeros(batch, 1)
    pool = lengths.new_full((batch, 1, 3), -1)  # the alignment followed, the step, the option
    found = []

    def choose(step: int, options: Tensor) -> Tensor:
        best, choice = options[0].max(-1)
        if rank < k - 1:
            others = options[0].scatter(1, choice[:, None], NEVER)
            values, indices = others.sort(dim=-1, descending=True, stable=True)
            extra = (best[:, None] - values[:, :k]).nan_to_num(torch.inf, torch.inf)
            new_regrets.append(
                (regret + extra).masked_fill((step <= departure)[:, None], torch.inf)
            )
            kept = indices[:, :k]
            origin = [torch.full_like(kept, rank), torch.full_like(kept, step), kept]
            new_pool.append(torch.stack(origin, -1))
        choice = torch.where(departure == step, option, choice)
        taken[rank, :, step] = torch.where(step < departure, taken[followed, pair, step], choice)
        return taken[rank, None, :, step]

    for rank in range(k):  # noqa: B007 (`choose` reads it)
        regret = regrets[:, :1]
        (followed, departure, option) = pool[:, 0].unbind(1)
        new_regrets, new_pool = [regrets[:, 1:]], [pool[:, 1:]]
        partners = _walk(chart, scores, lengths, 1, choose)[0]
        found.append(partners.masked_fill(regret == torch.inf, MISSING))
        regrets, order = torch.cat(new_regrets, 1).sort(dim=1, stable=True)
        regrets = regrets[:, :k]
        pool = torch.cat(new_pool, 1)[pair[:, None], order[:, :k]]
    return torch.stack(found)
