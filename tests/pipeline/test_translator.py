"""Translation systems, as users build and run them."""

import itertools
import json

import pytest
from corpora import PAIRS, SAMPLE

from itg_torch import InputError, Translator
from itg_torch.decode.phrase import risk
from itg_torch.pipeline import building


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
        ("a ||| b ||| 1 1 1", "LM0= 1", "table, line 1"),
        ("a ||| b ||| 1 1 1 1 ||| 0-1", "LM0= 1", "table, line 1"),
        ("a ||| b ||| 1 1 1 nan", "LM0= 1", "table, line 1"),
        ("", "LM0= 1", "no entries"),
        ("a ||| b ||| 1 1 1 1", "[weight]\nLexicalReordering0= 1", "weights, line 2"),
    ],
)
def test_bad_moses_files_are_named(from_text, table, weights, message):
    with pytest.raises(InputError, match=message):
        from_text([table], "b", weights)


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
    with pytest.raises(InputError, match="bigram"):
        translator.translate(["dog"], {"method": "tensor"})
