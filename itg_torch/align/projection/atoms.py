"""Cutting a sentence into atoms, between which a span may start and end.

Labels and spans of tokens have the tokens as their atoms. Tags and spans of characters can be
finer, and end at the hyphen of a compound. They can also be coarser, as nothing may cut a character
reference, a placeholder or an address.
"""

import html
import re
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from itg_torch.corpus.tokens import offsets_in
from itg_torch.formats.markup import Marked
from itg_torch.runtime.arrays import runs
from itg_torch.runtime.errors import InputError

_REFERENCE = r"&(?:[A-Za-z]\w{0,31}|\#\d{1,8}|\#[xX][0-9a-fA-F]{1,8});"
_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}ー\u3000-\u303f\uff00-\uffef]"
_PLACEHOLDER = r"""
    [$%#]?\{\{[^{}]{0,200}\}\}\}? | \{%[^{}]{0,200}%\} | [$%#]?\{[^{}\s]{0,200}\}
  | (?<!(?:\b(?:zero|one|two|few|many|other|male|female)|=\d{1,9})\s?)\{[^{}]{1,200}\}  # no branch
  | \{\s*\w{1,99}\s*,\s*(?:plural|select|selectordinal)\s*,  # of an ICU message, or its head
  | %(?:\d{1,3}\$|\([^()\s]{1,99}\))?[-+\#0']{0,4}(?:\d{1,3}|\*)?(?:\.(?:\d{1,3}|\*))?
    (?:hh?|ll?|[zjtL])?[diouxXeEfFgGcsSpr@](?![A-Z_a-z]{1,99}%)  # printf's
  | %[A-Za-z_]\w{0,99}% | %L?\d{1,2} | %% | \\[nrt]
  | \$\([\w.]{1,99}\) | \$[A-Za-z_][A-Za-z_\d]{0,99}\$?
"""
_ADDRESS = rf"""
    (?<![A-Za-z\d])(?:[A-Za-z][A-Za-z\d+.-]{{0,20}}://|www\.|mailto:)
    (?:(?<=[/=\#])[\p{{Han}}\p{{Hiragana}}\p{{Katakana}}ー]+|\([^\s()]{{0,99}}\)|{_REFERENCE}
      |[[^\s<>"()\[\]«»“”„.,;:!?']--{_UNSPACED}]|[.,;:!?']{{1,9}}(?=[[\w/%#&=~+-]--{_UNSPACED}]))+
  | (?<![A-Za-z\d.+_-])[A-Za-z\d.+_-]{{1,64}}@[A-Za-z\d-]+(?:\.[A-Za-z\d-]+)+
"""
_JOINING = r"\p{M}\u200c\u200d\xad"
_PART = rf"""
    (?:[\p{{Cased}}\p{{N}}][\p{{Cased}}\p{{N}}_{_JOINING}]*(?:(?<=\d)[.,:](?=\d))?)++
  | (?P<caseless>[\p{{Lo}}\p{{Lm}}][\p{{Lo}}\p{{Lm}}{_JOINING}]*)
  | \.+ | (?=\S)\X
"""


@cache
def _pattern() -> Any:
    import regex

    whole = (
        rf"(?P<fixed>{_ADDRESS}|{_PLACEHOLDER})|(?P<whole>{_REFERENCE}|<!\[CDATA\[.{{0,999}}?\]\]>)"
    )
    return regex.compile(f"{whole}|{_PART}", regex.VERBOSE | regex.VERSION1)


class Overlaps(NamedTuple):
    """Where atoms and tokens meet, in the order of the text."""

    atom: np.ndarray
    token: np.ndarray
    fraction: np.ndarray  # of the atom


class Atoms(NamedTuple):
    """A sentence's atoms, in order."""

    words: Sequence[str]
    starts: np.ndarray  # in the text
    ends: np.ndarray
    overlaps: Overlaps
    is_fixed: np.ndarray  # a placeholder or an address, which a translation keeps as it is

    @classmethod
    def of_tokens(cls, tokens: Sequence[str], text: str | None = None) -> "Atoms":
        """Take each token as an atom, in the text that they came from or with spaces between."""
        offsets = offsets_in(" ".join(tokens) if text is None else text, tokens)
        starts, ends = np.array(offsets, int).reshape(-1, 2).T
        same = Overlaps(np.arange(len(tokens)), np.arange(len(tokens)), np.ones(len(tokens)))
        return cls(tokens, starts, ends, same, np.zeros(len(tokens), bool))

    @classmethod
    def of_text(cls, text: str, tokens: Sequence[str]) -> "Atoms":
        """Cut the text that some tokens came from."""
        token_at = _tokens_by_character(text, tokens)
        if token_at is None:
            raise InputError(
                "without its tags, this is not the source. Add only tags to the source."
            )
        return cls._cut(text, token_at)

    @classmethod
    def of_marked(cls, marked: Marked, tokens: Sequence[str]) -> "Atoms":
        """Cut a sentence's plain text. The tokens came from that, or from it with its tags."""
        token_at = _tokens_by_character(marked.spelling, tokens) if marked.elements else None
        if token_at is None:
            return cls.of_text(marked.plain.text, tokens)
        spelt = np.array(marked.plain.starts, int).clip(max=len(token_at) - 1)
        return cls._cut(marked.plain.text, token_at[spelt])

    @classmethod
    def _cut(cls, text: str, token_at: np.ndarray) -> "Atoms":
        """Cut a text, given the number of the token that each character belongs to."""
        found = []
        for match in _pattern().finditer(re.sub(_REFERENCE, _as_letters, text)):
            start, end = match.span()
            # Only the tokens tell the words of a script without spaces.
            if match.lastgroup == "caseless":
                cuts = np.flatnonzero(np.diff(token_at[start:end])) + start + 1
                found += [(*x, False) for x in pairwise([start, *cuts, end])]
            else:
                found.append((start, end, match.lastgroup == "fixed"))
        starts, ends, is_fixed = np.array(found, int).reshape(-1, 3).T
        character, atom = runs(starts, ends)
        token = token_at[character]
        first = np.flatnonzero(np.diff(atom, prepend=-1) | np.diff(token, prepend=-1))
        fraction = np.diff(first, append=len(atom)) / (ends - starts)[atom[first]]
        within = Overlaps(atom[first], token[first], fraction)
        return cls([text[a:b] for a, b, _ in found], starts, ends, within, is_fixed.astype(bool))

    def characters(self, span: tuple[int, int]) -> tuple[int, int]:
        return int(self.starts[span[0]]), int(self.ends[span[1] - 1])

    def touching(self, start: int, end: int) -> tuple[int, int]:
        """Find the atoms that some characters touch. For none, that is an empty span."""
        first = int(np.searchsorted(self.ends, start, "right"))
        return first, max(first, int(np.searchsorted(self.starts, end))) if start < end else first


def _as_letters(reference: re.Match[str]) -> str:
    """Write a reference to a letter as so many letters, so that it is part of its word."""
    return "a" * len(reference[0]) if html.unescape(reference[0]).isalpha() else reference[0]


def _tokens_by_character(text: str, tokens: Sequence[str]) -> np.ndarray | None:
    """Number each character by its token, or return None if the text has other tokens.

    White space counts for nothing, and goes with the token before it.
    """
    squeezed = ["".join(token.split()) for token in tokens]
    if "".join(text.split()) != "".join(squeezed):
        return None
    token = np.repeat(np.arange(len(tokens)), np.array(list(map(len, squeezed)), int))
    seen = np.cumsum([not character.isspace() for character in text], dtype=int)
    return np.append(0, token)[seen]
