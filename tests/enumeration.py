"""The truth for tiny pairs: every alignment, listed one by one, with no chart."""

from functools import cache
from itertools import combinations, pairwise, permutations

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
    }
    return {name: value[(pair, *where.get(name, ()))] for name, value in scores.items()}


def crosses(span, brackets):
    return any(a < span[0] < b < span[1] or span[0] < a < span[1] < b for a, b in brackets)
