"""Text that a subword tokenizer has cut into pieces."""

import codecs
import re
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate
from typing import Any

from itg_torch.corpus.tokens import Sentence, token_pairs
from itg_torch.runtime.errors import InputError, quote

_BYTE = re.compile("<0x([0-9A-F]{2})>")


def _sentencepiece(pieces: Sequence[str]) -> list[str]:
    """Decode SentencePiece's pieces.

    A character that is spelt in bytes goes to the last of them.
    """
    texts = [piece.replace("▁", " ") for piece in pieces]
    if "<0x" not in "".join(texts):
        return texts
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    bytes_ = map(_BYTE.fullmatch, texts)
    return [
        decoder.decode(bytes.fromhex(byte[1])) if byte else text
        for byte, text in zip(bytes_, texts, strict=True)
    ]


def _bpe(pieces: Sequence[str]) -> list[str]:
    return [
        piece[:-2] if "@@" in piece and piece[1:].endswith("@@") else piece + " "
        for piece in pieces
    ]


def _wordpiece(pieces: Sequence[str]) -> list[str]:
    return [
        piece[2:] if piece.startswith("##") and piece != "##" else f" {piece}" for piece in pieces
    ]


# For each kind: the mark of its pieces, and the text that each piece stands for.
KINDS: dict[str, tuple[str, Callable[[Sequence[str]], list[str]]]] = {
    "sentencepiece": ("▁", _sentencepiece),
    "bpe": ("@@", _bpe),
    "wordpiece": ("##", _wordpiece),
}


def check(kind: str) -> None:
    if kind not in list(KINDS):
        raise InputError(f"subwords is {quote(str(kind))}, but must be one of {', '.join(KINDS)}.")


def joined(pieces: Sequence[str], kind: str) -> str:
    """Restore the text that was cut into pieces."""
    return "".join(KINDS[kind][1](pieces))


def with_bounds(pieces: Sequence[str], kind: str) -> tuple[str, list[int]]:
    """Restore that text, with the offset at which each piece starts and the last one ends."""
    texts = KINDS[kind][1](pieces)
    return "".join(texts), list(accumulate(map(len, texts), initial=0))


def as_words(pairs: Iterable[Sequence[Sentence]], kind: str | None) -> Iterable[Any]:
    """Join the subwords of pairs into words, unless `kind` is None."""
    if kind is None:
        return pairs
    check(kind)
    return ([joined(side, kind) for side in pair] for pair in token_pairs(pairs, False))
