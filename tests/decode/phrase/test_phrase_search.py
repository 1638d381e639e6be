"""Phrase extraction and decoding: against definitions, enumeration and Moses's own output."""

import itertools
import math
import random
from collections import Counter

import numpy as np
import pytest
from corpora import PAIRS, SAMPLE, UNPRUNED, cipher, random_system
from enumeration import separable

from itg_torch import InputError, Translator
from itg_torch.decode.phrase import risk
from itg_torch.formats import moses
from itg_torch.formats.corpus import number_sentences
from itg_torch.formats.lattices import Lattice
from itg_torch.formats.text import read_lines
from itg_torch.lm.classes import induce
from itg_torch.metrics.translation import bleu, bleu_statistics
from itg_torch.phrases import extraction
from itg_torch.phrases.corpus import link_text
from itg_torch.pipeline import building


def table_of(pairs, longest=7):
    parts = extraction.extract(link_text((*pair, None) for pair in pairs), longest)
    return [line for part in parts for line in moses.table_lines(part)]


def test_extraction_matches_its_definition_in_any_memory(monkeypatch):
    rng, pairs, wanted = random.Random(0), [], Counter()
    for _ in range(40):
        source, target = (
            rng.choices(["a", "b", "é", "|||"], k=rng.randint(0, 6)) for _ in range(2)
        )
        links = [link for link in np.ndindex(len(source), len(target)) if rng.random() < 0.15]
        pairs.append((source, target, links))
        for (s, t), (u, v) in itertools.product(
            *(itertools.combinations(range(len(x) + 1), 2) for x in (source, target))
        ):
            inside = [(s <= i < t, u <= j < v) for i, j in links]
            if max(t - s, v - u) <= 3 and (True, True) in inside and all(a == b for a, b in inside):
                wanted[
                    moses.escape(" ".join(source[s:t])), moses.escape(" ".join(target[u:v]))
                ] += 1
    lines = table_of(pairs, 3)
    rows = [line.split(" ||| ") for line in lines]
    assert {(row[0], row[1]): int(row[4].split()[2]) for row in rows} == wanted
    assert lines == sorted(lines)
    monkeypatch.setattr(extraction, "PART_ROWS", 40)
    assert table_of(pairs, 3) == lines


def test_phrases_from_trees(itg, tmp_path):
    itg(f"train -i {SAMPLE} --save {tmp_path}/model")
    command = f"extract -i - --model {tmp_path}/model"
    once, twice = (
        itg(command + more, "the red house ||| la casa roja").out.splitlines()
        for more in ("", f" --model {tmp_path}/model")
    )
    assert [line.split(" ||| ")[:2] for line in once] == [
        ["house", "casa"],
        ["red house", "casa roja"],
        ["red", "roja"],
        ["the", "la"],
    ]
    assert [line.replace("1 1 1 ||| |||", "2 2 2 ||| |||") for line in once] == twice


@pytest.mark.parametrize(
    ("reordering", "counts"),
    [
        ("monotone", (1, 1)),
        ("ibm:1", (16, 32)),  # (k + 1)! (k + 1)^(n - k - 1)
        ("ibm:2", (54, 162)),
        ("limit:2", None),
        ("itg", (90, 394)),
        ("itg-coverage", (92, 422)),
        ("free", (120, 720)),
    ],
)
def test_each_constraint_admits_its_orders(from_text, reordering, counts):
    translator = from_text(["x ||| x ||| 1 1 1 1"], "x", "LM0= 1")
    results = translator.translate(
        ["a b c d e", "a b c d e f"], UNPRUNED | {"reordering": reordering, "best": 1000}
    )
    found = [
        [tuple("abcdef".index(w) for w in result.target) for result in (r, *r.alternatives)]
        for r in results
    ]
    if reordering == "limit:2":
        assert set(found[1]) == set(filter(within_two, itertools.permutations(range(6))))
    else:
        assert tuple(map(len, found)) == counts
    assert reordering != "itg" or all(map(separable, found[1]))


def within_two(order):
    for step, i in enumerate(order):
        gap, last = min(order[step:]), order[step - 1] + 1 if step else 0
        if abs(i - last) > 2 or (i != gap and i + 1 - gap > 2):
            return False
    return True


