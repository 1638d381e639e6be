"""Readers, on files as people save them."""

import bz2
import gzip
import lzma

import pytest

from itg_torch import InputError
from itg_torch.formats import tokens
from itg_torch.formats.links import Links, read_links
from itg_torch.formats.parallel import read_joint, read_two_files, sentence_numbers
from itg_torch.formats.text import read_lines
from itg_torch.metrics.alignment import score_links
from itg_torch.runtime.files import write_atomically

LINES = ["café a\xa0b", "", "x\u2028y \u3000 z\x0c\x85"]
TEXT = "\n".join(LINES) + "\n"


@pytest.fixture
def file(tmp_path):
    def write(content, name="file"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress, bz2.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize(
    "text", [TEXT, TEXT[:-1], TEXT.replace("\n", "\r\n"), TEXT.replace("\n", "\r")]
)
def test_every_way_of_saving_gives_the_same_lines(file, pack, encoding, text):
    assert list(read_lines(file(pack(text.encode(encoding))))) == LINES


@pytest.mark.parametrize(
    ("content", "encoding", "message"),
    [
        (
            "ok\ncafé\n".encode("latin-1"),
            None,
            "line 2: character 4 is not valid utf-8.*--encoding",
        ),
        (b"\x81\n", "cp1252", "not valid cp1252"),
        ("ok\n".encode("utf-16-le"), None, "line 1: .*utf-16-le"),
        ("ok\n".encode("utf-16-le"), "utf-16", "utf-16-le"),
        (gzip.compress(b"ok\n" * 99, mtime=0)[:-9], None, "cut short"),
        (b"ok", "klingon", "not a text encoding"),
        (b"ok", "base64", "not a text encoding"),
        (b"PK\x03\x04", None, "zip"),
    ],
)
def test_undecodable_files_name_the_remedy(file, content, encoding, message):
    with pytest.raises(InputError, match=message):
        list(read_lines(file(content), encoding))


def test_tokens_end_at_spaces_and_tabs_only():
    assert tokens.split(" a\xa0b\t\u3000  c\u2028 ") == ["a\xa0b", "\u3000", "c\u2028"]


@pytest.mark.parametrize(
    ("line", "wanted"),
    [
        ('"Well-known, isn\'t it?" (3.14)...', '" Well-known , isn \' t it ? " ( 3.14 ) ...'),
        ("我有2个コーヒー。", "我 有 2 个 コーヒー 。"),
        ("हिन्दी e\u0301te\u0301!", "हिन्दी e\u0301te\u0301 !"),
    ],
)
def test_tokenize(line, wanted):
    assert tokens.tokenize(line) == wanted.split(" ")
    assert tokens.looks_untokenized([tokens.split(line + " the end.")])
    assert not tokens.looks_untokenized([tokens.tokenize(line + " the end.")])
    assert not tokens.looks_untokenized([["the", "hon.", "member", "."]])


@pytest.mark.parametrize(
    "text",
    [
        'a "b" ||| c\n\n ||| d\n',
        'a "b"|||c\n \n|||d',
        'a "b"\tc\t0-0 1?0\n\t\n\td\t\n',
        '"a ""b"""\tc\n\n\td\n',
        '"a ""b"""\t"c"\n""\t""\n""\t"d"\n',
    ],
)
def test_joint_files(file, text):
    pairs = [tuple(map(tokens.split, pair)) for pair in read_joint(file(text))]
    assert pairs == [(["a", '"b"'], ["c"]), ([], []), ([], ["d"])]


@pytest.mark.parametrize("text", ["a ||| b\nc\n", "a ||| b\nc ||| d ||| e\n", "a\tb\nc\td\te\n"])
def test_unclear_joint_lines_are_refused(file, text):
    with pytest.raises(InputError, match="line 2: the line has"):
        list(read_joint(file(text)))


def test_unequal_files_are_refused(file):
    with pytest.raises(InputError, match=r"a has 1 line but .*b has 3\..*blank"):
        list(read_two_files(file("x\n", "a"), file("x\n\n\n", "b")))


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


def test_a_failed_write_leaves_the_old_file(file, tmp_path):
    path = file("old")

    def fill_the_disk():
        with write_atomically(path) as out:
            out.write(b"new")
            raise OSError(28, "No space left on device")

    with pytest.raises(InputError, match="No space left"):
        fill_the_disk()
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("file", "old")]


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
