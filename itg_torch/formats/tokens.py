"""Cutting lines into tokens."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

Sentence = str | Sequence[str]  # a line, or its tokens
_UNSPACED = r"\p{Han}\p{Hiragana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}"
_GLUED = re.compile(r"[^\W\d_]{3}[,!?;:。，！？]$")
_STOPPED = re.compile(r"[^\W\d_]{3}\.$")  # within a sentence, this may be an abbreviation
_LONG_RUN = re.compile(r"[\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff，。、]{10}")


def split(line: str) -> list[str]:
    """Cut at ASCII spaces and tabs alone. Other white space, such as U+3000, can be a token."""
    line = line.replace("\t", " ").strip(" ")
    return line.split(" ") if line and "  " not in line else list(filter(None, line.split(" ")))


def as_tokens(sentence: Sentence) -> Sequence[str]:
    return split(sentence) if isinstance(sentence, str) else sentence


@cache
def _token_pattern() -> Any:
    import regex

    kana = r"[\p{Katakana}ー]"
    letter = rf"[[\p{{L}}\p{{N}}\p{{M}}_\u200c\u200d\xad]--[{_UNSPACED}\p{{Katakana}}ー]]"
    word = rf"{letter}+(?:(?:-|(?<=\d)[.,:](?=\d)){letter}+)*"
    return regex.compile(rf"{kana}+|{word}|\.+|(?=\S)\X", regex.VERSION1)


def tokenize(line: str) -> list[str]:
    """Split punctuation from words, and scripts written without spaces into characters."""
    return [token for part in line.split() for token in _token_pattern().findall(part)]


def looks_untokenized(sentences: Sequence[Sequence[str]]) -> bool:
    """Whether most sentences have punctuation stuck to a word, or a long run with no spaces."""
    filled = [sentence for sentence in sentences if sentence]
    raw = sum(
        bool(_STOPPED.search(words[-1]))
        or any(_GLUED.search(w) or _LONG_RUN.search(w) for w in words)
        for words in filled
    )
    return 2 * raw > len(filled)
