"""From sentences of words to batches of an encoder's pieces, by length."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from itg_torch.corpus.text import Text
from itg_torch.runtime.arrays import offsets_of, runs

NO_WORD = -1
_LONGEST = 512  # pieces that are encoded at once
_PIECES_OF_WORD = 32  # the rest of a longer word is left out


class Rows(NamedTuple):
    """A batch as (rows, length) arrays. A row is a sentence, or a part of a long one."""

    pieces: np.ndarray
    is_real: np.ndarray  # False in the padding
    word: np.ndarray  # the token that a piece's vector counts for, or NO_WORD


class Cutter:
    """Cuts each word on its own, so that a word keeps its place whatever its pieces are."""

    def __init__(self, tokenizer: Any, config: Any) -> None:
        self._tokenizer = tokenizer
        marked = tokenizer("a", return_special_tokens_mask=True)
        pieces, plain = (
            marked["input_ids"],
            np.flatnonzero(np.equal(marked["special_tokens_mask"], 0)),
        )
        self._before = np.array(pieces[: plain[0]], np.int64)
        self._after = np.array(pieces[plain[-1] + 1 :], np.int64)
        self._padding = tokenizer.pad_token_id or 0
        positions = getattr(config, "max_position_embeddings", None) or _LONGEST
        # RoBERTa numbers its positions from 2.
        limit = min(tokenizer.model_max_length, positions - 2, _LONGEST)
        self._room = max(limit - len(self._before) - len(self._after), 2)

    def _of_words(self, words: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Cut words into pieces, and return those with their offsets.

        A special token's text stays text.
        """
        spaced = [" " + word[:1000].encode(errors="replace").decode() for word in words]
        found = self._tokenizer(
            spaced, add_special_tokens=False, split_special_tokens=True, verbose=False
        )
        cut = [pieces[:_PIECES_OF_WORD] for pieces in found["input_ids"]]
        flat = np.fromiter(chain.from_iterable(cut), np.int64)
        return flat, offsets_of(np.array(list(map(len, cut))))

    def _parts(self, offsets: np.ndarray) -> tuple[np.ndarray, ...]:
        """Cut sentences into parts that fit: each one's start and stop, and those of the pieces it
        serves.

        The parts of a long sentence overlap by half, and each gives its middle.
        """
        lengths = np.diff(offsets)
        step = self._room // 2
        extra = -(-np.maximum(lengths - self._room, 0) // step)
        number, sentence = runs(np.zeros_like(extra), (extra + 1) * (lengths > 0))
        first, end = offsets[sentence], offsets[sentence + 1]
        start = np.maximum(np.minimum(first + number * step, end - self._room), first)
        middle = first + number * step + step // 2
        gives_from = np.where(number == 0, first, middle)
        gives_to = np.where(number == extra[sentence], end, middle + step)
        return start, np.minimum(start + self._room, end), gives_from, gives_to

    def rows(self, text: Text, budget: int, multiple: int) -> Iterator[Rows]:
        """Yield batches of about `budget` pieces, with each row padded to a multiple of some
        length.
        """
        used, tokens = np.unique(text.tokens, return_inverse=True)
        of_words, starts = self._of_words([text.words[word] for word in used.tolist()])
        places, word = runs(starts[tokens], starts[tokens + 1])
        pieces = of_words[places]
        start, stop, gives_from, gives_to = self._parts(np.searchsorted(word, text.offsets))
        padded = np.minimum(-((start - stop) // multiple) * multiple, self._room)
        for length in np.unique(padded)[::-1].tolist():
            parts = np.flatnonzero(padded == length)
            width = length + len(self._before) + len(self._after)
            for some in np.array_split(parts, min(len(parts), -(-len(parts) * width // budget))):
                place = start[some, None] + np.arange(width) - len(self._before)
                past = place - stop[some, None]
                rows = np.where(past < 0, pieces.take(place, mode="clip"), self._padding)
                rows[:, : len(self._before)] = self._before
                is_after = (past >= 0) & (past < len(self._after))
                rows[is_after] = self._after[past[is_after]]
                gives = (gives_from[some, None] <= place) & (place < gives_to[some, None])
                owner = np.where(gives, word.take(place, mode="clip"), NO_WORD)
                yield Rows(rows, past < len(self._after), owner)
