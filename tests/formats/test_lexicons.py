"""Tables of word translations."""

import pytest
from corpora import PAIRS

from itg_torch import Aligner, InputError
from itg_torch.formats.lexicons import read_translations


@pytest.mark.parametrize(
    "text",
    [
        "a\tx\t1\nb\t,\t0.5\n",
        "a x\n\nb , 0.5",
        'a,x\nb,",",0.5\n',
        "a; x\nb;,;0.5\n",
        "a ||| x\nb ||| , ||| 0.5\n",
        "English;Spanish;Probability\r\na;x;1\r\n;;\r\nb;,;0,5\r\n",
        'Our words,,\n\nword,translation,p\na,x,100%\nb,",","50,0 %"\n',
        "id\tscore\ttarget\tsource\n1\t1\tx\ta\n2\t0.5\t,\tb\n",
        "left right prob\na x 1\nb , 0.5\n",
        ";a;x\n;b;,;0,5\n",
        "<eps>\tx\t-1\na\tx\t0\nb\t,\t-0.69314718\n",
    ],
)
def test_tables_of_translations(tmp_path, text):
    (tmp_path / "table").write_text(text)
    assert read_translations(tmp_path / "table") == [("a", "x", 1), ("b", ",", pytest.approx(0.5))]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b\nc\n", "line 2"),
        ("a b c\n", "line 1"),
        ("a;b;0,5\nc;d;0.5\n", "line 2.*decimals"),
        ("en,es,fr\na,b,c\n", "unclear.*'fr'"),
        ("a\t0.5\nb\t0.5\n", "one column of words"),
        ("1 2 0.5\n", "--vocabularies"),
        ("a b -1\nc d 1", "negative"),
    ],
)
def test_bad_tables_are_named(tmp_path, text, message):
    (tmp_path / "table").write_text(text)
    with pytest.raises(InputError, match=message):
        read_translations(tmp_path / "table")


@pytest.mark.parametrize(
    ("rare", "common"),
    [("500", "1500"), ("500", "1,500"), ("500", "1.500"), ("500", "1\xa0500"), ("0,5", "1,500"),
     ("500,00", "1.500,00"), ("500000", "1,500,000")],
)  # fmt: skip
def test_counts_become_shares(file, rare, common):
    entries = read_translations(file(f"ice cream;x;{rare}\nIce cream;y;{common}\nb;y\n"))
    assert entries == [("ice cream", "x", 0.25), ("Ice cream", "y", 0.75), ("b", "y", 1)]


def test_counts_in_python():
    counts = [("fuz", "bip", 1), ("fuz", "quon", 900), ("wam", "bip", 900), ("wam", "quon", 1)]
    pairs = [("fuz wam", "bip quon")]
    assert str(Aligner.train(pairs, lexicon=counts).align(pairs)[0]) == "0-1 1-0"


def test_a_real_giza_table(data):
    giza = data / "formats" / "giza"
    entries = read_translations(giza / "fwd.t3.final", None, (giza / "src.vcb", giza / "tgt.vcb"))
    assert max((p, target) for source, target, p in entries if source == "and")[1] == "y"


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


def test_a_giza_table_is_read_through_its_vocabularies(file):
    vocabularies = file("2 and 9\n3 or 1\n", "source"), file("2 o 1\n3 y 9\n", "target")
    table = file("0 2 0.5\n2 2 1e-07\n2 3 0.9\n3 2 1\n")
    wanted = [("and", "o", 1e-7), ("and", "y", 0.9), ("or", "o", 1)]
    assert read_translations(table, None, vocabularies) == wanted
