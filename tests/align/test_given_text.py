"""Text as callers have it: rows, frames, raw strings and subwords, and their mistakes."""

import json
import logging
import re
from itertools import chain, product

import pandas as pd
import pytest
from corpora import PAIRS, SAMPLE

from itg_torch import Aligner, InputError
from itg_torch.corpus import backlog
from itg_torch.corpus.files import read_two_files
from itg_torch.formats.text import split

SOME = PAIRS[:3]
ROWS = [{"es": target, "en": source} for source, target in SOME]


@pytest.fixture(scope="module")
def aligner():
    return Aligner.train(PAIRS)


@pytest.mark.parametrize(
    ("given", "columns"),
    [
        (ROWS, ("en", "es")),
        ([{"id": 1, "translation": row} for row in ROWS], ("English", "Spanish")),
        ([{"target": b, "source": a.split()} for a, b in SOME], None),
        ([(0, b, a) for a, b in SOME], (3, 2)),
        (dict.fromkeys(SOME), None),
        (pd.DataFrame(ROWS), ("en", "es")),
        (pd.DataFrame(SOME), None),
        (pd.DataFrame(SOME), (0, 1)),
        (pd.DataFrame({"translation": ROWS}), ("en", "es")),
        (list(pd.DataFrame(ROWS).itertuples()), ("en", "es")),
        (pd.DataFrame(ROWS).to_dict("list"), ("en", "es")),
    ],
    ids=range(11),
)
def test_rows_and_frames(aligner, given, columns):
    assert aligner.align(given, columns=columns) == aligner.align(SOME)


def test_files_and_empty_cells(aligner, file):
    assert Aligner.train(SAMPLE).align(SAMPLE) == aligner.align(PAIRS)
    path = file("es;en\nfría;cold\n".encode("cp1252"))
    assert aligner.align(path, columns=("en", "es"), encoding="cp1252")[0].target == ["fría"]
    frame = pd.DataFrame({"source": ["a", None, "<range>"], "target": [float("nan"), "x", "x"]})
    assert [result.score for result in aligner.align(frame)] == [None] * 3


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (ROWS, {}, "row 1: .*1 'es', 2 'en'.*columns="),
        ([*ROWS, {"en": "a"}], {"columns": ("en", "es")}, "row 4: this lacks 'es'"),
        (pd.DataFrame(ROWS).assign(id=1), {}, "3 'id'"),
        ([("a", ROWS[0])], {}, "pair 1"),
        ([{"a b", "x y"}], {}, "pair 1"),
        (["ab"], {"columns": (1, 2)}, "row 1"),
        (ROWS, {"columns": "en"}, "Give two"),
        (dict(SOME), {}, "list of pairs"),
        (SOME, {"encoding": "latin-1"}, "for a file"),
        (SOME, {"subwords": "morfessor"}, "sentencepiece"),
    ],
    ids=range(10),
)
def test_keys_are_never_aligned(aligner, given, options, message):
    with pytest.raises(InputError, match=message):
        aligner.align(given, **options)


def test_offsets_lead_to_the_raw_text(itg, model, monkeypatch):
    pair = " The  red\rdoor, the door.", "¡La puerta\xa0roja, 门 la puerta!"
    (result,) = Aligner.train(PAIRS, tokenize=True).align([pair])
    assert result.source_offsets == [
        (1, 4),
        (6, 9),
        (10, 14),
        (14, 15),
        (16, 19),
        (20, 24),
        (24, 25),
    ]
    assert [pair[1][start:end] for start, end in result.target_offsets] == result.target
    monkeypatch.setattr(backlog, "_TOGETHER", 7)
    text = "".join(f"{source} ||| {target}\n" for source, target in [*PAIRS, pair])
    for how in ("", f" --model {model}"):
        lines = itg(f"align -i - --tokenize --format jsonl{how}", text).out.splitlines()
        for row, given in zip(map(json.loads, lines), [*PAIRS, pair], strict=True):
            for side, raw in zip(("source", "target"), given, strict=True):
                assert [raw[start:end] for start, end in row[f"{side}_offsets"]] == row[side]
    assert "offsets" not in itg("align -i - --format jsonl", text).out


