"""Files of links, and scoring against them."""

import pytest

from itg_torch import InputError
from itg_torch.corpus import tokens
from itg_torch.corpus.files import read_two_files, sentence_numbers
from itg_torch.formats.links import Links, read_links
from itg_torch.metrics.alignment import score_links

GOLD = [
    Links(frozenset({(0, 0)}), frozenset({(0, 0), (1, 2)})),
    Links(frozenset(), frozenset()),
    Links(frozenset({(1, 0)}), frozenset({(1, 0)})),
]


@pytest.mark.parametrize(
    ("text", "base"),
    [
        ("0-0 1?2\n\n1-0\n", None),
        ("0-0\t1p2 \n\n1-0", None),
        ("0-0-S 1-2-P 0-0-P\n\n1-0\n", None),
        ("1-1 2p3\n\n2-1\n", 1),
        ("a b\tc d e\t0-0 1?2\na\tb\t\na b\tc\t1-0\n", None),
        ("a b ||| c d e ||| 0-0 1?2\n\na b ||| c ||| 1-0\n", None),
        ("0001 1 1 S 1.0\n0001 2 3 P .5\n\n0003 2 1\n0003 0 1\n", None),
        ("7 1 1\n7 2 3 P\n8 0 1\n12 2 1 0.9\n", None),
    ],
)
def test_gold_formats(file, text, base):
    assert read_links(file(text), base=base, numbers=[1, 2, 3]) == GOLD


def test_giza_links(file):
    text = "# Sentence pair (1)\nx y z\nNULL ({ 2 }) ( ({ }) b ({ 1 3 }) \n"
    assert read_links(file(text))[0].sure == {(1, 0), (1, 2)}


@pytest.mark.parametrize(
    ("text", "base", "message"),
    [
        ("1-1\n", None, "--gold-base"),
        ("1-1\n0-1\n", 1, "line 2: a position is 0"),
        ("0-0\n0-x\n", None, "line 2: '0-x' is not a link"),
        ("1 1 1\n1-1\n", None, "line 2"),
        ("9 1 1\n", None, "--source"),
        ("a\tb\n", None, "third column"),
        ("# Sentence pair\nx\n", None, "line 1"),
        ('{"links": [[0]]}\n', None, "line 1"),
    ],
)
def test_bad_links_are_named(file, text, base, message):
    with pytest.raises(InputError, match=message):
        read_links(file(text), base=base, numbers=[1, 2])


def test_rates_of_a_worked_example():
    score = score_links([[(0, 0), (1, 2), (2, 2)], [(0, 0)], []], GOLD)
    assert (score.precision, score.recall, score.f1, score.aer) == (2 / 4, 1 / 2, 1 / 2, 1 - 3 / 6)


def test_real_gold_files_agree(data):
    gold, hansards = data / "formats" / "gold", data / "align" / "hansards-enfr-10k"
    numbers = sentence_numbers(gold / "trial.e")
    assert read_links(gold / "trial.wa", numbers=numbers) == read_links(hansards / "dev.gold")
    assert read_links(gold / "awesome-align.enfr.gold", base=None) == read_links(
        hansards / "test.gold"
    )
    turned = [{(j, i) for i, j in pair.sure} for pair in read_links(gold / "berkeley.test.align")]
    assert turned == [pair.sure for pair in read_links(hansards / "test.gold")]
    assert read_links(gold / "xlwa-enit.dev.tsv") == read_links(data / "align/xlwa-enit/dev.gold")
    wrapped = read_two_files(gold / "trial.e", gold / "trial.f", "latin-1")
    plain = read_two_files(hansards / "dev.src", hansards / "dev.tgt")
    assert [tokens.split(f) for _, f in wrapped] == [tokens.split(f) for _, f in plain]
    assert (3, 4) in read_links(data / "formats/giza/fwd.A3.final")[0].sure


def test_numbered_latin_1_text_finds_its_gold(file):
    """The Hansards as they are distributed."""
    text = file("<s snum=0007> été chaud </s>\n<s snum=0003> à </s>\n".encode("latin-1"), "text")
    gold = file("0003 1 1 S\n0007 2 1 P\n0007 1 2 S\n", "gold")
    pairs = read_two_files(text, text, "latin-1")
    assert [tokens.split(source) for source, _ in pairs] == [["été", "chaud"], ["à"]]
    assert read_links(gold, numbers=sentence_numbers(text, "latin-1")) == [
        ({(0, 1)}, {(0, 1), (1, 0)}),
        ({(0, 0)}, {(0, 0)}),
    ]
