"""Cutting lines into tokens."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from functools import cache, lru_cache
from typing import Any

from itg_torch.formats.text import split
from itg_torch.runtime.errors import InputError, quote

Sentence = str | Sequence[str]  # a line, or its tokens
Pair = Sequence[Sentence]  # as a caller gives it
Sentences = tuple[Sentence, Sentence]
Tokens = tuple[Sequence[str], Sequence[str]]
_UNSPACED = r"\p{Han}\p{Hiragana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}"
_GLUED = re.compile(r"[^\W\d_]{3}[,!?;:。，！？]$")
_STOPPED = re.compile(r"[^\W\d_]{3}\.$")  # within a sentence, this may be an abbreviation
# Thai to Myanmar, Khmer, kana and Han
_UNSPACED_RUN = re.compile(r"[\u0e00-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff，。、]+")
_DICTIONARY_RUN = re.compile(r"([\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]+)")  # not kana or Han
_LONG_RUN = 10  # characters
_REMEMBERED = 1 << 15  # runs of raw text between spaces, each with its tokens


def without_placeholder(line: str) -> str:
    """Empty a line that is eBible's `<range>`, which marks a verse that is part of the one
    before.
    """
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


@cache
def _word_breaker() -> Any:
    """Return ICU's class that finds words, or None after a warning."""
    try:
        from icu4py.breakers import WordBreaker
    except ImportError:
        logging.getLogger(__name__).warning(
            "Thai, Lao, Khmer and Burmese are cut into characters, and words would align better."
            " Those need the package icu4py. In a clone: pip install '.[words]'."
        )
        return None
    return WordBreaker


def _with_words(part: str) -> Iterator[str]:
    """Tokenise text without spaces, by ICU's dictionaries in the scripts that have one."""
    for number, run in enumerate(_DICTIONARY_RUN.split(part)):
        if number % 2 and (breaker := _word_breaker()):
            yield from breaker(run, "und")
        else:
            yield from _token_pattern().findall(run)


def tokenize(line: str, finds_words: bool = False) -> list[str]:
    """Split punctuation from words, and scripts written without spaces into characters.

    With `finds_words`, Thai, Lao, Khmer and Burmese are split into words.
    """
    cut = _with_words if finds_words and _DICTIONARY_RUN.search(line) else _token_pattern().findall
    return [token for part in line.split() for token in cut(part)]


def offsets_in(text: str, tokens: Sequence[str]) -> list[tuple[int, int]]:
    """Find where each token starts and ends in the text that it was cut from."""
    offsets = []
    end = 0
    for token in tokens:
        start = text.index(token, end)
        end = start + len(token)
        offsets.append((start, end))
    return offsets


def looks_untokenized(sentences: Sequence[Sequence[str]]) -> bool:
    """Tell whether most sentences have punctuation stuck to a word."""
    filled = [sentence for sentence in sentences if sentence]
    raw = sum(
        bool(_STOPPED.search(words[-1])) or any(map(_GLUED.search, words)) for words in filled
    )
    return 2 * raw > len(filled)


def looks_unspaced(sentences: Sequence[Sequence[str]], others: Sequence[Sequence[str]]) -> bool:
    """Tell whether most sentences are in a script without spaces, and have far too few words."""

    def is_uncut(words: Sequence[str], other: Sequence[str]) -> bool:
        runs = _UNSPACED_RUN.findall(" ".join(words))
        longest = max(map(len, runs), default=0)
        is_few = 2 * len(words) <= len(other) or len(words) == 1 < len(other)
        return (longest > 2 and is_few) or sum(map(len, runs)) >= _LONG_RUN * len(words)

    pairs = [pair for pair in zip(sentences, others, strict=True) if pair[0]]
    return 2 * sum(is_uncut(*pair) for pair in pairs) > len(pairs)


def not_a_pair(number: int, pair: Any) -> InputError:
    return InputError(
        f"pair {number:,} is {quote(str(pair))}. Give a list of (source, target) pairs,"
        " each side a string or a list of strings."
    )


def _checked(sentence: Any) -> Sentence:
    """Check that a sentence is text or tokens.

    A line break becomes a space, so that offsets stay true.
    """
    if isinstance(sentence, str):
        if "\n" in sentence or "\r" in sentence:
            sentence = sentence.replace("\n", " ").replace("\r", " ")
        return without_placeholder(sentence) if "<" in sentence else sentence
    if type(sentence) is not list and isinstance(sentence, Mapping | Set | Iterator):
        raise TypeError
    if not set(map(type, sentence)) <= {str} and not all(isinstance(w, str) for w in sentence):
        raise TypeError
    return sentence


def checked_pairs(
    pairs: Iterable[Pair], is_raw: bool, finds_words: bool = False
) -> Iterator[Sentences]:
    """Check a caller's pairs. If the text is raw, put spaces between the tokens of its strings.

    Strings stay whole, because a kernel later cuts many at once.
    """
    spaced = lru_cache(_REMEMBERED)(lambda part: " ".join(tokenize(part, finds_words)))
    for number, pair in enumerate(pairs, 1):
        try:
            is_other = type(pair) is not tuple and isinstance(pair, str | Mapping | Set)
            source, target = () if is_other else pair
            source, target = _checked(source), _checked(target)
        except (TypeError, ValueError):
            raise not_a_pair(number, pair) from None
        if is_raw:
            source = " ".join(map(spaced, source.split())) if isinstance(source, str) else source
            target = " ".join(map(spaced, target.split())) if isinstance(target, str) else target
        yield source, target


def token_pairs(pairs: Iterable[Pair], is_raw: bool = False) -> Iterator[Tokens]:
    """Cut strings into tokens. Lists of tokens stay as they are."""
    for source, target in checked_pairs(pairs, is_raw):
        yield as_tokens(source), as_tokens(target)
