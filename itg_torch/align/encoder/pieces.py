"""From sentences of words to batches of an encoder's pieces, by length."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from itg_torch.align.encoder.record import Reading
from itg_torch.corpus.text import Text
from itg_torch.runtime.arrays import offsets_of, runs
from itg_torch.runtime.errors import InputError

NO_WORD = -1
_LONGEST = 512  # pieces that are encoded at once
_PIECES_OF_WORD = 32  # the rest of a longer word is left out


class Rows(NamedTuple):
    """A batch as (rows, length) arrays. A row is a sentence, or a part of a long one."""

    pieces: np.ndarray
    is_real: np.ndarray  # False in the padding
    word: np.ndarray  # the token that a piece's vector counts for, or NO_WORD


def _marks(tokenizer: Any) -> tuple[list[int], list[int]]:
    """Return the special pieces that go before a sentence, and those after it."""
    marked = tokenizer("a", return_special_tokens_mask=True)
    plain = np.flatnonzero(np.equal(marked["special_tokens_mask"], 0))
    return marked["input_ids"][: plain[0]], marked["input_ids"][plain[-1] + 1 :]


def _marks_by_side(tokenizer: Any, languages: Sequence[str]) -> list[tuple[list[int], list[int]]]:
    """Return each side's marks. Those of NLLB, M2M100 and mBART name the sentence's language."""
    reads_language = hasattr(tokenizer, "src_lang")
    if not languages:
        if reads_language:
            logging.getLogger(__name__).warning(
                f"this encoder must be told the languages, and takes both for {tokenizer.src_lang}."
                " Give its codes for the source and the target as encoder.languages in a config."
            )
        return [_marks(tokenizer)] * 2
    if not reads_language:
        raise InputError("this encoder takes no languages. Drop encoder.languages.")
    marks = []
    for language in languages:
        with suppress(KeyError):
            tokenizer.src_lang = language
            if tokenizer.unk_token_id not in chain(*_marks(tokenizer)):
                marks.append(_marks(tokenizer))
                continue
        raise InputError(f"the encoder has no language {language!r}. Give a code from its card.")
    return marks


class Cutter:
    """Cuts each word on its own, so that a word keeps its place whatever its pieces are."""

    def __init__(self, tokenizer: Any, config: Any, reading: Reading) -> None:
        self._tokenizer = tokenizer
        marks = zip(*_marks_by_side(tokenizer, reading.languages), strict=True)
        self._before, self._after = (np.array(by_side, np.int64) for by_side in marks)
        self._padding = tokenizer.pad_token_id or 0
        self._special = set(tokenizer.all_special_ids) - {tokenizer.unk_token_id}
        self._skipped = tokenizer.unk_token_id if reading.skips_unknown else None
        positions = getattr(config, "max_position_embeddings", None) or -1
        # XLNet has -1 for no limit, and RoBERTa numbers its positions from 2.
        limit = min(tokenizer.model_max_length, _LONGEST)
        limit = min(limit, (positions if positions > 0 else _LONGEST) - 2)
        self._room = max(limit - self._before.shape[1] - self._after.shape[1], 2)

    def _cut(self, texts: list[str]) -> list[list[int]]:
        return self._tokenizer(
            texts, add_special_tokens=False, split_special_tokens=True, verbose=False
        )["input_ids"]

    def _as_text(self, word: str, pieces: list[int]) -> list[int]:
        """Spell a word by its letters if it became a special token, as `</s>` does in XLM-R."""
        if self._special.isdisjoint(pieces):
            return pieces
        letters = self._cut(list(word.strip()[:_PIECES_OF_WORD]))
        return [piece for piece in chain(*letters) if piece not in self._special]

    def _of_words(self, words: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Cut words into pieces, and return those with their offsets."""
        spaced = [" " + word[:1000].encode(errors="replace").decode() for word in words]
        cut = [x[:_PIECES_OF_WORD] for x in map(self._as_text, spaced, self._cut(spaced))]
        flat = np.fromiter(chain.from_iterable(cut), np.int64)
        return flat, offsets_of(np.array(list(map(len, cut))))

    def _parts(self, offsets: np.ndarray) -> tuple[np.ndarray, ...]:
        """Cut sentences into parts that fit. Those of a long one overlap by half.

        Returns:
            Each part's sentence; its start and stop; and those of its middle, whose vectors count.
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
        return sentence, start, np.minimum(start + self._room, end), gives_from, gives_to

    def rows(self, text: Text, sides: np.ndarray, budget: int, multiple: int) -> Iterator[Rows]:
        """Yield batches of about `budget` pieces, with each row padded to a multiple of a length.

        `sides` has 0 for each source sentence, and 1 for each target sentence.
        """
        used, tokens = np.unique(text.tokens, return_inverse=True)
        of_words, starts = self._of_words([text.words[word] for word in used.tolist()])
        places, word = runs(starts[tokens], starts[tokens + 1])
        pieces = of_words[places]
        sentence, start, stop, gives_from, gives_to = self._parts(
            np.searchsorted(word, text.offsets)
        )
        if self._skipped is not None:
            word[pieces == self._skipped] = NO_WORD
        padded = np.minimum(-((start - stop) // multiple) * multiple, self._room)
        before, after = self._before.shape[1], self._after.shape[1]
        for length in np.unique(padded)[::-1].tolist():
            parts = np.flatnonzero(padded == length)
            width = before + length + after
            for some in np.array_split(parts, min(len(parts), -(-len(parts) * width // budget))):
                side = sides[sentence[some]]
                place = start[some, None] + np.arange(width) - before
                past = place - stop[some, None]
                rows = np.where(past < 0, pieces.take(place, mode="clip"), self._padding)
                rows[:, :before] = self._before[side]
                rows[(past >= 0) & (past < after)] = self._after[side].ravel()
                gives = (gives_from[some, None] <= place) & (place < gives_to[some, None])
                owner = np.where(gives, word.take(place, mode="clip"), NO_WORD)
                yield Rows(rows, past < after, owner)
