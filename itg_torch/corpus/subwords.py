"""Text that a subword tokenizer has cut into pieces."""

import codecs
import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from itg_torch.corpus.tokens import Sentence, token_pairs
from itg_torch.runtime.errors import InputError, quote

_BYTE = re.compile("<0x([0-9A-F]{2})>")
_SEPARATOR = re.compile("[ \t\r\n]")  # of words that are already tokenised
_REMEMBERED = 1 << 16  # distinct pieces


def _sentencepiece(piece: str) -> str:
    return piece.replace("▁", " ")


def _bpe(piece: str) -> str:
    return piece[:-2] if piece[1:].endswith("@@") else piece + " "


def _wordpiece(piece: str) -> str:
    return piece[2:] if piece.startswith("##") and piece != "##" else f" {piece}"


# For each kind: the mark of its pieces, and the text that a piece stands for.
KINDS: dict[str, tuple[str, Callable[[str], str]]] = {
    "sentencepiece": ("▁", _sentencepiece),
    "bpe": ("@@", _bpe),
    "wordpiece": ("##", _wordpiece),
}


def _with_bytes_decoded(texts: list[str]) -> list[str]:
    """Give a character that SentencePiece has spelt in bytes to the last of them."""
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    return [
        decoder.decode(bytes.fromhex(byte[1])) if byte else text
        for byte, text in zip(map(_BYTE.fullmatch, texts), texts, strict=True)
    ]


class Pieces:
    """Reads pieces of one kind. Each distinct piece is looked at once.

    Args:
        kind: a key of `KINDS`.
        is_raw: whether the words will be tokenised, which drops every kind of white space.
    """

    def __init__(self, kind: str, is_raw: bool = False) -> None:
        if kind not in list(KINDS):
            choices = ", ".join(KINDS)
            raise InputError(f"subwords is {quote(str(kind))}, but must be one of {choices}.")
        cut = str.split if is_raw else _SEPARATOR.split
        self._may_have_bytes = kind == "sentencepiece"
        self._text = lru_cache(_REMEMBERED)(KINDS[kind][1])
        self._letters = lru_cache(_REMEMBERED)(lambda text: sum(map(len, cut(text))))

    def texts(self, pieces: Sequence[str]) -> list[str]:
        """Return the text that each of a sentence's pieces stands for."""
        texts = list(map(self._text, pieces))
        has_bytes = self._may_have_bytes and "<0x" in "".join(texts)
        return _with_bytes_decoded(texts) if has_bytes else texts

    def letters(self, sentences: Iterable[Sequence[str]]) -> np.ndarray:
        """Count the characters that each piece gives to the words."""
        texts = chain.from_iterable(map(self.texts, sentences))
        return np.fromiter(map(self._letters, texts), np.int64)


def as_words(pairs: Iterable[Sequence[Sentence]], kind: str | None) -> Iterable[Any]:
    """Join the subwords of pairs into words, unless `kind` is None."""
    if kind is None:
        return pairs
    texts = Pieces(kind).texts
    return (("".join(texts(left)), "".join(texts(right))) for left, right in token_pairs(pairs))
