"""Warnings of what is wrong with a corpus, and ranking what is noisy."""

import random

import pytest
from corpora import PAIRS

from itg_torch import Aligner
from itg_torch.corpus.files import read_two_files


def word_for_word(count):
    """Make pairs that are all of one length, so that only their words can tell a slip."""
    chance = random.Random(0)
    rows = [chance.sample(range(150), 8) for _ in range(count)]
    return [
        [" ".join(f"{k}{side}" if side == "s" else f"t{k + 700}" for k in row) for row in rows]
        for side in "st"
    ]


@pytest.mark.parametrize(("lost", "wanted"), [(1, "1 line earlier"), (-3, "3 lines later")])
def test_a_slip_is_found_where_it_starts(caplog, lost, wanted):
    source, target = word_for_word(600)
    source[10] = ""  # which has a line too
    aligner = Aligner.train(zip(source, target, strict=True))
    assert not caplog.text
    target[400 : 400 + max(lost, 0)] = ["t1"] * -lost
    for work in Aligner.train, aligner.align:
        caplog.clear()
        work(zip(source, target, strict=False))
        (message,) = caplog.messages
        assert wanted in message
        assert abs(int(message.split()[3].rstrip(",")) - 401) <= 3


@pytest.mark.parametrize("name", ["xlwa-enhu", "tsinghua-zhen", "hansards-enfr-10k"])
def test_a_sound_corpus_gives_no_warning_even_if_sorted(caplog, data, name):
    pairs = list(read_two_files(*(data / "align" / name / f"train.{x}" for x in ("src", "tgt"))))
    for order in None, lambda pair: [len(side.split()) for side in pair]:
        Aligner.train(sorted(pairs[:1000], key=order) if order else pairs[:1000], "hmm")
    assert not caplog.text


def test_too_little_text(caplog):
    aligner = Aligner.train(PAIRS)
    aligner.align(PAIRS[:5])
    Aligner.train(PAIRS[:5], model=aligner)
    assert not caplog.text
    Aligner.train(PAIRS[:5])
    assert "5 pairs are too little text" in caplog.text


@pytest.mark.parametrize(("start", "warns"), [("{}\t", True), ("doc_{}\t", True), ("{} ", False)])
def test_ids_before_a_tab(itg, file, model, start, warns):
    source = file("".join(f"{start.format(k)}{a}\n" for k, (a, _) in enumerate(PAIRS)), "source")
    target = file("".join(f"{b}\n" for _, b in PAIRS), "target")
    messages = itg(f"align -q {source} {target} --model {model}").err
    assert messages.count("source: its lines start with an id") == warns


def test_copies_figures_and_symbols_rank_last(itg):
    noise = [
        ("Subscribe to our newsletter.", "subscribe to our Newsletter ."),
        (PAIRS[0][0], PAIRS[0][0]),
        ("12 34 56 78", "12 34 56 78 ."),
        ("* * *", "* * *"),
    ]
    rows = itg("rank -i -", "".join(f"{a} ||| {b}\n" for a, b in [*noise, *PAIRS])).out.splitlines()
    assert {int(row.split("\t")[0]) for row in rows[-4:]} == {1, 2, 3, 4}
