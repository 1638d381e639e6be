"""Sentences in memory, as arrays of word numbers."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import count
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from itg_torch.corpus import brackets
from itg_torch.corpus.brackets import Bracketed
from itg_torch.corpus.tokens import Sentence, as_tokens
from itg_torch.runtime.arrays import offsets_of

if TYPE_CHECKING:
    from itg_torch.corpus.numbering_kernel import Numbering

_WORTH_A_KERNEL = 2000  # lines


class Text(NamedTuple):
    """One side of a corpus."""

    words: list[str]  # the distinct tokens
    tokens: np.ndarray  # int32 indices into `words`, sentence after sentence
    offsets: np.ndarray  # (sentences + 1,) int64
    limits: np.ndarray | None = None  # by token, if there are brackets

    @property
    def lengths(self) -> np.ndarray:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def all_limits(self) -> np.ndarray:
        return brackets.limits(len(self.tokens)) if self.limits is None else self.limits

    def sentences(self, first: int, stop: int) -> list[list[str]]:
        """Return a run of sentences as lists of strings."""
        offsets = self.offsets[first : stop + 1]
        flat = list(map(self.words.__getitem__, self.tokens[offsets[0] : offsets[-1]].tolist()))
        bounds = (offsets - offsets[0]).tolist()
        return list(map(flat.__getitem__, map(slice, bounds, bounds[1:])))

    def where(self, keep: np.ndarray) -> "Text":
        """Keep the sentences that a mask selects."""
        if keep.all():
            return self
        kept = np.repeat(keep, self.lengths)
        limits = None if self.limits is None else self.limits[kept]
        return Text(self.words, self.tokens[kept], offsets_of(self.lengths[keep]), limits)


Texts = tuple[Text, Text]


class EncodedText(NamedTuple):
    """A `Text` whose words are still bytes, so that making it takes little of Python's time."""

    words: bytes  # each ended by a newline
    tokens: np.ndarray
    offsets: np.ndarray


def _numbering() -> "Numbering":
    from itg_torch.corpus.numbering_kernel import Numbering  # and with it Numba

    return Numbering()


class TextBuilder:
    """Numbers the tokens of sentences as they arrive."""

    def __init__(self) -> None:
        self._numbers: defaultdict[str, int] = defaultdict(count().__next__)
        self._encoded: Numbering | None = None  # has the words that came as bytes
        self._of_encoded = array("i")  # and this has their numbers
        self._start()

    def _start(self) -> None:
        self._tokens = array("i")
        self._lengths = array("q")
        self._limits: dict[int, np.ndarray] = {}

    def add(self, sentence: Sequence[str]) -> None:
        if isinstance(sentence, Bracketed):
            self._limits[len(self._tokens)] = sentence.limits
        self._tokens.fromlist(list(map(self._numbers.__getitem__, sentence)))
        self._lengths.append(len(sentence))

    def add_text(self, text: Text | EncodedText) -> None:
        """Add sentences that were numbered by themselves. Only new words are decoded."""
        if isinstance(text, EncodedText):
            self._encoded = self._encoded or _numbering()
            new, known, _ = self._encoded.number(text.words)
            words = new.decode(errors="surrogatepass").split("\n")[:-1]
            self._of_encoded.extend(map(self._numbers.__getitem__, words))
            numbers = np.frombuffer(self._of_encoded, np.int32).take(known)
        else:
            numbers = np.fromiter(map(self._numbers.__getitem__, text.words), np.int32)
            if text.limits is not None:
                self._limits[len(self._tokens)] = text.limits
        self._tokens.frombytes(numbers.take(text.tokens).view(np.uint8).data)
        self._lengths.frombytes(np.diff(text.offsets).view(np.uint8).data)

    def finish(self) -> Text:
        """Return the sentences added since the last call.

        Words keep their numbers from call to call.
        """
        tokens = np.array(self._tokens, np.int32)
        text = Text(list(self._numbers), tokens, offsets_of(np.array(self._lengths, np.int64)))
        if self._limits:
            text = text._replace(limits=(limits := text.all_limits))
            for first, sentence_limits in self._limits.items():
                limits[first : first + len(sentence_limits)] = sentence_limits
        self._start()
        return text


def number_sentences(sentences: Iterable[Sequence[str]]) -> Text:
    builder = TextBuilder()
    for sentence in sentences:
        builder.add(sentence)
    return builder.finish()


def number_lines(sentences: Sequence[Sentence]) -> Text | EncodedText:
    """Number sentences, cutting strings at spaces. Many strings go to a kernel."""
    if len(sentences) >= _WORTH_A_KERNEL and set(map(type, sentences)) == {str}:
        lines = "\n".join([*sentences, ""]).encode(errors="surrogatepass")  # type: ignore[list-item]
        text = EncodedText(*_numbering().number(lines))
        if len(text.offsets) == len(sentences) + 1:  # or else a sentence holds a newline
            return text
    return number_sentences(map(as_tokens, sentences))


def number_pairs(pairs: Iterable[tuple[Sequence[str], Sequence[str]]]) -> Texts:
    source, target = TextBuilder(), TextBuilder()
    for left, right in pairs:
        source.add(left)
        target.add(right)
    return source.finish(), target.finish()


def number_items(items: Iterable[str]) -> tuple[list[str], np.ndarray]:
    """Return the distinct items in order of appearance, and each item's number."""
    numbers: defaultdict[str, int] = defaultdict(count().__next__)
    numbered = np.fromiter(map(numbers.__getitem__, items), np.int32)
    return list(numbers), numbered
