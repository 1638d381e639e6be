"""Text and parallel text, as people save them."""

import bz2
import gzip
import lzma

import pytest

from itg_torch import InputError
from itg_torch.formats import tokens
from itg_torch.formats.parallel import read_joint, read_two_files
from itg_torch.formats.text import read_lines

LINES = ["café a\xa0b", "", "x\u2028y \u3000 z\x0c\x85"]
TEXT = "\n".join(LINES) + "\n"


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
