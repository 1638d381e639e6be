"""The charts in Wu's form, against enumeration and against a recursion from their definition."""

import itertools
import math
from functools import cache

import numpy as np
import pytest
import torch
from conftest import DEVICE
from enumeration import crosses
from numpy.testing import assert_allclose

from itg_torch import Tree
from itg_torch.chart.labelled import heads, nonterminals, parsing, tensor
from itg_torch.chart.labelled.parsing import Labelled
from itg_torch.formats.brackets import limits

KINDS = ["nonterminals", "pairs", "words"]


def random_problem(kind, n, m, brackets=((), ()), beam=0.0, seed=0):
    rng = np.random.default_rng(seed)
    odds = np.exp(4 * rng.normal(size=(n, m)))
    forest = parsing.forest_of(limits(n, brackets[0]), limits(m, brackets[1]), odds, beam, 60)
    if kind == "nonterminals":
        return Labelled(
            forest, nonterminals.Rules(*map(rng.random, [(n + 1, m + 1, 2), (2, 2, 2, 2), 2]))
        )
    each = m + 1 if kind == "pairs" else 1
    size = n * each + 1
    of_leaf = np.minimum(
        np.arange((n + 1) * (m + 1)).reshape(n + 1, -1) * each // (m + 1), size - 1
    )
    group = np.arange(size) * (kind == "words")
    rules = heads.Rules(*map(rng.random, [(n + 1, m + 1), size, (4, group[-1] + 1, size), size]))
    return Labelled(forest, rules, heads.Heads(np.arange(n + 1) * each, of_leaf, group))


def all_derivations(problem, n, m, brackets):
    """Each as (the rules that it uses, its nodes in post-order)."""

    @cache
    def of(s, t, u, v):
        found, box = [], ((s, t) if t > s else (0, 0), (u, v) if v > u else (0, 0))
        if (s, u) == (t, v) or crosses((s, t), brackets[0]) or crosses((u, v), brackets[1]):
            return found
        if t - s < 2 and v - u < 2:
            place, leaf = (s if t > s else n, u if v > u else m), [("leaf", *box)]
            if problem.heads is None:
                found += [(a, [("leaf", (*place, a))], leaf) for a in range(2)]
            else:
                found.append((problem.heads.of_leaf[place], [("leaf", place)], leaf))
        for k, w, turn in itertools.product(range(s, t + 1), range(u, v + 1), range(2)):
            boxes = ((s, k, w, v), (k, t, u, w)) if turn else ((s, k, u, w), (k, t, w, v))
            for (b, one, left), (c, other, right) in (
                () if (s, t, u, v) in boxes else itertools.product(of(*boxes[0]), of(*boxes[1]))
            ):
                nodes = [*left, *right, (("straight", "inverted")[turn], *box)]
                if problem.heads is None:
                    found += [
                        (a, [*one, *other, ("binary", (a, turn, b, c))], nodes) for a in range(2)
                    ]
                    continue
                for side, (head, modifier) in enumerate([(b, c), (c, b)]):
                    if head < len(problem.heads.group) - 1 or t == s:
                        rule = ("attach", (2 * turn + side, problem.heads.group[modifier], head))
                        found.append((head, [*one, *other, rule, ("pick", modifier)], nodes))
        return found

    return [([*rules, ("root", label)], nodes) for label, rules, nodes in of(0, n, 0, m)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("n", "m", "brackets"),
    [(1, 1, ((), ())), (2, 2, ((), ())), (3, 1, ([(1, 3)], ())), (1, 3, ((), [(0, 2)]))],
)
def test_inside_counts_and_viterbi_match_enumeration(kind, n, m, brackets):
    problem = random_problem(kind, n, m, brackets)
    rules, every = problem.rules._asdict(), all_derivations(problem, n, m, brackets)
    weights = np.array([math.prod(rules[name][place] for name, place in used) for used, _ in every])
    wanted = {name: np.zeros_like(table) for name, table in rules.items()}
    for (used, _), share in zip(every, weights / weights.sum(), strict=True):
        for name, place in used:
            wanted[name][place] += share
    results = [parsing.expect(problem), parsing.expect(problem, hooks=False)]
    for log_z, counts in results + tensor.expect([problem], DEVICE):
        assert log_z == pytest.approx(math.log(weights.sum()), abs=1e-10)
        for name, table in counts._asdict().items():
            assert_allclose(table, wanted[name], atol=1e-10)
    assert (
        list(Tree.from_derivation(parsing.best_tree(problem)).nodes) == every[weights.argmax()][1]
    )


