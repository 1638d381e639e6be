"""Lines numbered by the kernel, against cutting and numbering them one by one."""

import numba
import numpy as np
import pytest
from corpora import PAIRS
from hypothesis import given, settings
from hypothesis import strategies as st

from itg_torch.corpus import numbering_kernel as numbering
from itg_torch.corpus import text as corpus
from itg_torch.corpus.numbering import read
from itg_torch.corpus.parts import whole
from itg_torch.formats.text import split

PIECES = ["a", "b", "abcdefg", "abcdef", " ", "  ", "\t", "\0", "\r", "\x01", "é", "語", "\u3000"]
LINES = st.lists(st.lists(st.sampled_from([*PIECES, "\udcff"])).map("".join))


def assert_same(lines):
    encoded = "".join(f"{line}\n" for line in lines).encode(errors="surrogatepass")
    words, tokens, offsets = numbering.Numbering().number(encoded)
    wanted = corpus.number_sentences(map(split, lines))
    assert words.decode(errors="surrogatepass").split("\n")[:-1] == wanted.words
    assert np.array_equal(tokens, wanted.tokens)
    assert np.array_equal(offsets, wanted.offsets)


@settings(deadline=None, derandomize=True)
@given(LINES)
def test_numbers_are_those_of_python(lines):
    assert_same(lines)


def test_words_with_one_digest_stay_apart(monkeypatch):
    monkeypatch.setattr(numbering, "mix", numba.njit(lambda digest, value: 0))
    monkeypatch.setattr(numbering, "_number", numba.njit(numbering._number.py_func))
    lines = ["abcdefghi abcdefgh abcdefghij", "abcdefghj abcdefgh abcdefghi abcdefghj"]
    assert_same(lines)


@pytest.mark.parametrize("odd", ["c d", "c\nd e", ["c d", "e"]])
def test_a_builder_goes_on_from_one_chunk_to_the_next(monkeypatch, odd):
    monkeypatch.setattr(corpus, "_WORTH_A_KERNEL", 2)
    monkeypatch.setattr(numbering, "_FIRST_SLOTS", 4)
    chunks = [
        ["b a", "", "a  c"],
        ["e a", odd],
        ["z"],
        ["a z", "y"],
        ["", ""],
        ["y longer-word", "b"],
    ]
    builder = corpus.TextBuilder()
    for chunk in chunks:
        builder.add_text(corpus.number_lines(chunk))
    wanted = [split(x) if isinstance(x, str) else x for chunk in chunks for x in chunk]
    text, one_by_one = builder.finish(), corpus.number_sentences(wanted)
    assert text.sentences(0, len(wanted)) == wanted
    assert text.words == one_by_one.words


def test_threads_number_the_words_as_one_does(monkeypatch):
    monkeypatch.setattr(corpus, "_WORTH_A_KERNEL", 2)
    monkeypatch.setattr("itg_torch.corpus.numbering.CHUNK_PAIRS", 5)
    monkeypatch.setattr("itg_torch.corpus.numbering.PART_PAIRS", 20)
    parts = read(PAIRS, threads=3)
    assert len(parts) == -(-len(PAIRS) // 20)
    wanted = corpus.number_pairs((split(left), split(right)) for left, right in PAIRS)
    np.testing.assert_equal(whole(parts), wanted)
