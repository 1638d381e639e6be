"""The richer grammars: against enumeration, against autograd, and as users run them."""

import itertools
import json
import math
from functools import cache

import numpy as np
import pytest
from conftest import DEVICE
from corpora import PAIRS, SAMPLE, cipher
from numpy.testing import assert_allclose

from itg_torch import Aligner, InputError, Tree
from itg_torch.chart.dependencies import dependencies
from itg_torch.chart.labelled import heads, nonterminals, parsing, tensor
from itg_torch.chart.labelled.parsing import Labelled
from itg_torch.formats.brackets import limits
from itg_torch.formats.grammars import read_rules
from itg_torch.formats.treebanks import read_trees
from itg_torch.models import em
from itg_torch.pipeline.training import Training
from itg_torch.runtime.run import Run

KINDS = ["nonterminals", "pairs", "words"]
CONFIGS = ["sitg-5", "litg", "blitg"]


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


def crosses(span, brackets):
    return any(a < span[0] < b < span[1] or span[0] < a < span[1] < b for a, b in brackets)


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


@pytest.mark.parametrize("kind", KINDS)
def test_kernels_match_autograd_on_a_batch_of_larger_pairs(kind):
    shapes = [
        (6, 7, ((), ()), 1e-3),
        (5, 4, ((), ()), 0),
        (8, 3, ([(0, 3), (4, 7)], [(1, 3)]), 0.01),
    ]
    problems = [random_problem(kind, *shape, seed=seed) for seed, shape in enumerate(shapes)]
    for problem, (log_z, counts) in zip(problems, tensor.expect(problems, DEVICE), strict=True):
        for hooks in (True, False):
            ours = parsing.expect(problem, hooks)
            assert ours[0] == pytest.approx(log_z)
            for table, reference in zip(ours[1], counts, strict=True):
                assert_allclose(table, reference, atol=1e-9)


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


@pytest.mark.parametrize("model", ["general", "litg", "blitg"])
def test_unsmoothed_unpruned_em_never_lowers_the_likelihood(model):
    plain = {"stems": [], "backoff": 1e-4, "spelling": 0, "leave_out": 0, "prune": 0}
    grammar = {"iterations": 0, "names": ["S", "A", "B"], "smoothing": 1e-9, "rare": 0, "beam": 0}
    config = {"model": model, "lexicon": plain, "sitg": {"iterations": 0}, "grammar": grammar}
    training = Training([pair for pair in PAIRS if pair[0].count(" ") < 7], config, False, Run())
    stage, (shard,), likelihoods = training.model, training.shards, []
    for _ in range(6):
        (batch,) = shard.batches(stage.lexicon.ratios(shard))
        likelihoods.append(stage.expect(batch, None).scores @ batch.shapes[:, 1:].sum(1))
        stage = em.iterate(stage, training.shards, Run(), "")
    assert (np.diff(likelihoods) > 0).all()


@pytest.mark.parametrize("config", CONFIGS)
def test_trains_saves_and_aligns(config, tmp_path, caplog):
    text, gold = cipher(200, longest=6, words=30)
    aligner = Aligner.train(text, config)
    results = aligner.align(text)
    assert (
        sum(a.links == a.tree.links == links for a, links in zip(results, gold, strict=True)) >= 190
    )
    aligner.save(tmp_path / "model")
    others = [("", "a"), ("never seen", "1tt jamás"), (text[0][0] * 50, text[0][1] * 50)]
    loaded = Aligner.load(tmp_path / "model").align(others + text[:9])
    assert loaded[3:] == results[:9]
    assert all(heads.count(0) == 1 for result in loaded[1:] for heads in result.heads())
    assert "1 pair, first on line 3" in caplog.text
    training = Training(text[:12], config, False, Run())
    (batch,) = (
        b for shard in training.shards for b in shard.batches(training.model.lexicon.ratios(shard))
    )
    assert_allclose(
        *(training.model.expect(batch, device).link_counts for device in (None, DEVICE)), atol=1e-6
    )


@pytest.mark.parametrize("config", ["default", "sitg", *CONFIGS])
def test_no_node_crosses_a_bracket(config):
    brackets = {
        "source_brackets": [[(0, 2)]] * len(PAIRS),
        "target_brackets": [[(2, 4)]] * len(PAIRS),
    }
    results = Aligner.train(PAIRS, config, **brackets).align(PAIRS, **brackets)
    for node in (node for result in results for node in result.tree.nodes):
        assert not crosses(node.source, [(0, 2)])
        assert not crosses(node.target, [(2, 4)])
    assert {(0, 0), (1, 1), (2, 2), (3, 3)} <= set(results[5].links)


def test_dependencies_of_a_worked_example():
    # [ I/Je < see/vois them/les > ], then an inserted word; `see` heads everything
    rows = [
        [0, 0, 1, 0, 1],
        [0, 1, 2, 2, 3],
        [0, 2, 3, 1, 2],
        [2, 1, 3, 1, 3],
        [1, 0, 3, 0, 3],
        [0, 0, 0, 3, 4],
        [1, 0, 3, 0, 4],
    ]
    tree = Tree.from_derivation(np.array(rows))
    assert str(tree) == "[ [ 0/0 < 1/2 2/1 > ] ε/3 ]"
    assert [dependencies(tree, side, [0, 0, 0, 0, 1, 0, 0]) for side in range(2)] == [
        [2, 0, 2],
        [3, 3, 0, 3],
    ]
    assert [dependencies(tree, side, 0) for side in range(2)] == [[0, 1, 2], [0, 1, 2, 1]]
    assert [dependencies(tree, side, 1) for side in range(2)] == [[3, 3, 0], [3, 3, 4, 0]]
    assert dependencies(Tree.from_links([(1, 0)], 3, 1), 0, 0) == [2, 0, 2]


