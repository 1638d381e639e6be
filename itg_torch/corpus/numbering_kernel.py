"""Cutting many lines into tokens and numbering those, in one pass over their bytes.

`formats.text.split` and `corpus.text.number_sentences` are the reference implementation.
"""

from collections.abc import Sequence

import numpy as np

from itg_torch.jit.decorators import borrowing, int64, kernel
from itg_torch.jit.hash_table import mix, new_table, set_default

_SPACE, _TAB, _NEWLINE = b" \t\n"
_SHORT = 7  # bytes of a token that is its own key. A longer one's key is a digest, and negative
_NEGATIVE = -(1 << 63)


@borrowing
def _is_word(text: np.ndarray, start: int, stop: int, words: np.ndarray, place: int) -> bool:
    """Tell whether a token of the text equals the word that starts at an offset in `words`."""
    for k in range(stop - start):
        if words[place + k] != text[start + k]:
            return False
    return words[place + stop - start] == _NEWLINE


@kernel
def _number(text: np.ndarray, tokens: np.ndarray, offsets: np.ndarray, words: np.ndarray) -> int:
    """Number the tokens of a text, and write its distinct words. Returns the bytes that those take.

    A newline ends each line of the text, and each of the words.
    """
    table = new_table(len(offsets))
    places = np.empty(len(tokens), np.int64)  # of each word
    count = lines = size = start = 0
    key = 1
    for at in range(len(text)):
        byte = text[at]
        if byte > _SPACE or (byte != _SPACE and byte != _TAB and byte != _NEWLINE):
            key = key << 8 | byte if at - start < _SHORT else mix(key, int64(byte)) | _NEGATIVE
            continue
        while at > start:
            known = table.size
            number = set_default(table, key, known)
            if number == known:
                places[number] = size
                for k in range(at - start):
                    words[size + k] = text[start + k]
                size += at - start + 1
                words[size - 1] = _NEWLINE
            if key > 0 or _is_word(text, start, at, words, places[number]):
                tokens[count] = number
                count += 1
                break
            key = (key + 1) | _NEGATIVE  # another word has this digest
        start = at + 1
        key = 1
        if byte == _NEWLINE:
            lines += 1
            offsets[lines] = count
    return size


def number_lines(lines: Sequence[str]) -> tuple[list[str], np.ndarray, np.ndarray] | None:
    """Return the fields of a `corpus.text.Text`, or None if a line holds a newline."""
    joined = "\n".join([*lines, ""]).encode(errors="surrogatepass")
    text = np.frombuffer(joined, np.uint8)
    if np.count_nonzero(text == _NEWLINE) != len(lines):
        return None
    tokens = np.empty(len(text) // 2, np.int32)
    offsets = np.zeros(len(lines) + 1, np.int64)
    words = np.empty(len(text), np.uint8)
    size = _number(text, tokens, offsets, words)
    distinct = words[:size].tobytes().decode(errors="surrogatepass").split("\n")[:-1]
    return distinct, tokens[: offsets[-1]], offsets
