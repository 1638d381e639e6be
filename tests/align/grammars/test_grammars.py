"""The grammars with nonterminals or heads, as users train and run them."""

import json
from collections import Counter

import numpy as np
import pytest
from corpora import PAIRS, SAMPLE, cipher, iterated
from enumeration import crosses

from itg_torch import Aligner
from itg_torch.align.training import Training
from itg_torch.formats.grammars import read_rules
from itg_torch.formats.treebanks import read_trees
from itg_torch.runtime.run import Run

CONFIGS = ["sitg-5", "litg", "blitg"]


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
        stage = iterated(stage, training.shards)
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
        ("S -> */b 1", "is not a rule"),
        ("S -> [S X] 1", "'X' has no rule"),
        ("", "0 nonterminals"),
    ):
        (tmp_path / "rules").write_text(wrong)
        assert message in itg(f"train -i {SAMPLE} --config sitg --rules rules --save model").err


def test_a_nonterminal_may_have_only_rules_for_word_pairs(itg, tmp_path, monkeypatch):
    """Nothing but D is inverted, and D is only ever red/roja or white/blanco."""
    monkeypatch.chdir(tmp_path)
    rules = "S -> [S W] 1\nS -> */* 1\nW -> <D W> 1\nW -> */* 8\nW -> */ε 1\nW -> ε/* 1\n"
    rules += "D -> red/roja 1\nD -> White/blanco 1\nD -> mauve/malva 1\n"
    (tmp_path / "rules").write_text(rules)
    trained = itg(f"train -i {SAMPLE} --config sitg --rules rules --save model")
    assert "left out 1 rule for words that are not in the text" in trained.err
    text = "the red house ||| la casa roja\nthe black dog ||| el perro negro"
    red, black = itg("align -i - --model model --format tree", text).out.splitlines()
    assert "< red/roja house/casa >" in red
    assert "< black/negro" not in black
    itg("grammar --model model -o learnt")
    learnt = {rule[1:3]: rule.weight for rule in read_rules("learnt") if rule.parent == "D"}
    assert set(learnt) == {("red", "roja"), ("white", "blanco")}
    assert sum(learnt.values()) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("config", "rule"),
    [
        ("sitg", "S -> house/casa"),
        ("litg", "X(white/blanco) -> white/blanco"),
        ("blitg", "X(house) -> house/*"),
    ],
)
def test_printed_rules_are_distributions(itg, tmp_path, config, rule):
    Aligner.train(PAIRS, config).save(tmp_path / "model")
    lines = itg(f"grammar --model {tmp_path}/model").out.splitlines()
    weights, totals = Counter(), Counter()
    for body, weight in (line.split("\t") for line in lines):
        weights[body] += float(weight)
        totals[body.split()[0]] += float(weight)
    assert list(totals.values()) == pytest.approx([1] * len(totals), abs=1e-3)
    assert weights[rule] > 1e-3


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
