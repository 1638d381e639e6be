"""Lines numbered by the kernel, against cutting and numbering them one by one."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from itg_torch.corpus import numbering_kernel as numbering
from itg_torch.corpus import text as corpus
from itg_torch.formats.text import split

PIECES = ["a", "b", "abcdefg", "abcdef", " ", "  ", "\t", "\0", "\r", "\x01", "é", "語", "\u3000"]
LINES = st.lists(st.lists(st.sampled_from([*PIECES, "\udcff"])).map("".join))


def assert_same(text, lines):
    wanted = corpus.number_sentences(map(split, lines))
    assert text[0] == wanted.words
    assert np.array_equal(text[1], wanted.tokens)
    assert np.array_equal(text[2], wanted.offsets)


@settings(deadline=None, derandomize=True)
@given(LINES)
def test_numbers_are_those_of_python(lines):
    assert_same(numbering.number_lines(lines), lines)


def test_words_with_one_digest_stay_apart(monkeypatch):
    monkeypatch.setattr(numbering, "mix", numba.njit(lambda digest, value: 0))
    monkeypatch.setattr(numbering, "_number", numba.njit(numbering._number.py_func))
    lines = ["abcdefghi abcdefgh abcdefghij", "abcdefghj abcdefgh abcdefghi abcdefghj"]
    assert_same(numbering.number_lines(lines), lines)


@pytest.mark.parametrize("odd", ["c d", "c\nd e", ["c d", "e"]])
def test_a_builder_goes_on_from_one_chunk_to_the_next(monkeypatch, odd):
    monkeypatch.setattr(corpus, "_WORTH_A_KERNEL", 2)
    chunks = [["b a", "", "a  c"], ["e a", odd], ["z"], ["a z", "y"]]
    builder = corpus.TextBuilder()
    lengths = [length for chunk in chunks for length in builder.add_all(chunk)]
    wanted = [split(x) if isinstance(x, str) else x for chunk in chunks for x in chunk]
    assert builder.finish().sentences(0, len(wanted)) == wanted
    assert lengths == list(map(len, wanted))