CONLLU = "# text\n1-2\tab\t_\t_\t_\t_\t_\n1\ta\t_\t_\t_\t_\t2\n"
CONLLU += "2\tb\t_\t_\t_\t_\t3\n3\tc\t_\t_\t_\t_\t0\n\n"


@pytest.mark.parametrize(
    "text",
    [
        "(S (NP (D a) (N b)) (V c))\n",
        "( (S\n  (NP a b (-NONE- *))\n  c))\n\n",
        "( ( a b ) c )",
        CONLLU,
    ],
)
def test_treebank_formats(tmp_path, text):
    (tmp_path / "trees").write_text(text)
    (tree,) = read_trees(tmp_path / "trees")
    assert (tree.words, {(s, t) for s, t in tree.spans if t - s > 1}) == (
        ["a", "b", "c"],
        {(0, 2), (0, 3)},
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(S a b c\n", "line 1: .* never closed"),
        ("(S a b c)\n)\n", "line 2: .* closes nothing"),
        ("(S a b)\n", "the tree has 2 words, but line 1 of the text has 3"),
        ("(S a b c)\n(S a)\n", "has 2 sentences but the text has 1"),
        ("", "ends after 0 sentences"),
        (CONLLU.replace("\t0\n", "\t1\n"), "do not form a tree"),
        (CONLLU.replace("\t0\n", "\t_\n"), "line 5"),
    ],
)
def test_bad_brackets_are_named(tmp_path, text, message):
    (tmp_path / "trees").write_text(text)
    with pytest.raises(InputError, match=message):
        Aligner.train([("a b c", "x")], source_brackets=tmp_path / "trees")


def test_rules_from_a_file_are_kept_and_can_be_printed(itg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rules = "# in order only\nS -> [S W] 1\nS -> */* 0.5\nS -> The/* 0.5\n"
    rules += "W -> */* 8\nW -> */ε 1\nW -> ε/* 1\n"
    (tmp_path / "rules").write_text(rules)
    assert itg(f"train -i {SAMPLE} --config sitg --rules rules --save model").status == 0
    assert "<" not in itg(f"align -i {SAMPLE} --model model --format tree").out
    itg("grammar --model model -o learnt")
    learnt = read_rules("learnt")
    assert [sum(r.weight for r in learnt if r.parent == name) for name in "SW"] == pytest.approx(
        [1, 1], abs=1e-4
    )
    for wrong, message in (
        ("S -> a/b 1", "--lexicon"),
        ("S -> [S X] 1", "'X' has no rule"),
        ("", "0 nonterminals"),
    ):
        (tmp_path / "rules").write_text(wrong)
        assert message in itg(f"train -i {SAMPLE} --config sitg --rules rules --save model").err


def test_dependencies_links_and_stopping_from_the_command_line(itg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for side in range(2):
        (tmp_path / str(side)).write_text("".join(f"{pair[side]}\n" for pair in PAIRS))
    itg("align 0 1 -o links")
    (tmp_path / "config").write_text(
        'model = "blitg"\n[ibm1]\niterations = 0\n[sitg]\niterations = 0\n'
    )
    assert (
        "BLITG, iteration 1 of 3: dev AER"
        in itg("train 0 1 --config config --links links --dev 0 1 links --save m").err
    )
    itg("align 0 1 --model m --format conllu-target -o own")
    itg("align 0 1 --model m --format conllu-target --heads left -o left")
    record = json.loads(itg("align 0 1 --model m --format jsonl").out.splitlines()[0])
    assert record["heads"]["target"] == read_trees("own")[0].heads
    assert record["links"][:3] == [[0, 0], [1, 2], [2, 1]]
    same = [
        a == b
        for x, y in zip(read_trees("own"), read_trees("left"), strict=True)
        for a, b in zip(x.heads, y.heads, strict=True)
    ]
    assert json.loads(itg("evaluate own left --json").out)["uas"] == pytest.approx(
        100 * np.mean(same), abs=1e-3
    )


def test_em_keeps_the_model_from_before_the_error_rose():
    training, errors, seen = Training(PAIRS, "hmm", False, Run()), iter([0.3, 0.2, 0.25, 0.1]), []

    def error(model):
        seen.append(model)
        return next(errors)

    best = em.train(
        training.model.settings,
        training.model.lexicon,
        training.shards,
        Run(),
        em.Guidance(error=error),
    )
    assert (len(seen), best is seen[1]) == (3, True)


def test_real_treebanks(data):
    trees = read_trees(data / "syntax" / "ud" / "en_pud-ud-test.conllu")
    following = [head == word + 1 for tree in trees for word, head in enumerate(tree.heads, 1)]
    assert (len(trees), 100 * np.mean(following)) == (1000, pytest.approx(30.6, abs=0.1))
