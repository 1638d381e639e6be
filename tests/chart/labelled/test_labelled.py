"""SITG, LITG and BLITG, against enumeration and against a recursion from their definition."""

import itertools
import math
from functools import cache, partial

import derivations
import pytest
import torch
from derivations import GRAMMARS, Listed, random_scores
from enumeration import NEVER, crosses
from torch.testing import assert_close

from itg_torch import BLITG, ITG, LITG, SITG, Tree
from itg_torch.chart.core.dependencies import dependencies
from itg_torch.chart.core.tree import Node
from itg_torch.chart.labelled import cpu
from itg_torch.chart.labelled.distribution import under_tic_tac_toe
from itg_torch.nn import ITGLoss

close = partial(assert_close, atol=1e-9, rtol=1e-9)
every_grammar = pytest.mark.parametrize("grammar", GRAMMARS)
FAST = ["cpu", "tensor"]


def tracked(scores):
    return {name: values.clone().requires_grad_() for name, values in scores.items()}


def as_tree(nodes):
    rows = tuple(Node(rule, cell[:2], cell[2:]) for rule, cell, _ in nodes)
    return Tree(rows, *nodes[-1][1][1::2], derived=True, labels=tuple(mark for *_, mark in nodes))


def mask_of(words, brackets):
    positions = range(words + 1)
    return torch.tensor([[not crosses((s, t), brackets) for t in positions] for s in positions])


@every_grammar
@pytest.mark.parametrize(
    ("n", "m", "options"),
    [
        (1, 1, {}),
        (2, 2, {}),
        (2, 2, {"spans": False, "forbidden": 0.2}),
        (2, 2, {"scale": 400}),
        (3, 1, {"spans": False}),
        (0, 3, {}),
        (2, 0, {"spans": False}),
    ],
)
def test_every_result_matches_enumeration(grammar, n, m, options, backend):
    scores = tracked(random_scores(grammar, n, m, **options))
    dist, listed = GRAMMARS[grammar](**scores, backend=backend), Listed(grammar, **scores)
    close(dist.log_partition, listed.log_partition)
    for name, gradient in zip(
        scores, torch.autograd.grad(dist.log_partition, [*scores.values()]), strict=True
    ):
        close(gradient, listed.expected(listed.counts[name]))
    close(dist.marginals, listed.expected(listed.links))
    close(dist.source_null_marginals, 1 - dist.marginals.sum(1))
    close(dist.target_null_marginals, 1 - dist.marginals.sum(0))
    rules = [listed.expected(listed.counts[name]).sum() for name in derivations.RULES]
    close(dist.rule_marginals, torch.stack(rules))
    close(dist.entropy(), torch.special.entr(listed.probabilities).sum())
    close(dist.log_count, (listed.scores > NEVER).sum().double().log())
    best = listed.scores.topk(3)
    close(dist.max, best.values[0])
    close(dist.kmax(3), best.values)
    close(dist.argmax, listed.links[best.indices[0]])
    same = (listed.links == dist.argmax).flatten(1).all(1)
    close(dist.log_prob(dist.argmax), listed.scores[same].logsumexp(0) - listed.log_partition)
    if best.values[0] > best.values[1] + 1e-9:
        assert dist.trees == [as_tree(listed.nodes[best.indices[0]])]


@every_grammar
def test_cells_second_derivatives_and_divergences_match_enumeration(grammar, backend):
    scores, others = (
        tracked(random_scores(grammar, 2, 2, spans=False)),
        random_scores(grammar, 2, 2),
    )
    dist, listed = GRAMMARS[grammar](**scores, backend=backend), Listed(grammar, **scores)
    cells = torch.zeros(3, 3, 3, 3, dtype=torch.float64).tolist()
    for nodes, probability in zip(listed.nodes, listed.probabilities.tolist(), strict=True):
        for _, (s, t, u, v), _ in nodes:
            cells[s][t][u][v] += probability
    close(dist.cell_marginals, torch.tensor(cells, dtype=torch.float64))
    wanted = listed.expected(
        listed.scores.log_softmax(0) - Listed(grammar, **others).scores.log_softmax(0)
    )
    found = dist.kl(GRAMMARS[grammar](**others, backend=backend))
    close(found, wanted)
    close(*(torch.autograd.grad(x, [*scores.values()]) for x in (found, wanted)))


@cache
def every_dependency(grammar, n, m, side):
    trees = [as_tree(nodes) for _, nodes in derivations.every_derivation(grammar, n, m)]
    heads = torch.tensor([dependencies(tree, side, tree.labels) for tree in trees])
    return torch.nn.functional.one_hot(heads, (n, m)[side] + 1).double()