def kept_by_tic_tac_toe(odds, brackets, beam):
    """The cells with words on both sides that cross no bracket and lie within the beam."""
    n, m = odds.shape
    source, target = (
        [span for span in itertools.combinations(range(size + 1), 2) if not crosses(span, given)]
        for size, given in zip((n, m), brackets, strict=True)
    )
    kept = {(0, n, 0, m)}
    for s, t in source:
        inside = odds[s:t].sum(0)
        outside = odds.sum(0) - inside
        merit = {
            (u, v): math.prod(1 + (inside[j] if u <= j < v else outside[j]) for j in range(m))
            for u, v in target
        }
        kept |= {(s, t, *span) for span in target if merit[span] >= beam * max(merit.values())}
    return kept


def total_by_definition(rules, head_of, brackets, kept):
    """The papers' inside recursions, over spans with positions, with no forest and no hooks."""
    n, m = (size - 1 for size in rules.leaf.shape[:2])
    labels = len(rules.root)
    nothing = torch.zeros(labels, dtype=torch.float64)

    @cache
    def inside(s, t, u, v):
        if (s, u) == (t, v) or crosses((s, t), brackets[0]) or crosses((u, v), brackets[1]):
            return nothing
        if s < t and u < v and (s, t, u, v) not in kept:
            return nothing
        total = nothing
        if t - s < 2 and v - u < 2:
            place = s if t > s else n, u if v > u else m
            is_label = 1 if head_of is None else torch.arange(labels) == head_of.of_leaf[place]
            total = rules.leaf[place] * is_label
        for k, w, inverted in itertools.product(range(s, t + 1), range(u, v + 1), range(2)):
            boxes = ((s, k, w, v), (k, t, u, w)) if inverted else ((s, k, u, w), (k, t, w, v))
            if (s, t, u, v) in boxes:
                continue
            first, second = inside(*boxes[0]), inside(*boxes[1])
            if first is nothing or second is nothing:
                continue
            if head_of is None:
                total = total + rules.binary[:, inverted] @ second @ first
                continue
            for side, (head, modifier) in enumerate([(first, second), (second, first)]):
                attach = rules.attach[2 * inverted + side, head_of.group]
                total = total + head * ((modifier * rules.pick) @ attach)
        may_head = head_of is None or s == t or torch.arange(labels) < labels - 1  # not ε
        return total * may_head

    return inside(0, n, 0, m) @ rules.root


@pytest.mark.parametrize("kind", KINDS)
def test_pruned_and_bracketed_charts_match_a_recursion_from_the_definition(kind):
    shapes = [
        (5, 6, ((), ()), 1e-2),
        (4, 4, ((), ()), 0),
        (8, 3, ([(0, 3), (4, 7)], [(1, 3)]), 0.01),
    ]
    problems = [random_problem(kind, *shape, seed=seed) for seed, shape in enumerate(shapes)]
    batched = tensor.expect(problems, DEVICE)
    for seed, (problem, (n, m, brackets, beam)) in enumerate(zip(problems, shapes, strict=True)):
        odds = np.exp(4 * np.random.default_rng(seed).normal(size=(n, m)))
        rules = problem.rules._make(torch.tensor(x, requires_grad=True) for x in problem.rules)
        kept = kept_by_tic_tac_toe(odds, brackets, beam)
        wanted = total_by_definition(rules, problem.heads, brackets, kept).log()
        wanted.backward()
        for log_z, counts in (*(parsing.expect(problem, x) for x in (True, False)), batched[seed]):
            assert log_z == pytest.approx(wanted.item(), abs=1e-9)
            for table, rule in zip(counts, rules, strict=True):
                assert_allclose(table, (rule * rule.grad).detach(), atol=1e-9)


def test_full_brackets_leave_a_forest_of_size_n_m_that_stays_in_range():
    n, m = 150, 120
    brackets = [(i, n) for i in range(n)], [(0, j) for j in range(m)]
    problem = random_problem("nonterminals", n, m, brackets)
    assert len(problem.forest.cell) == 4 * n * m - 1
    assert len(problem.forest.edge) < 18 * 4 * n * m
    log_z, counts = parsing.expect(
        problem._replace(rules=problem.rules._replace(leaf=1e-9 * problem.rules.leaf))
    )
    assert log_z < -2000
    assert_allclose(counts.leaf[:-1].sum((1, 2)), 1)
