"""Alignments as tensors of leaves, and their links and trees, with no wait for the device.

An alignment is (..., n) integers. The source word that starts a leaf holds the leaf's index in a
(m, P, Q) table, which gives its first target word and its size. Any other word holds UNALIGNED.
Without phrases, the number is simply the word's partner.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core.canonical.keys import key_of
from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.operators import Operators
from itg_torch.chart.core.scores import NEVER, as_scores
from itg_torch.chart.core.shift_reduce import (
    INVERTED,
    LEAF,
    NO_TREE,
    STRAIGHT,
    UNALIGNED,
    parse_all,
)
from itg_torch.chart.core.traceback import MISSING
from itg_torch.chart.core.tree import Tree

_PARSED_CELLS = 1 << 21  # in memory at once


def _unpack(leaves: Tensor, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """Return each leaf's first target word and its numbers of source and target words, or zeros."""
    real = leaves >= 0
    place = leaves * real
    sizes = place % (problem.p * problem.q)
    first = place // (problem.p * problem.q)
    return first, (sizes // problem.q + 1) * real, (sizes % problem.q + 1) * real


def links_of(leaves: Tensor, problem: Problem) -> Tensor:
    """Convert (..., n) leaves to (..., n, m) bool links."""
    columns = torch.arange(problem.m, device=leaves.device)
    if problem.p == problem.q == 1:
        return leaves[..., None] == columns
    rows = torch.arange(problem.n, device=leaves.device)
    start = torch.where(leaves >= 0, rows, 0).cummax(-1).values
    first, p, q = _unpack(leaves.gather(-1, start), problem)
    within = (rows < start + p)[..., None] & (first[..., None] <= columns)
    return within & (columns < (first + q)[..., None])


def leaves_of(links: Tensor, problem: Problem) -> Tensor:
    """Convert (batch, paths, n, m) bool links to leaves, or to MISSING if they form no whole
    leaves.
    """
    counts = links.to(torch.int32)
    first = counts.argmax(3)
    q = counts.sum(3)
    p = counts.sum(2).gather(2, first)
    rows = torch.arange(problem.n, device=links.device)
    starts = (q > 0) & (counts.argmax(2).gather(2, first) == rows)
    starts = starts & (p <= problem.p) & (q <= problem.q)
    leaves = torch.where(starts, (first * problem.p + p - 1) * problem.q + q - 1, UNALIGNED)
    source, target = problem.words()
    real = source[:, None, :, None] & target[:, None, None, :]
    whole = ((links_of(leaves, problem) & real) == links).flatten(2).all(2)
    whole = whole & (links_of(leaves, problem).sum((2, 3)) == q.sum(2))
    whole = whole & ((starts * p * q).sum(2) == q.sum(2))
    return torch.where(whole[..., None], leaves, MISSING)


class Parse(NamedTuple):
    """The one tree of each alignment."""

    nodes: Tensor  # (batch, paths, 2 n, 5) rule, s, t, u, v; all 0 where there is no node
    linked: Tensor  # (batch, paths, n + m) whether each source and each target word is in a leaf
    exists: Tensor  # (batch, paths) whether the chart has this tree


def parse(leaves: Tensor, problem: Problem) -> Parse:
    """Build the trees of (batch, paths, n) leaves in O(n^2), as `chart.core.shift_reduce` would.

    A run of leaves is a *block* if their target spans adjoin. There is a node between each leaf and
    the next. Its left child is the longest block that ends there, and its right child the shortest
    that makes a block with that one.
    """
    n = problem.n
    place = torch.arange(n, device=leaves.device)
    source_length, target_length = problem.lengths[:, None, None].unbind(3)
    s = (leaves < 0).to(torch.int8).argsort(dim=2, stable=True)  # the leaves first, in order
    u, p, q = _unpack(leaves.gather(2, s), problem)
    real = p > 0
    has_next = pad(real, (-1, 1))
    t = torch.where(has_next, pad(s, (-1, 1)), source_length)
    further = real[..., None, :] & (u[..., None, :] > u[..., None])
    v = torch.where(further, u[..., None, :], target_length[..., None]).amin(3)

    in_run = (place[:, None] <= place) & real[..., None, :]  # [first leaf, last leaf]

    def over_runs(values: Tensor, neutral: int) -> Tensor:
        return torch.where(in_run, values[..., None, :], neutral)

    low = over_runs(u, problem.m).cummin(3).values
    high = over_runs(v, 0).cummax(3).values
    is_block = in_run & (high - low == over_runs(v - u, 0).cumsum(3))
    first = is_block.to(torch.int8).argmax(2)

    def from_first(table: Tensor) -> Tensor:
        return table.gather(2, first[..., None].expand_as(table))

    closes = from_first(is_block) & pad(is_block, (0, 0, -1, 1))
    last = closes.to(torch.int8).argmax(3)

    def of_node(table: Tensor) -> Tensor:
        return from_first(table).gather(3, last[..., None])[..., 0]

    rule = torch.where(pad(u, (-1, 1)) > u, STRAIGHT, INVERTED)
    binary = rule, s.gather(2, first), t.gather(2, last), of_node(low), of_node(high)
    fits = closes.any(3)
    if problem.window:
        height = (s + p).gather(2, last) - s.gather(2, first)
        width = of_node(over_runs(u + q, 0).cummax(3).values) - of_node(low)
        fits = fits & ((rule == STRAIGHT) | (torch.maximum(height, width) <= problem.window))
    exists = (fits | ~has_next).all(2) & (leaves[..., 0] != MISSING)
    nodes = torch.cat(
        [
            torch.stack([torch.full_like(s, LEAF), s, t, u, v], 3) * real[..., None],
            torch.stack(binary, 3) * (has_next & exists[..., None])[..., None],
        ],
        2,
    )
    if problem.kept is not None:
        pair = torch.arange(len(leaves), device=leaves.device)[:, None, None]
        _, s, t, u, v = nodes.unbind(3)
        in_beam = (problem.kept[pair, s, t] == key_of(u, v)[..., None]).any(3)
        exists = exists & (in_beam | (t == 0)).all(2)
    links = links_of(leaves, problem)
    return Parse(nodes, torch.cat([links.any(3), links.any(2)], 2), exists)


def _parse_on_host(partners: Tensor, problem: Problem) -> Parse:
    """Do as `parse` in linear time, for the whole chart without phrases."""
    batch, paths, n = partners.shape
    rows = np.ascontiguousarray(partners.numpy()).reshape(batch * paths, n)
    nodes = np.zeros((len(rows), 2 * n, 5), np.int64)
    counts = np.empty(len(rows), np.int64)
    parse_all(rows, problem.lengths.numpy().repeat(paths, 0), nodes, counts)
    linked = np.zeros((len(rows), n + problem.m), bool)
    row, word = np.nonzero(rows >= 0)
    linked[row, word] = linked[row, n + rows[row, word]] = True
    exists = (counts != NO_TREE) & (rows[:, 0] != MISSING)
    parts = nodes, linked, exists
    return Parse._make(torch.from_numpy(x.reshape(batch, paths, *x.shape[1:])) for x in parts)


def _parse_batch(leaves: Tensor, problem: Problem) -> tuple[Tensor, ...]:
    is_plain = problem.p == problem.q == 1 and not problem.window and problem.kept is None
    if is_plain and problem.backend == "cpu":
        return _parse_on_host(leaves, problem)
    step = max(1, _PARSED_CELLS // max(len(leaves) * problem.n * max(problem.n, problem.m), 1))
    parts = [parse(some, problem) for some in leaves.split(step, 1)]
    return tuple(torch.cat(part, 1) for part in zip(*parts, strict=True))


def _like_parse(leaves: Tensor, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    batch, paths, n = leaves.shape
    linked = leaves.new_empty(batch, paths, n + problem.m, dtype=torch.bool)
    return leaves.new_empty(batch, paths, 2 * n, 5), linked, linked.new_empty(batch, paths)


parse_operator = Operators("", Problem).define(
    "trees", "Tensor leaves", _parse_batch, _like_parse, results=3, may_wait=False
)


def trees_of(leaves: Tensor, problem: Problem) -> list[Tree]:
    """Build a `Tree` for each row of (batch, n) leaves."""
    each = zip(links_of(leaves, problem).cpu(), problem.lengths.tolist(), strict=True)
    return [
        Tree.from_links(map(tuple, links.nonzero().tolist()), n, m, phrases=True)
        for links, (n, m) in each
    ]


def score_of(leaves: Tensor, tree: Parse, scores: Scores) -> Tensor:
    """Sum (batch, paths) the scores of each alignment. It is -inf if the chart lacks the tree."""
    n = leaves.shape[2]
    pair = torch.arange(leaves.shape[0], device=leaves.device)[:, None, None]
    words = torch.arange(n, device=leaves.device)
    linked = torch.where(leaves >= 0, scores.leaf.flatten(2)[pair, words, leaves.clamp(min=0)], 0.0)
    nulls = torch.cat([scores.source_null, scores.target_null], 1)[:, None]
    rule, s, t, u, v = tree.nodes.unbind(3)
    total = linked.sum(2) + torch.where(tree.linked, 0.0, nulls).sum(2)
    total = total + pad(scores.rules, (1, 0))[pair, rule].sum(2)
    if scores.cells is not None:
        cells = as_scores(scores.cells[pair, s, t, u, v], total.dtype)
        total = total + torch.where(t > 0, cells, 0.0).sum(2)
    return total.masked_fill(~tree.exists | (total == NEVER), NEVER)