@pytest.mark.parametrize("grammar", ["litg", "blitg"])
@pytest.mark.parametrize(("n", "m", "scale"), [(2, 2, 1), (1, 3, 1), (3, 1, 1), (2, 2, 300)])
def test_dependency_marginals_match_enumeration(grammar, n, m, scale, backend):
    scores = tracked(random_scores(grammar, n, m, scale, spans=n == m))
    dist, listed = GRAMMARS[grammar](**scores, backend=backend), Listed(grammar, **scores)
    found = dist.source_dependency_marginals, dist.target_dependency_marginals
    wanted = [listed.expected(every_dependency(grammar, n, m, side)) for side in range(2)]
    close(found, wanted)
    totals = (source.square().sum() + target.square().sum() for source, target in (found, wanted))
    close(*(torch.autograd.grad(total, [*scores.values()]) for total in totals))


@every_grammar
def test_samples_follow_the_distribution(grammar):
    scores = random_scores(grammar, 2, 2)
    scores["link"] += 3
    dist = GRAMMARS[grammar](**scores)
    alignments, counts = dist.sample((4000,)).unique(dim=0, return_counts=True)
    assert len(alignments) >= 3
    assert_close(counts.double() / 4000, dist.log_prob(alignments).exp(), atol=0.03, rtol=0)


@every_grammar
def test_padding_is_ignored_whatever_it_holds(grammar, backend):
    sizes = [(3, 3), (1, 2), (0, 0), (2, 0), (0, 1)]
    alone = [random_scores(grammar, *size) for size in sizes]
    padded = {k: torch.nan * v for k, v in random_scores(grammar, 3, 3, batch=(5,)).items()}
    for number, scores in enumerate(alone):
        for name, values in scores.items():
            axes = [torch.arange(size) for size in values.shape]
            for axis in axes[: {"root": 2, "straight": 2, "inverted": 2}.get(name, 0)]:
                if grammar != "sitg":
                    axis[-1] = 3  # no word
            padded[name][number][torch.meshgrid(*axes, indexing="ij")] = values
    n, m = zip(*sizes, strict=True)
    padded = tracked(padded)
    batch = GRAMMARS[grammar](**padded, source_lengths=n, target_lengths=m, backend=backend)
    names = ["marginals", "argmax"]
    names += (
        [] if grammar == "sitg" else ["source_dependency_marginals", "target_dependency_marginals"]
    )
    for number, scores in enumerate(alone):
        dist = GRAMMARS[grammar](**scores)
        close((batch.log_partition[number], batch.max[number]), (dist.log_partition, dist.max))
        assert batch.trees[number] == dist.trees[0]
        for name in names:
            found, wanted = getattr(batch, name)[number], getattr(dist, name)
            close(found[: len(wanted), : wanted.shape[1]], wanted)
            close(found.sum(), wanted.sum())
    assert batch.log_partition[2] == 0
    gradients = torch.autograd.grad(batch.entropy().sum(), [*padded.values()])
    assert all(gradient.isfinite().all() for gradient in gradients)


@every_grammar
def test_a_pair_with_no_derivation_has_no_links(grammar, backend):
    link = random_scores(grammar, 2, 3)["link"].requires_grad_()
    dist = GRAMMARS[grammar](link, NEVER, NEVER, backend=backend)
    assert dist.log_partition == dist.max == dist.log_prob(torch.eye(2, 3)) == NEVER
    assert not any(x.any() for x in (dist.marginals, dist.argmax, dist.sample(), dist.entropy()))
    assert not torch.autograd.grad(dist.log_partition, link)[0].any()


def test_links_that_are_no_alignment_have_no_probability():
    dist = SITG(torch.zeros(4, 4, 1))
    inside_out = torch.eye(4)[[1, 3, 0, 2]]
    assert dist.log_prob(torch.stack([inside_out, torch.ones(4, 4)])).tolist() == [NEVER] * 2
    assert SITG(torch.zeros(2, 2, 1), source_lengths=1).log_prob(torch.eye(2)) == NEVER


def test_a_mask_of_brackets_keeps_what_the_tree_allows_where_itgs_cells_do_not(backend):
    mask = mask_of(3, [(1, 3)])
    dist = SITG(torch.zeros(3, 3, 1), NEVER, NEVER, source_spans=mask, backend=backend)
    orders = list(itertools.permutations(range(3)))
    allowed = [abs(b - c) == 1 for _, b, c in orders]
    found = dist.log_prob(torch.eye(3)[torch.tensor(orders)]).exp()
    assert_close(found, torch.tensor(allowed) / 4)
    assert ITG(torch.zeros(3, 3), cells=mask[..., None, None]).log_prob(torch.eye(3)) == NEVER


