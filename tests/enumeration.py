"""The truth for tiny pairs: every alignment, listed one by one, with no chart."""

from functools import cache
from itertools import combinations, pairwise, permutations, product

import torch

NEVER = float("-inf")


def separable(order):
    """An ITG produces exactly the orders without the patterns 2413 and 3142."""
    return not any(c < a < d < b or b < d < a < c for a, b, c, d in combinations(order, 4))


@cache
def alignments(n, m):
    return [
        tuple(zip(rows, columns, strict=True))
        for size in range(min(n, m) + 1)
        for rows in combinations(range(n), size)
        for columns in permutations(range(m), size)
        if separable(columns)
    ]


def nodes(links, n, m):
    """(rule, s, t, u, v) of the left-branching tree, in which a link owns the gap after it."""
    rows, columns = [i for i, _ in links], [j for _, j in links]

    def build(part):
        own_rows, own_columns = [i for i, _ in part], [j for _, j in part]
        t = min([i for i in rows if i > max(own_rows)], default=n)
        v = min([j for j in columns if j > max(own_columns)], default=m)
        box = (min(own_rows), t, min(own_columns), v)
        for k in range(len(part) - 1, 0, -1):
            left, right = own_columns[:k], own_columns[k:]
            if max(left) < min(right) or min(left) > max(right):
                rule = "straight" if left[0] < right[0] else "inverted"
                return [*build(part[:k]), *build(part[k:]), (rule, *box)]
        return [("leaf", *box)]

    return build(links) if links else []


def matrix(links, n, m):
    out = torch.zeros(n, m, dtype=torch.float64)
    for i, j in links:
        out[i, j] = 1
    return out


@cache
def features(n, m):
    """For every alignment: its links, nulls, rule counts and cells, by ITG's argument names."""
    every = alignments(n, m)
    link = torch.stack([matrix(links, n, m) for links in every])
    cells = torch.zeros(len(every), n + 1, n + 1, m + 1, m + 1, dtype=torch.float64)
    for index, links in enumerate(every):
        for _, *box in nodes(links, n, m):
            cells[(index, *box)] = 1
    steps = [[b[1] > a[1] for a, b in pairwise(links)] for links in every]
    return {
        "link": link,
        "source_null": 1 - link.sum(2),
        "target_null": 1 - link.sum(1),
        "straight": torch.tensor([s.count(True) for s in steps]).double(),
        "inverted": torch.tensor([s.count(False) for s in steps]).double(),
        "cells": cells,
    }


def scores_of(**scores):
    """The score of every alignment of one pair."""
    counts = features(*scores["link"].shape)
    return sum(
        (counts[name] * torch.where(counts[name] > 0, value, 0.0))[..., None].flatten(1).sum(1)
        for name, value in scores.items()
    )


def expected(name, **scores):
    """The marginals of one kind of feature."""
    probabilities = scores_of(**scores).softmax(0).nan_to_num(0.0)
    return torch.tensordot(probabilities, features(*scores["link"].shape)[name], 1)


def random_scores(n, m, deviation=1.0, forbidden=0.0, cells=False, batch=()):
    shapes = {
        "link": (n, m),
        "source_null": (n,),
        "target_null": (m,),
        "straight": (),
        "inverted": (),
    }
    if cells:
        shapes["cells"] = (n + 1, n + 1, m + 1, m + 1)
    scores = {}
    for name, shape in shapes.items():
        value = deviation * torch.randn((*batch, *shape), dtype=torch.float64)
        scores[name] = value.masked_fill(torch.rand(value.shape) < forbidden, NEVER)
    return scores


def crop(scores, pair, n, m):
    """One pair of a padded batch."""
    spans = (slice(n + 1), slice(n + 1), slice(m + 1), slice(m + 1))
    where = {
        "link": (slice(n), slice(m)),
        "source_null": (slice(n),),
        "target_null": (slice(m),),
        "cells": spans,
        "phrases": (slice(n), slice(m)),
    }
    return {name: value[(pair, *where.get(name, ()))] for name, value in scores.items()}


def crosses(span, brackets):
    return any(a < span[0] < b < span[1] or span[0] < a < span[1] < b for a, b in brackets)


@cache
def phrase_alignments(n, m, longest):
    """Every alignment as its leaves (i, j, p, q), with at most `longest` = (P, Q) words each."""
    every = []
    for links in alignments(n, m):
        choices = [
            [
                (i, j, p, q)
                for p in range(1, min(longest[0], t - i) + 1)
                for q in range(1, min(longest[1], v - j) + 1)
            ]
            for rule, i, t, j, v in nodes(links, n, m)
            if rule == "leaf"
        ]
        every += product(*choices)
    return every


def widest_inversion(leaves, n, m):
    """The most consecutive words, on either side, that the links under an inverted node take."""
    widths = [0]
    for rule, s, t, _, _ in nodes([leaf[:2] for leaf in leaves], n, m):
        under = [leaf for leaf in leaves if s <= leaf[0] < t]
        for side in (0, 1) if rule == "inverted" else ():
            widths.append(max(x[side] + x[side + 2] for x in under) - min(x[side] for x in under))
    return max(widths)


@cache
def phrase_features(n, m, longest):
    """As `features`, with "phrases"; and each alignment's `widest_inversion`."""
    every = phrase_alignments(n, m, longest)
    order = {links: index for index, links in enumerate(alignments(n, m))}
    first_words = [order[tuple(leaf[:2] for leaf in leaves)] for leaves in every]
    counts = {name: value[first_words] for name, value in features(n, m).items()}
    counts["phrases"] = torch.zeros(len(every), n, m, *longest, dtype=torch.float64)
    for index, leaves in enumerate(every):
        for i, j, p, q in leaves:
            counts["phrases"][index, i, j, p - 1, q - 1] = 1
            counts["link"][index, i : i + p, j : j + q] = 1
    counts["source_null"] = 1 - counts["link"].sum(2).sign()
    counts["target_null"] = 1 - counts["link"].sum(1).sign()
    return counts, torch.tensor([widest_inversion(leaves, n, m) for leaves in every])


class Listed:
    """One pair's distribution, in plain autograd. `kept` is a mask of the cells in a beam."""

    def __init__(self, window=None, kept=None, **scores):
        n, m = scores["link"].shape
        longest = tuple(scores["phrases"].shape[2:]) if "phrases" in scores else (1, 1)
        self.counts, widths = phrase_features(n, m, longest)
        total = sum(
            (self.counts[name] * torch.where(self.counts[name] > 0, value, 0.0))[..., None]
            .flatten(1)
            .sum(1)
            for name, value in scores.items()
        )
        outside = widths > (window or n + m)
        if kept is not None:
            outside |= (self.counts["cells"] * ~kept).flatten(1).any(1)
        self.scores = total.masked_fill(outside, NEVER)
        self.links = self.counts["link"]
        self.log_partition = self.scores.logsumexp(0)
        self.possible = self.scores > NEVER
        self.log_probs = torch.where(self.possible, self.scores - self.log_partition, NEVER)

    def expected(self, name):
        return torch.tensordot(self.log_probs.exp(), self.counts[name], 1)

    def cross_entropy(self, other):
        return -(self.log_probs[self.possible].exp() * other.log_probs[self.possible]).sum()

    def loss(self, sure, allowed):
        within = self.possible & ~(self.links * ~allowed).flatten(1).any(1)
        found = torch.where(within, (self.links * sure).flatten(1).sum(1), -1)
        return self.log_partition - self.scores[within & (found == found.max())].logsumexp(0)
