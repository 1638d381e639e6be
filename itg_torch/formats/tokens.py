"""Cutting lines into tokens."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

Sentence = str | Sequence[str]  # a line, or its tokens
_UNSPACED = r"\p{Han}\p{Hiragana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}"
_GLUED = re.compile(r"[^\W\d_]{3}[,!?;:。，！？]$")
_STOPPED = re.compile(r"[^\W\d_]{3}\.$")  # within a sentence, this may be an abbreviation
# Thai to Myanmar, Khmer, kana and Han
_UNSPACED_RUN = re.compile(r"[\u0e00-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff，。、]+")
_LONG_RUN = 10  # characters


def split(line: str) -> list[str]:
    """Cut at ASCII spaces and tabs alone. Other white space, such as U+3000, can be a token."""
    line = line.replace("\t", " ").strip(" ")
    return line.split(" ") if line and "  " not in line else list(filter(None, line.split(" ")))


def without_placeholder(line: str) -> str:
    """eBible has `<range>` for a verse whose text is part of the one before."""
    return "" if line.strip() == "<range>" else line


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


def offsets_in(text: str, tokens: Sequence[str]) -> list[tuple[int, int]]:
    """Where each token starts and ends in the text that it was cut from."""
    offsets = []
    end = 0
    for token in tokens:
        start = text.index(token, end)
        end = start + len(token)
        offsets.append((start, end))
    return offsets


def looks_untokenized(sentences: Sequence[Sequence[str]]) -> bool:
    """Whether most sentences have punctuation stuck to a word."""
    filled = [sentence for sentence in sentences if sentence]
    raw = sum(
        bool(_STOPPED.search(words[-1])) or any(map(_GLUED.search, words)) for words in filled
    )
    return 2 * raw > len(filled)


def looks_unspaced(sentences: Sequence[Sequence[str]], others: Sequence[Sequence[str]]) -> bool:
    """Whether most are in a script without spaces, and have far fewer words than they should."""

    def is_uncut(words: Sequence[str], other: Sequence[str]) -> bool:
        runs = _UNSPACED_RUN.findall(" ".join(words))
        longest = max(map(len, runs), default=0)
        is_few = 2 * len(words) <= len(other) or len(words) == 1 < len(other)
        return (longest > 2 and is_few) or sum(map(len, runs)) >= _LONG_RUN * len(words)

    pairs = [pair for pair in zip(sentences, others, strict=True) if pair[0]]
    return 2 * sum(is_uncut(*pair) for pair in pairs) > len(pairs)