@pytest.mark.parametrize("reordering", ["monotone", "ibm:1", "ibm:2", "itg"])
@pytest.mark.parametrize("seed", range(4))
def test_an_unpruned_beam_agrees_with_the_exact_programs(from_text, seed, reordering):
    translator = random_system(
        from_text, seed, "Inversion0= 0.4" * (reordering == "itg"), 2 + seed % 2
    )
    beam, exact = (
        translator.translate(
            ["a b c d e f"], UNPRUNED | {"reordering": reordering, "method": method}
        )[0]
        for method in ("beam", "dp")
    )
    assert (beam.score, exact.exact) == (pytest.approx(exact.score), True)


def test_the_search_ranks_paths_as_their_features_do():
    config = {
        "model": {"templates": True, "classes": 12},
        "weights": {"Inversion0": [0.1]},
        "search": UNPRUNED | {"reordering": "free", "table_limit": 2},
    }
    system, words = Translator.build(PAIRS, config=config)._system, ["the", "red", "zzz", "cat"]
    paths = system.search(Lattice.of_sentence(words), 50)
    assert paths.choices.phrases.features[:, 7].any()  # some options are templates
    spans = paths.choices.spans
    steps = [(span, o) for span, options in enumerate(spans.options) for o in range(*options)]

    def sequences(left):
        fitting = [(step, set(range(*spans.nodes[step[0]]))) for step in steps]
        found = [
            [s, *rest]
            for s, covered in fitting
            if covered <= left
            for rest in sequences(left - covered)
        ]
        return found if left else [[]]

    every = np.array([row + [(-1, -1)] * (4 - len(row)) for row in sequences(set(range(4)))])
    scores = system.model.features(paths.choices, every[..., 0], every[..., 1]) @ system.weights
    assert paths.features @ system.weights == pytest.approx(np.sort(scores)[::-1][:50])


def test_word_classes_follow_the_grammar():
    rng = random.Random(0)
    text = number_sentences([f"{kind}{rng.randrange(5)}" for kind in "abc"] for _ in range(200))
    classes = induce(text.tokens, text.offsets, len(text.words), 3)
    assert (
        len({(word[0], kind) for word, kind in zip(text.words, classes, strict=True)})
        == len(set(classes))
        == 3
    )


def test_bleu_statistics_are_sacrebleus():
    outputs, reference = ["a b a b c", "", "c", "b c d a b c d"], "a b c d a"
    wanted = bleu([[reference] * 4]).statistics(outputs)
    assert bleu_statistics([line.split() for line in outputs], reference.split()).tolist() == wanted


def test_tuning_repairs_bad_weights():
    text, _ = cipher(400, longest=7, words=25)
    pairs = [(source, [f"{word}x" for word in reversed(source)]) for source, _ in text]
    config = {"weights": {"Distortion0": [0.3], "Orientation0": [0.0] * 8}, "model": {"classes": 4}}
    before, after = (
        bleu([[" ".join(t) for _, t in pairs[350:]]]).score(
            list(
                map(
                    str,
                    Translator.build(pairs[:300], dev, config).translate(
                        [s for s, _ in pairs[350:]]
                    ),
                )
            )
        )
        for dev in ((), pairs[300:350])
    )
    assert before < 50 < 90 < after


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


def test_the_table_equals_moses(itg, data):
    kit = data / "moses" / "extract"
    ours = itg(f"extract {kit}/train.ja {kit}/train.en --links {kit}/train.align").out.splitlines()
    for line, theirs in zip(ours, read_lines(kit / "phrase-table.gz"), strict=True):
        (a, b) = line.split(" ||| "), theirs.strip().split(" ||| ")
        assert a[:2] + a[3:] == b[:2] + b[3:]
        assert all(
            math.isclose(float(x), float(y), rel_tol=2e-5)
            for x, y in zip(a[2].split(), b[2].split(), strict=True)
        )


def test_totals_match_moses(data):
    kit = data / "moses"
    translator = Translator.from_moses(
        kit / "phrase-table.gz", kit / "lm.arpa.gz", kit / "weights.txt"
    )
    ours, theirs = {}, {}
    for name, reordering in (("monotone", "monotone"), ("limit6", "limit:6")):
        results = translator.translate(
            read_lines(kit / "input.txt"), {"reordering": reordering, "pops": 5000, "stack": 1000}
        )
        ours[name] = [result.score for result in results]
        theirs[name] = [
            float(line.split("|||")[3]) for line in read_lines(kit / f"moses.{name}.nbest")
        ]
    assert ours["monotone"] == pytest.approx(theirs["monotone"], abs=1e-3)
    assert sum(ours["limit6"]) >= sum(theirs["limit6"]) - 0.01
    assert len(moses.read_table(data / "formats/phrase-table/esen.nc.phrase-table").source) > 1000