def kept_by_tic_tac_toe(odds, brackets, beam):
    """The cells with words on both sides that cross no bracket and lie within the beam."""
    n, m = odds.shape
    source, target = (
        [span for span in itertools.combinations(range(size + 1), 2) if not crosses(span, given)]
        for size, given in zip((n, m), brackets, strict=True)
    )
    kept = set()
    for s, t in source:
        inside = odds[s:t].sum(0)
        outside = odds.sum(0) - inside
        merit = {
            (u, v): math.prod(1 + (inside[j] if u <= j < v else outside[j]) for j in range(m))
            for u, v in target
        }
        kept |= {(s, t, *span) for span in target if merit[span] >= beam * max(merit.values())}
    return kept


def agree_with_the_recursion(grammar, scores, make, kept):
    n, m = scores["link"].shape[:2]

    def is_kept(cell):
        return cell in kept or cell == (0, n, 0, m) or cell[0] == cell[1] or cell[2] == cell[3]

    wanted = derivations.log_partition(grammar, scores, is_kept)
    results = []
    for backend in ("reference", *FAST):
        dist = make(backend=backend)
        close(dist.log_partition, wanted)
        results.append((dist.marginals, dist.rule_marginals, dist.max, dist.argmax))
        close(results[0], results[-1])


@every_grammar
@pytest.mark.parametrize(
    ("n", "m", "brackets"), [(4, 5, ((), ())), (7, 3, ([(0, 3), (4, 7)], [(1, 3)]))]
)
def test_tic_tac_toe_pruning_and_brackets_match_the_recursion(grammar, n, m, brackets):
    scores = random_scores(grammar, n, m, spans=False, forbidden=0.2)
    scores["source_spans"] = mask_of(n, brackets[0]).double().log()
    scores["target_spans"] = mask_of(m, brackets[1]).double().log()
    odds = (4 * torch.randn(n, m, dtype=torch.float64)).exp()

    def make(backend):
        return under_tic_tac_toe(GRAMMARS[grammar](**scores, backend=backend), odds[None], 0.01)

    agree_with_the_recursion(
        grammar, scores, make, kept_by_tic_tac_toe(odds.numpy(), brackets, 0.01)
    )


@every_grammar
def test_a_beam_is_exact_for_the_cells_that_it_keeps(grammar):
    scores = random_scores(grammar, 4, 4)
    make = partial(GRAMMARS[grammar], **scores, beam=2)
    cells = {tuple(cell) for cell in make().cell_marginals.nonzero().tolist()}
    for s, t in itertools.combinations(range(5), 2):
        least = 2 if t - s == 1 else 1  # leaves are kept besides
        assert sum(c[:2] == (s, t) and c[3] - c[2] >= least for c in cells - {(0, 4, 0, 4)}) <= 2
    agree_with_the_recursion(grammar, scores, make, cells)
    whole = make(beam=None)
    assert make().log_partition < make(beam=5).log_partition < whole.log_partition
    close(make(beam=10).marginals, whole.marginals)
    close(make().kl(whole), whole.log_partition - make().log_partition)
    assert whole.kl(make()) == torch.inf


def test_a_beam_finds_a_planted_alignment_with_unaligned_words():
    n, m = 20, 22
    partners = [1, 0, 2, 4, 7, 6, 5, 8, None, 9, 16, 17, 18, 10, 11, None, 13, 14, 20, 19]
    planted = torch.tensor([[j == partner for j in range(m)] for partner in partners]).double()
    link = (torch.randn(n, m) - 6 + 14 * planted)[..., None]
    close(SITG(link, beam=3).argmax, planted)


def test_a_beam_that_holds_no_derivation_is_widened():
    link = torch.stack(
        [9 * torch.eye(4), torch.zeros(4, 4).masked_fill(torch.eye(4).flip(0) == 0, NEVER)], 2
    )
    rules = torch.full((2, 2, 2), NEVER)
    rules[0, 0, 0] = rules[1, 1, 1] = 0
    root = torch.tensor([NEVER, 0])
    dist = SITG(link, NEVER, NEVER, straight=rules, inverted=rules, root=root, beam=1)
    assert_close(dist.marginals, torch.eye(4).flip(0))


@every_grammar
@pytest.mark.parametrize("gold", [[[1, 0], [0, 1]], [[1, 1], [0, 0]]])
def test_the_loss_is_of_the_alignments_with_most_sure_links(grammar, gold):
    scores, sure = tracked(random_scores(grammar, 2, 2)), torch.tensor(gold).double()
    listed = Listed(grammar, **scores)
    hits = (
        (listed.links * sure).sum((1, 2)).masked_fill((listed.links > sure).flatten(1).any(1), -1)
    )
    wanted = listed.log_partition - listed.scores[hits == hits.max()].logsumexp(0)
    found = ITGLoss()(GRAMMARS[grammar](**scores), sure)
    close(found, wanted)
    close(*(torch.autograd.grad(x, [*scores.values()]) for x in (found, wanted)))
    assert 0 < ITGLoss()(GRAMMARS[grammar](**scores, beam=1), sure) < torch.inf


