"""Cutting many lines into tokens and numbering those, in one pass over their bytes.

`formats.text.split` and `corpus.text.number_sentences` are the reference implementation.
"""

import numpy as np

from itg_torch.jit.buffer import new_buffer
from itg_torch.jit.decorators import borrowing, int64, kernel
from itg_torch.jit.hash_table import ABSENT, mix, set_default

_SPACE, _TAB, _NEWLINE = b" \t\n"
_SHORT = 7  # bytes of a token that is its own key. A longer one's key is a digest, and negative
_NEGATIVE = -(1 << 63)
_FIRST_SLOTS = 1 << 14


@borrowing
def _is_word(text: np.ndarray, start: int, stop: int, words: np.ndarray, place: int) -> bool:
    """Tell whether a token of the text equals the word that starts at an offset in `words`."""
    for k in range(stop - start):
        if words[place + k] != text[start + k]:
            return False
    return words[place + stop - start] == _NEWLINE


@kernel
def _number(
    text: np.ndarray,
    known: tuple[np.ndarray, np.ndarray, np.ndarray, int],
    tokens: np.ndarray,
    offsets: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Number the tokens of a text, and append its new words to those that are `known`.

    Those are the fields of a `Numbering`. Returns the table's slots and the number of words.
    """
    slots, words, places, word_count = known
    table = new_buffer(slots)
    table.size = word_count
    count = lines = start = 0
    key = 1
    for at in range(len(text)):
        byte = text[at]
        if byte > _SPACE or (byte != _SPACE and byte != _TAB and byte != _NEWLINE):
            key = key << 8 | byte if at - start < _SHORT else mix(key, int64(byte)) | _NEGATIVE
            continue
        while at > start:
            unused = table.size
            number = set_default(table, key, unused)
            if number == unused:
                for k in range(at - start):
                    words[places[number] + k] = text[start + k]
                places[number + 1] = places[number] + at - start + 1
                words[places[number + 1] - 1] = _NEWLINE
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
    return table.storage, table.size


def _with_room(array: np.ndarray, used: int, more: int) -> np.ndarray:
    if used + more <= len(array):
        return array
    larger = np.empty(2 * used + more, array.dtype)
    larger[:used] = array[:used]
    return larger


class Numbering:
    """Numbers words in the order in which they first come, in one text after another."""

    def __init__(self) -> None:
        self._slots = np.full((_FIRST_SLOTS, 2), ABSENT, np.int64)
        self._words = np.empty(0, np.uint8)  # each ended by a newline
        self._places = np.zeros(1, np.int64)  # where each word starts, and where the next will
        self._count = 0

    def number(self, lines: bytes) -> tuple[bytes, np.ndarray, np.ndarray]:
        """Return the new words, the tokens' numbers and the lines' offsets among those.

        A newline ends each line, and each of the words.
        """
        text = np.frombuffer(lines, np.uint8)
        used, most_tokens = self._places[self._count], len(text) // 2
        self._words = _with_room(self._words, used, len(text))
        self._places = _with_room(self._places, self._count + 1, most_tokens)
        tokens = np.empty(most_tokens, np.int32)
        offsets = np.zeros(np.count_nonzero(text == _NEWLINE) + 1, np.int64)
        known = self._slots, self._words, self._places, self._count
        self._slots, self._count = _number(text, known, tokens, offsets)
        new_words = self._words[used : self._places[self._count]].tobytes()
        return new_words, tokens[: offsets[-1]].copy(), offsets
