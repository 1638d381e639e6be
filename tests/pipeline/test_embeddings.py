"""Embeddings, the dictionary, ranking, symmetrising, coverage and pictures."""

from itertools import permutations
from xml.etree import ElementTree

import enumeration as truth
import pytest
import torch
from corpora import PAIRS, SAMPLE

from itg_torch import Aligner, InputError, align_embeddings
from itg_torch.formats.lexicons import read_translations
from itg_torch.metrics.coverage import Verdict, judge
from itg_torch.metrics.symmetrize import symmetrize
from itg_torch.pipeline.alignment import from_links


def test_embeddings_with_subwords_special_tokens_and_padding():
    meaning = torch.randn(7, 32)
    source = meaning[torch.tensor([[6, 0, 1, 1, 2, 3, 6], [6, 4, 5, 6, 0, 0, 0]])]
    target = meaning[torch.tensor([[6, 0, 2, 2, 1, 3], [6, 5, 4, 6, 4, 4]])] + 0.3 * torch.randn(
        2, 6, 32
    )
    ids = {
        "source_word_ids": [[None, 0, 1, 1, 2, 3, None], [None, 0, 2, None]],
        "target_word_ids": torch.tensor([[-1, 0, 1, 1, 2, 3], [-1, 0, 1, -1, -1, -1]]),
    }
    first, second = align_embeddings(source.requires_grad_(), target.bfloat16(), **ids)
    assert (str(first.tree), second.links) == ("[ 0/0 < 1/2 2/1 > 3/3 ]", [(0, 1), (2, 0)])
    assert min(first.probabilities) > 0.9
    rescaled = align_embeddings(similarity=(1000 * source @ target.mT - 7).detach().numpy(), **ids)
    assert [result.links for result in rescaled] == [first.links, second.links]


def test_embeddings_give_only_orders_that_an_itg_has():
    similarity = truth.matrix([(0, 1), (1, 3), (2, 0), (3, 2)], 4, 4)
    (result,) = align_embeddings(similarity=[similarity], words=[(list("abcd"), list("wxyz"))])
    assert (len(result.links), result.source) == (3, list("abcd"))
    assert align_embeddings([torch.zeros(2, 3)], [torch.ones(2, 3)])[0].links == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either"),
        ({"similarity": torch.ones(2, 2)}, "batch first"),
        ({"similarity": torch.full((1, 2, 2), torch.nan)}, "NaN"),
        ({"source": torch.ones(1, 2, 3), "target": torch.ones(2, 2, 3)}, "batch sizes"),
        ({"source": torch.ones(1, 2, 3), "target": torch.ones(1, 2, 4)}, "one encoder"),
        ({"similarity": torch.ones(1, 2, 2), "source_word_ids": [[0, 1, 2]]}, "3 word ids"),
        ({"similarity": torch.ones(1, 1001, 2)}, "limit"),
    ],
)
def test_bad_embeddings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        align_embeddings(**options)


def test_the_dictionary_can_be_read_back(itg, tmp_path):
    aligner = Aligner.train(PAIRS + [("=sum", "@suma")] * 2)
    aligner.save(tmp_path / "model")
    (house,) = (entry for entry in aligner.dictionary() if entry.source == "house")
    occurrences = sum(source.split().count("house") for source, _ in PAIRS)
    assert house == ("house", "casa", *(pytest.approx(x, rel=0.05) for x in (1, 1, occurrences)))
    itg(f"dictionary --model {tmp_path}/model -o {tmp_path}/table")
    assert "\n\\=sum\t\\@suma\t" in (tmp_path / "table").read_text()
    assert [e[:2] for e in read_translations(tmp_path / "table")] == [
        e[:2] for e in aligner.dictionary()
    ]


def test_rank_puts_false_and_empty_pairs_last(itg):
    text = f"\n{PAIRS[2][0]} ||| {PAIRS[4][1]}\n{SAMPLE.read_text()}"
    rows = [line.split("\t") for line in itg("rank -i -", text).out.splitlines()]
    assert [row[0] for row in rows[-2:]] == ["2", "1"]
    assert sorted(int(row[0]) for row in rows) == list(range(1, len(PAIRS) + 3))
    assert itg("align -i - --format score", text).out.splitlines()[1] == rows[-2][1]


@pytest.mark.parametrize(
    ("method", "added"),
    [
        ("intersect", []),
        ("grow-diag", [(1, 2), (2, 2)]),
        ("grow-diag-final-and", [(1, 2), (2, 2), (5, 5)]),
        ("grow-diag-final", [(1, 2), (2, 2), (3, 7), (5, 5), (5, 6)]),
        ("union", [(0, 3), (1, 2), (2, 2), (3, 7), (5, 5), (5, 6)]),
    ],
)
def test_symmetrize_a_worked_example(method, added):
    shared = [(0, 0), (3, 3)]  # (1, 2) has a neighbour only after (2, 2) is in
    forward, backward = [(1, 2), (5, 5), (0, 3)], [(2, 2), (5, 6), (3, 7)]
    assert symmetrize(shared + forward, shared + backward, method) == sorted(shared + added)


def test_symmetrize_and_coverage_commands(itg, tmp_path):
    (tmp_path / "back").write_text("0-0 2-1\n\n")
    assert (
        itg(f"symmetrize - {tmp_path}/back --swap --method intersect", "1-2 1-1\n0-0\n").out
        == "1-2\n\n"
    )
    report = itg("coverage -", "0-0\n0-0 0-1\n0-1 1-3 2-0 3-2\n0-0\n\n").out
    assert [line.split()[-1] for line in report.splitlines()] == [
        "50.0%",
        "25.0%",
        "0.0%",
        "25.0%",
        "75.0%",
    ]


def test_coverage_agrees_with_the_forbidden_patterns():
    for order in permutations(range(5)):
        assert (judge(list(enumerate(order))) == Verdict.WORDS) == truth.separable(order)
    assert judge([(0, 0), (0, 5), (3, 6)]) == Verdict.PHRASES
    assert judge([(0, 0), (0, 2), (1, 1)]) == Verdict.GAP


def test_words_are_drawn_as_written(tmp_path, caplog):
    source, target = ["$x$", "<b>", "中华", "a\x1bb"], ["日本語", "привет", r"\frac&"]
    result = from_links(source, target, [(0, 1), (1, 0), (2, 2), (3, 2)])
    result.plot(tmp_path / "a.svg", gold="0-1 1?1")
    texts = {node.text for node in ElementTree.parse(tmp_path / "a.svg").iter()}
    assert {*source[:3], r"a\x1bb", *target, "inverted", "gold", "possible"} <= texts
    assert not caplog.text  # every character has a font
    assert result._repr_svg_() == result._repr_svg_() is not None


def test_plot_command(itg, tmp_path):
    assert itg(f"plot -i {SAMPLE} --line 2 -o {tmp_path}/a.png").status == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert ".svg, .png or .pdf" in itg(f"plot -i {SAMPLE} -o {tmp_path}/a.gif").err
    assert "has 60 lines" in itg(f"plot -i {SAMPLE} --line 61 -o {tmp_path}/a.svg").err
    assert "takes 1 to 200" in itg(f"plot -i - -o {tmp_path}/a.svg", "a |||\n").err