def test_the_loss_of_an_order_that_no_itg_has():
    dist, sure = BLITG(torch.randn(4, 4, dtype=torch.float64)), torch.eye(4)[[1, 3, 0, 2]]
    parts = sure * (1 - torch.eye(4))[..., None]
    close(ITGLoss()(dist, sure), -dist.log_prob(parts).logsumexp(0))


@pytest.mark.parametrize("backend", FAST)
def test_full_brackets_leave_a_chart_of_size_n_m_that_stays_in_range(backend):
    n, m = 110, 90
    source = mask_of(n, [(i, n) for i in range(n)])
    target = mask_of(m, [(0, j) for j in range(m)])
    link = 20 * torch.randn(n, m, 1, dtype=torch.float64)
    dist = SITG(
        link,
        -30.0,
        -30.0,
        source_spans=source,
        target_spans=target,
        backend=backend,
        max_memory=10**8,
    )
    close(dist.marginals.sum(1) + dist.source_null_marginals, torch.ones(n, dtype=torch.float64))
    assert 0 < dist.log_partition - dist.max < 3.2 * (n + m)


@every_grammar
@pytest.mark.parametrize("scale", [1, 30])
def test_float32_stays_near_float64(grammar, scale):
    scores = random_scores(grammar, 5, 4, scale)
    found = GRAMMARS[grammar](**scores, dtype=torch.float32, backend="tensor")
    wanted = GRAMMARS[grammar](**scores)
    assert_close(found.marginals, wanted.marginals, atol=1e-3, rtol=0)
    assert_close(found.log_partition, wanted.log_partition, atol=1e-4, rtol=1e-5)


def test_the_kernels_plain_form_gives_what_hooks_do():
    dist = BLITG(**random_scores("blitg", 4, 3))
    pair = cpu.Batch(dist._flat, dist._problem).pair(0, 4, 3)
    close(cpu.expect(pair, math.inf, hooks=False), cpu.expect(pair, math.inf))


@pytest.mark.parametrize("backend", FAST)
def test_a_batch_is_cut_to_the_memory_and_a_pair_that_cannot_fit_is_refused(backend):
    link = torch.randn(9, 4, 4, dtype=torch.float64)
    close(LITG(link, backend=backend, max_memory=10**6).marginals, LITG(link).marginals)
    with pytest.raises(MemoryError, match=r"120 x 120 words needs .* beam"):
        SITG(torch.zeros(120, 120, 1), backend=backend).log_partition.item()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"link": torch.zeros(2, 3)}, r"\(\*batch, n, m, K\)"),
        ({"straight": torch.zeros(3, 3, 3)}, "straight has shape"),
        ({"root": torch.tensor([0, math.nan])}, "root holds NaN"),
        ({"source_spans": [[True]]}, "source_spans must be a tensor"),
        ({"target_lengths": 4}, "between 0 and 3"),
        ({"beam": 0}, "beam is 0"),
        ({"backend": "triton"}, "no Triton kernels"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        SITG(**{"link": torch.zeros(2, 3, 2)} | arguments)


@every_grammar
def test_a_batch_of_no_pairs(grammar, backend):
    dist = GRAMMARS[grammar](**random_scores(grammar, 2, 3, batch=(0,)), backend=backend, beam=2)
    assert dist.marginals.shape == dist.argmax.shape == dist.sample().shape == (0, 2, 3)
    assert dist.entropy().shape == dist.log_prob(dist.argmax).shape == (0,)


def test_an_litg_of_many_heads_has_the_same_marginals_on_both_back_ends():
    """The tensor back end cuts the heads into tiles, and these fill several."""
    link = torch.randn(3, 7, 8, dtype=torch.float64)
    link[1][link[1] < 0] = link[2, 2] = -torch.inf
    scores = link, torch.randn(3, 8, 9, 2, dtype=torch.float64), torch.randn(3, 8, 9).double()
    for score in scores:
        score.requires_grad_()
    results = []
    for backend in ("cpu", "tensor"):
        lengths = {"source_lengths": [7, 6, 5], "target_lengths": [8, 8, 3]}
        dist = LITG(link, inverted=scores[1], root=scores[2], backend=backend, beam=6, **lengths)
        results.append(torch.autograd.grad(dist.log_partition.sum(), scores))
    torch.testing.assert_close(*results)