@pytest.mark.parametrize(
    ("kind", "pair", "wanted"),
    [
        ("bpe", "the bl@@ ack cat ||| el ga@@ to negro", "0-0 1-3 2-3 3-1 3-2"),
        ("wordpiece", "the bl ##ack cat ||| el ga ##to negro", "0-0 1-3 2-3 3-1 3-2"),
        ("sentencepiece", "▁the ▁ cat ||| el ▁gato", "0-0 1-1 2-1"),
        ("sentencepiece", "▁cold ▁milk ||| ▁leche ▁fr <0xC3> <0xAD> a", "0-1 0-2 0-3 0-4 1-0"),
        ("sentencepiece --tokenize", "▁the ▁c at . ||| ▁el ▁gat o.", "0-0 1-1 1-2 2-1 2-2 3-2"),
        ("sentencepiece", "▁ ||| ▁el", ""),
    ],
)
def test_pieces_get_the_links_of_their_words(itg, model, kind, pair, wanted):
    assert itg(f"align -i - --model {model} --subwords {kind}", pair).out == f"{wanted}\n"


MARKED = {  # a word's pieces
    "sentencepiece": lambda parts: [f"▁{parts[0]}", *parts[1:]],
    "bpe": lambda parts: [f"{part}@@" for part in parts[:-1]] + parts[-1:],
    "wordpiece": lambda parts: parts[:1] + [f"##{part}" for part in parts[1:]],
}


@pytest.mark.parametrize("kind", MARKED)
def test_pieces_of_many_pairs_are_restated_together(aligner, monkeypatch, kind):
    monkeypatch.setattr("itg_torch.align.aligner._RESTATED", 7)
    text = [*PAIRS[:9], *[("", "x")] * 15, ("the\u3000 \u3000 cat", "el gato"), *PAIRS[9:30]]
    cut = [
        [[MARKED[kind](re.findall("..?", word)) for word in split(side)] for side in pair]
        for pair in text
    ]
    found = aligner.align([[list(chain(*side)) for side in pair] for pair in cut], subwords=kind)
    for of_pieces, of_words, pair in zip(found, aligner.align(text), cut, strict=True):
        rows, columns = ([k for k, word in enumerate(side) for _ in word] for side in pair)
        every = product(enumerate(rows), enumerate(columns))
        assert of_pieces.links == [(a, b) for (a, i), (b, j) in every if (i, j) in of_words.links]
        assert (of_pieces.posteriors == of_words.posteriors[rows][:, columns]).all()


def test_a_model_learns_words_from_their_pieces(aligner):
    pieces = [
        [[p for w in side.split() for p in (w[0], f"##{w[1:]}") if p != "##"] for side in pair]
        for pair in PAIRS
    ]
    learnt = Aligner.train(pieces, subwords="wordpiece")
    assert learnt.dictionary() == aligner.dictionary()
    ((whole,), (cut,)) = aligner.align(PAIRS[:1]), learnt.align(pieces[:1], subwords="wordpiece")
    words = [pd.Series([piece[0] != "#" for piece in side]).cumsum() - 1 for side in pieces[0]]
    assert (cut.posteriors == whole.posteriors[words[0]][:, words[1]]).all()
    assert cut.probabilities == [cut.posteriors[link] for link in cut.links]
    assert cut.tree.links == cut.links


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([pair[::-1] for pair in PAIRS], "swapped"),
        ([("la casa roja", "the red house")], "swapped"),
        ([("we eat rice at home", "យើងញ៉ាំបាយនៅផ្ទះ")], "target text has no spaces.*--tokenize"),
        ([("我很好", "I am fine"), ("ผมกินข้าว ที่บ้าน", "I eat rice at home")], "source text has no"),
        ([("▁the ▁bl ack ▁cat ▁is", "▁el ▁ga to ▁negro ▁es")], "--subwords sentencepiece"),
        ([("我 很 好", "I am fine"), ("ผม กิน ข้าว", "I eat rice")], None),
        ([("Paris 1900", "Paris 1900"), ("xx yy", "zz ww")], None),
        (PAIRS, None),
    ],
    ids=range(8),
)
def test_mistakes_are_pointed_out(aligner, caplog, pairs, message):
    with caplog.at_level(logging.WARNING, "itg_torch"):
        aligner.align(pairs)
    assert len(caplog.messages) == (message is not None)
    assert all(re.search(message, said) for said in caplog.messages)


@pytest.mark.parametrize("name", ["xlwa-enes", "xlwa-enit", "xlwa-enhu", "tsinghua-zhen"])
def test_real_text_raises_an_alarm_only_if_swapped(data, caplog, name):
    train, test = (
        list(read_two_files(*(data / "align" / name / f"{part}.{side}" for side in ("src", "tgt"))))
        for part in ("train", "test")
    )
    aligner = Aligner.train(train[:1000])
    aligner.align(test)
    assert not caplog.messages
    aligner.align(pair[::-1] for pair in test)
    assert ["swapped" in message for message in caplog.messages] == [True]
