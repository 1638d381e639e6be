"""The papers' grammars from their definitions, with no forest and no hooks."""

import itertools
from collections import Counter
from functools import cache

import torch
from enumeration import NEVER

from itg_torch import BLITG, LITG, SITG

GRAMMARS = {"sitg": SITG, "litg": LITG, "blitg": BLITG}
RULES = ("straight", "inverted")
K = 2


def shapes(grammar, n, m):
    labels = (K,) if grammar == "sitg" else ()
    root = {"sitg": (K,), "litg": (n + 1, m + 1), "blitg": (n + 1,)}[grammar]
    rule = (*root, *{"sitg": (K, K), "litg": (2,), "blitg": (n + 1, 2)}[grammar])
    return {
        "link": (n, m, *labels),
        "source_null": (n, *labels),
        "target_null": (m, *labels),
        "straight": rule,
        "inverted": rule,
        "root": root,
        "source_spans": (n + 1, n + 1),
        "target_spans": (m + 1, m + 1),
    }


def random_scores(grammar, n, m, scale=1.0, spans=True, forbidden=0.0, batch=()):
    scores = {}
    for name, shape in shapes(grammar, n, m).items():
        if spans or not name.endswith("spans"):
            values = scale * torch.randn(*batch, *shape, dtype=torch.float64)
            rate = forbidden * (name in ("link", *RULES))
            scores[name] = values.masked_fill(torch.rand(values.shape) < rate, NEVER)
    return scores


def leaves(grammar, n, m, cell):
    """Each as its label and its rule."""
    s, t, u, v = cell
    if t - s > 1 or v - u > 1:
        return []
    name = "target_null" if s == t else "source_null" if u == v else "link"
    place = (s,) * (t - s) + (u,) * (v - u)
    if grammar == "sitg":
        return [((a,), (name, (*place, a))) for a in range(K)]
    head = (n, m) if s == t else (s, u if u < v else m)
    return [(head[: 1 + (grammar == "litg")], (name, place))]


def parents(grammar, n, inverted, first, second):
    """Each way to join two labels, as the parent's label, the rule, and the tree's mark."""
    name = RULES[inverted]
    if grammar == "sitg":
        return [((a,), (name, (a, *first, *second)), a) for a in range(K)]
    return [
        (head, (name, (*head, *modifier * (grammar == "blitg"), side)), side)
        for side, (head, modifier) in enumerate([(first, second), (second, first)])
        if head[0] < n or modifier[0] == n
    ]


def splits(cell):
    s, t, u, v = cell
    for k, w, inverted in itertools.product(range(s, t + 1), range(u, v + 1), range(2)):
        children = ((s, k, w, v), (k, t, u, w)) if inverted else ((s, k, u, w), (k, t, w, v))
        if cell not in children:
            yield inverted, *children


def span_rules(cell):
    return ("source_spans", cell[:2]), ("target_spans", cell[2:])


@cache
def every_derivation(grammar, n, m):
    """Each as the rules that it uses, and its nodes in post-order as (rule, cell, mark)."""

    @cache
    def of(cell):
        found = [
            (label, (rule, *span_rules(cell)), (("leaf", cell, label[0] * (grammar == "sitg")),))
            for label, rule in leaves(grammar, n, m, cell)
        ]
        for inverted, left, right in splits(cell):
            for (b, one, first), (c, other, second) in itertools.product(of(left), of(right)):
                for label, rule, mark in parents(grammar, n, inverted, b, c):
                    nodes = *first, *second, (RULES[inverted], cell, mark)
                    found.append((label, (*one, *other, rule, *span_rules(cell)), nodes))
        return found

    return [((*rules, ("root", label)), nodes) for label, rules, nodes in of((0, n, 0, m))]


@cache
def _counts(grammar, n, m):
    """For each name, (derivations, *shape) how often each uses each rule."""
    every = every_derivation(grammar, n, m)
    uses = {name: Counter() for name in shapes(grammar, n, m)}
    for number, (rules, _) in enumerate(every):
        for name, place in rules:
            uses[name][number, *place] += 1
    counts = {}
    for name, shape in shapes(grammar, n, m).items():
        counts[name] = torch.zeros(len(every), *shape, dtype=torch.float64)
        if uses[name]:
            values = torch.tensor(list(uses[name].values()), dtype=torch.float64)
            counts[name][tuple(torch.tensor(list(uses[name])).T)] = values
    return counts


class Listed:
    """The distribution, with a row for each derivation."""

    def __init__(self, grammar, **scores):
        n, m = scores["link"].shape[:2]
        self.nodes = [nodes for _, nodes in every_derivation(grammar, n, m)]
        self.counts = _counts(grammar, n, m)
        self.links = self.counts["link"].sum(3) if grammar == "sitg" else self.counts["link"]
        self.scores = 0
        for name, values in scores.items():
            counts, values = self.counts[name].flatten(1), values.flatten()
            is_forbidden = counts @ (values == NEVER).double() > 0
            total = counts @ values.masked_fill(values == NEVER, 0.0)
            self.scores = self.scores + total.masked_fill(is_forbidden, NEVER)
        self.log_partition = self.scores.logsumexp(0)
        self.probabilities = self.scores.softmax(0)

    def expected(self, values):
        return torch.tensordot(self.probabilities, values, 1)


def log_partition(grammar, scores, is_kept=lambda cell: True):
    """The inside recursion, for pairs too long to list."""
    n, m = scores["link"].shape[:2]
    weights = {name: values.exp().tolist() for name, values in scores.items()}

    def weight(name, place):
        value = weights.get(name)
        for index in place if value is not None else ():
            value = value[index]
        return 1.0 if value is None else value

    @cache
    def inside(cell):
        factor = weight(*span_rules(cell)[0]) * weight(*span_rules(cell)[1]) * is_kept(cell)
        if not factor:
            return {}
        totals = Counter({label: weight(*rule) for label, rule in leaves(grammar, n, m, cell)})
        for inverted, left, right in splits(cell):
            for (b, one), (c, other) in itertools.product(
                inside(left).items(), inside(right).items()
            ):
                for label, rule, _ in parents(grammar, n, inverted, b, c):
                    totals[label] += weight(*rule) * one * other
        return {label: factor * total for label, total in totals.items() if total}

    total = sum(weight("root", label) * value for label, value in inside((0, n, 0, m)).items())
    return torch.tensor(total, dtype=torch.float64).log()
