"""Text and parallel text, as people save them."""

import bz2
import gzip
import lzma
import re
import sys
from importlib import import_module
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from itg_torch import InputError
from itg_torch.corpus import tokens
from itg_torch.corpus.files import read_joint, read_two_files
from itg_torch.formats import text
from itg_torch.formats.text import read_lines

zstd = import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
LINES = ["café a\xa0b", "", "x\u2028y \u3000 z\x0c\x85"]
TEXT = "\n".join(LINES) + "\n"


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress, bz2.compress, zstd.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        TEXT[:-1],
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", "\r\r\n"),
        TEXT.replace("é ", "é\r"),
    ],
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
        (zstd.compress(b"ok\n" * 99)[:-3], None, "cut short"),
        (zstd.compress(b"ok\n")[:4] + b"\xff" * 20, None, "damaged"),
        (bz2.compress(b"ok\n")[:12] + b"\xff" * 40, None, "damaged"),
        (b"ok\rcaf\xe9\r", None, "line 2: character 4"),
        (b"ok\n" * 20_000 + b"a" * 70_000 + b"\xff", None, "line 20,001: character 70001"),
        (b"ok", "klingon", "not a text encoding"),
        (b"ok", "base64", "not a text encoding"),
        (b"PK\x03\x04", None, "zip"),
    ],
    ids=range(13),
)
def test_undecodable_files_name_the_remedy(file, content, encoding, message):
    with pytest.raises(InputError, match=message):
        list(read_lines(file(content), encoding))


@given(st.text("a\r\n"), st.integers(1, 5))
def test_lines_do_not_depend_on_how_the_text_arrives(content, size):
    wanted = re.split("\r*\n" if "\n" in content else "\r", content)
    wanted = [
        line.rstrip("\r").replace("\r", " ") for line in wanted[: -1 if not wanted[-1] else None]
    ]
    pieces = [content[at : at + size] for at in range(0, len(content), size)]
    assert [line for block in text.line_blocks(pieces, "file") for line in block] == wanted


def test_the_limit_is_on_a_line_and_not_on_a_file_without_lf(file, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE", 20)
    monkeypatch.setattr(text, "_BLOCK", 7)
    assert list(read_lines(file("a b\r" * 30))) == ["a b"] * 30
    with pytest.raises(InputError, match="line 2: the line has more than 20"):
        list(read_lines(file("a\n" + "b" * 21 + "\n")))
    with pytest.raises(InputError, match="line 31: this has an LF"):
        list(read_lines(file("a b\r" * 30 + "c\nd\r")))


@pytest.mark.parametrize(
    ("suffix", "module"), [("gz", gzip), ("xz", lzma), ("BZ2", bz2), ("zst", zstd)]
)
@pytest.mark.parametrize("lines", ["", "0-0\n"])
def test_output_is_compressed_as_its_name_says(itg, file, suffix, module, lines):
    links = file(lines)
    itg(f"symmetrize {links} {links} -o {links}.{suffix}")
    assert module.decompress(Path(f"{links}.{suffix}").read_bytes()).decode() == lines
    assert list(read_lines(f"{links}.{suffix}")) == lines.split()
    assert "not written" in itg(f"symmetrize {links} {links} -o {links}.zip").err


def test_a_joined_verse_is_empty(file):
    assert list(read_joint(file("<range> ||| x\n<b> ||| <range>\n"))) == [("", "x"), ("<b>", "")]
    assert list(read_two_files(file("<range>\n", "a"), file("x\n", "b"))) == [("", "x")]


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


@pytest.mark.parametrize(
    "words", ["ฉัน ชอบ กิน ข้าว , iPhone 15 ที่ ร้าน", "ຂ້ອຍ ມັກ", "ខ្ញុំ ចូលចិត្ត", "ကျွန်တော် ထမင်းစား တယ်"]
)
def test_scripts_with_a_dictionary_get_words(words):
    line = words.replace(" 15", "\t15").replace(" ", "")
    assert tokens.tokenize(line, finds_words=True) == words.split(" ")
    assert len(tokens.tokenize(line)) > len(words.split(" "))
