"""`Aligner` as a user holds it."""

import json
import random

import numpy as np
import pytest
import safetensors.numpy
import torch
from corpora import PAIRS, SAMPLE, cipher

from itg_torch import Aligner, Alignment, InputError
from itg_torch.align.statistical import shards
from itg_torch.corpus.files import read_two_files
from itg_torch.formats.links import read_links
from itg_torch.metrics.alignment import score_links
from itg_torch.runtime import packing

CONFIGS = ["default", "ibm1", "hmm", "sitg"]


@pytest.fixture(scope="module")
def aligner():
    return Aligner.train(PAIRS)


@pytest.mark.parametrize("config", CONFIGS)
def test_learns_a_cipher_and_a_saved_model_repeats_it(config, tmp_path):
    text, gold = cipher(300, longest=9)
    model = Aligner.train(text, config)
    alignments = model.align(text)
    assert sum(a.links == links for a, links in zip(alignments, gold, strict=True)) >= 295
    assert all(set(a.tree.links) <= set(a.links) for a in alignments)
    model.save(tmp_path / "model")
    others = [("never seen", "jamás visto"), ("", "")]
    assert Aligner.load(tmp_path / "model").align(others + text[::-7])[2:] == alignments[::-7]


@pytest.mark.parametrize("config", ["default", "sitg", "blitg"])
def test_threads_do_not_change_the_model(config, tmp_path, monkeypatch):
    torch.set_num_threads(3)  # the chart's threads, inside the EM loop's
    monkeypatch.setattr(shards, "SHARD_WORD_PAIRS", 200)
    for threads in (1, 3):
        Aligner.train(PAIRS, config, threads=threads).save(tmp_path / str(threads))
    assert (tmp_path / "1").read_bytes() == (tmp_path / "3").read_bytes()


def test_positions_refer_to_the_given_tokens(aligner):
    (result,) = aligner.align([(["The", "\u3000", "RED", "house"], "LA\tcasa  roja\n")])
    assert {(0, 0), (2, 2), (3, 1)} <= set(result.links)
    assert (result.source[2], result.target) == ("RED", ["LA", "casa", "roja"])
    assert all(0 < p <= 1 for p in result.probabilities)


def test_unseen_words_are_placed_by_spelling_and_stem(aligner):
    (result,) = aligner.align([("teachers in Barcelona", "todos profesores en Barcelona")])
    assert result.tree.links == [(0, 1), (1, 2), (2, 3)]


def test_true_pairs_score_higher(aligner):
    true, false = aligner.align([PAIRS[0], (PAIRS[0][0], PAIRS[1][1])])
    assert true.score > 0 > false.score


@pytest.mark.parametrize("config", CONFIGS)
@pytest.mark.parametrize(
    "pairs", [[], [("", "")], [("a", "")], [("a", "b")], [("a a", "."), ("", "b")]]
)
def test_next_to_no_text(pairs, config, tmp_path):
    Aligner.train(pairs, config).save(tmp_path / "model")
    results = Aligner.load(tmp_path / "model").align([*pairs, ("c", "d e")])
    assert len(results) == len(pairs) + 1
    assert np.isfinite(results[-1].score)


@pytest.mark.parametrize("config", ["default", "sitg"])
def test_a_thousand_words_align_and_more_are_named(config, caplog):
    parts, gold = cipher(2500, longest=8, words=600)
    model = Aligner.train(parts, config)
    source, target, wanted = [], [], set()
    for (words, translations), links in zip(parts, gold, strict=True):
        if len(source) + len(words) <= 1000:
            wanted |= {(len(source) + i, len(source) + j) for i, j in links}
            source, target = source + words, target + translations
    longest, too_long = model.align([(source, target), ([*source, "1s"], target)])
    assert len(wanted & set(longest.links)) > 950
    assert (too_long.links, too_long.score) == ([], None)
    assert "line 2 has 1,001 and 1,000 words" in caplog.text


@pytest.mark.parametrize(
    "pairs", [["ab"], [("a", "b", "c")], [([1], [2])], [(None, "a")], ("a b", "c d")]
)
def test_malformed_pairs_are_named(pairs, aligner):
    with pytest.raises(InputError, match="pair 1 is"):
        aligner.align(pairs)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"hmm": {"iteration": 1}}, "'hmm.iteration': there is no such setting"),
        ({"ibm1": {"null": 2}}, "'ibm1.null'"),
        ({"itg": {"floor": float("nan")}}, "'itg.floor'"),
        ({"hmm": 3}, "'hmm'"),
        ("hm", "one of: .*hmm"),
    ],
)
def test_bad_settings_are_named(config, message):
    with pytest.raises(InputError, match=message):
        Aligner.train(PAIRS, config)


def test_damaged_models_are_refused(aligner, tmp_path):
    path = tmp_path / "model"
    aligner.save(path)
    whole, rng = path.read_bytes(), random.Random(0)
    flipped = [
        whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :]
        for at in rng.sample(range(len(whole)), 60)
    ]
    for damaged in [b"", b"text\n", whole[:100], whole[:-1], *flipped]:
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="model"):
            Aligner.load(path)


@pytest.mark.parametrize(
    "name", ["source.units", "model.jump", "lexicon.target", "target.frequency"]
)
@pytest.mark.parametrize(
    "spoil", [lambda x: x[:-1], lambda x: -x - 1, lambda x: x.astype(np.float16)]
)
def test_nothing_unchecked_reaches_a_kernel(aligner, tmp_path, name, spoil):
    aligner.save(tmp_path / "model")
    with packing.reading(tmp_path / "model", "aligner") as contents:
        packing.save(tmp_path / "model", "aligner", contents | {name: spoil(contents[name])})
    with pytest.raises(InputError, match="damaged"):
        Aligner.load(tmp_path / "model")


def test_a_newer_model_asks_for_an_upgrade(tmp_path):
    description = np.frombuffer(json.dumps({"version": 99}).encode(), np.uint8)
    safetensors.numpy.save_file({"itg-torch": description}, tmp_path / "model")
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        Aligner.load(tmp_path / "model")


def test_accuracy_on_real_text(data):
    folder = data / "align" / "xlwa-enit"
    test, *rest = (
        list(read_two_files(folder / f"{p}.src", folder / f"{p}.tgt"))
        for p in ("test", "dev", "train")
    )
    alignments = Aligner.train(test + rest[0] + rest[1]).align(test)
    assert score_links((a.links for a in alignments), read_links(folder / "test.gold")).aer < 0.22


def test_a_sample_that_draws_no_pair_is_the_whole_text():
    pairs = [PAIRS[0], ("", ""), PAIRS[2]]
    sampled = Aligner.train(pairs, {"ibm1": {"sample": 1}})
    assert sampled.dictionary() == Aligner.train(pairs).dictionary() != []


def test_accuracy_on_the_sample():
    folder = SAMPLE.parent
    test = list(read_two_files(folder / "gold.en", folder / "gold.es"))
    alignments = Aligner.train(PAIRS + test).align(test)
    assert score_links((a.links for a in alignments), read_links(folder / "gold.links")).aer < 0.05


@pytest.mark.parametrize("link", [(1, 3), (3, 1), (-1, 1)])
def test_a_link_outside_the_pair_makes_no_tree(link):
    with pytest.raises(ValueError, match="outside"):
        str(Alignment(["a", "b", "c"], ["x", "y", "z"], [(0, 0), link]).tree)
