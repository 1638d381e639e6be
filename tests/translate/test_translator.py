"""Translation systems, as users build and run them."""

import itertools
import json

import pytest
from corpora import PAIRS, SAMPLE

from itg_torch import Aligner, InputError, Translator
from itg_torch.runtime.run import Run
from itg_torch.translate import building
from itg_torch.translate.decode.phrase import risk


def test_an_interrupted_build_resumes_to_the_same_system(itg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = SAMPLE.parent
    command = f"build -i {SAMPLE} --dev {folder}/gold.en {folder}/gold.es --save"
    assert itg(f"{command} whole --threads 1").status == 0
    calls, optimise = itertools.count(), risk.optimise
    with monkeypatch.context() as patch:
        patch.setattr(
            risk, "optimise", lambda *x: optimise(*x) if next(calls) < 2 else itg.no_such_thing
        )
        with pytest.raises(AttributeError):
            itg(f"{command} resumed")
    monkeypatch.delattr(building, "phrase_model")  # so it cannot be run again
    assert itg(f"{command} resumed --threads 2").status == 0
    assert (tmp_path / "resumed").read_bytes() == (tmp_path / "whole").read_bytes()
    assert not (tmp_path / "resumed.steps").exists()
    text = f"the white dog eats ||| .\n\n{'the cat sleeps . ' * 40}\n"
    lines = itg("translate --system whole", text).out.splitlines()
    assert (lines[:2], lines[2].count("duerme")) == (["el perro blanco come ||| .", ""], 40)
    assert (
        itg("translate --system whole --format links", "red house").out == "casa roja ||| 0-1 1-0\n"
    )
    listed = [
        line.split(" ||| ")
        for line in itg("translate --system whole --nbest 3", "the red house").out.splitlines()
    ]
    assert len({row[1] for row in listed}) == 3
    assert sorted(listed, key=lambda row: -float(row[3])) == listed


@pytest.mark.parametrize(
    ("table", "weights", "message"),
    [
        ("a ||| b ||| 1 1 1\nc ||| d ||| 1", "LM0= 1", "table, line 2"),
        ("a ||| b ||| 1 1 1 1 ||| 0-1", "LM0= 1", "table, line 1"),
        ("a ||| b ||| 1 1 1 nan", "LM0= 1", "table, line 1"),
        ("", "LM0= 1", "no entries"),
        ("a ||| b ||| 1 1 1 1", "[weight]\nLexicalReordering0= 1", "weights, line 2"),
    ],
)
def test_bad_moses_files_are_named(from_text, table, weights, message):
    with pytest.raises(InputError, match=message):
        from_text([table], "b", weights)


def test_a_large_corpus_is_aligned_without_short_cuts():
    steps = set()
    building.align([(["a"], ["x"])] * 50_000, Run(progress=lambda name, *_: steps.add(name)))
    assert "Model 1, iteration 3 of 3" in steps


def test_build_and_translate(itg, tmp_path):
    (tmp_path / "en").write_text("the black dog drinks cold milk .\n")
    (tmp_path / "es").write_text("el perro negro bebe leche fría .\n")
    build = f"build -i {SAMPLE} --dev {tmp_path}/en {tmp_path}/es --config configs/word-itg.toml"
    assert itg(f"{build} --save {tmp_path}/system").status == 0
    command, text = f"translate --system {tmp_path}/system", "the white dog eats Zorblax .\n\n"
    for options in (
        "",
        " --search cyk --no-hooks --beam 0.001",
        " --search tensor",
        " --heuristic paper",
    ):
        assert itg(command + options, text) == (0, "el perro blanco come Zorblax .\n\n", "")
    assert itg(f"{command} --format tree", text).out.startswith(
        "[ the/el < white/blanco dog/perro >"
    )
    assert json.loads(itg(f"{command} --format jsonl", "dog").out)["exact"]
    assert "'search.method'" in itg(f"{command} --search greedy").err
    assert "is of kind 'translator'" in itg(f"align -i {SAMPLE} --model {tmp_path}/system").err


def test_long_sentences_and_a_small_budget_lose_nothing(caplog):
    translator = Translator.build(PAIRS, config={"system": "word-itg", "table": {"order": 3}})
    words = [f"w{number}" for number in range(90)]
    (long,) = translator.translate([words])
    assert (sorted(long.target), long.exact) == (sorted(words), False)
    sentence = " ".join(source for source, _ in PAIRS[:3])
    (hard,) = translator.translate([sentence], {"method": "cyk", "max_items": 10_000})
    assert (hard.exact, "leche" in hard.target, "line 1 outgrew" in caplog.text) == (
        False,
        True,
        True,
    )
    sentences = ["the white dog eats", "dog", "the red house"]
    exact, tensor = (translator.translate(sentences, {"method": x}) for x in ("astar", "tensor"))
    assert [x.score for x in tensor] == pytest.approx([x.score for x in exact])
    with pytest.raises(InputError, match="beam"):
        translator.translate(["dog"], {"method": "tensor", "beam": 0.1})


def test_phrases_come_from_links_trees_or_both(itg, tmp_path):
    def counts(phrases):
        assert itg(f"build -i {SAMPLE} --phrases {phrases} --save {tmp_path}/system").status == 0
        translator = Translator.load(tmp_path / "system")
        assert str(translator.translate(["the red house"])[0]) == "la casa roja"
        table = translator._system.model.table
        sides = (
            [tuple(table.words[w] for w in row if w != table.pad) for row in side.tolist()]
            for side in (table.source, table.target)
        )
        return set(zip(*sides, strict=True))

    links, trees, both = map(counts, ("links", "trees", "both"))
    nodes = {
        (tuple(x.source[slice(*node.source)]), tuple(x.target[slice(*node.target)]))
        for x in Aligner.train(PAIRS).align(PAIRS)
        for node in x.tree.nodes
    }
    assert trees <= nodes
    assert links - nodes
    assert both == links | trees
    assert "'model.phrases'" in itg(f"build -i {SAMPLE} --phrases x --save {tmp_path}/s").err
    with pytest.raises(InputError, match=r"set lattice\.phrases"):
        Translator.build(PAIRS, config={"model": {"phrases": "trees"}, "lattice": {"level": "pos"}})
