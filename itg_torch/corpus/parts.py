"""A parallel corpus of any size, as parts of which only one need be in memory."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any, TypeVar

import numpy as np

from itg_torch.corpus.text import Text, Texts
from itg_torch.runtime.arrays import offsets_of
from itg_torch.runtime.ranks import Ranks
from itg_torch.runtime.scratch import Kept, Scratch
from itg_torch.runtime.threads import ordered_map

Result = TypeVar("Result")
Corpus = Sequence[Texts]  # at least one part. All parts have the same lists of words


class StoredCorpus(Corpus):
    """A corpus whose parts are kept in scratch space.

    The last part's words must cover those of all.
    """

    def __init__(self, parts: Iterable[Texts]) -> None:
        self._scratch = Scratch()
        self._parts: list[list[list[Kept]]] = []  # by part, side and array
        self.words: list[list[str]] = []  # by side
        for part in parts:
            self.words = [text.words for text in part]
            self._parts.append([self._keep(text) for text in part])

    def _keep(self, text: Text) -> list[Kept]:
        return [self._scratch.keep(array) for array in text[1:] if array is not None]

    def __len__(self) -> int:
        return len(self._parts)

    def __getitem__(self, index: Any) -> Any:
        return self.text(index, 0), self.text(index, 1)

    def text(self, part: int, side: int) -> Text:
        return Text(self.words[side], *map(self._scratch.fetch, self._parts[part][side]))


def one_side(corpus: Corpus, side: int) -> Iterator[Text]:
    if isinstance(corpus, StoredCorpus):
        return (corpus.text(part, side) for part in range(len(corpus)))
    return (part[side] for part in corpus)


def map_parts(
    function: Callable[[Texts], Result], corpus: Corpus, threads: int
) -> Generator[Result, None, None]:
    """Apply a function to each part, in order. A part is fetched when its turn comes."""
    return ordered_map(lambda part: function(corpus[part]), range(len(corpus)), threads)


def totals_by_side(
    count: Callable[[Texts], Iterable[np.ndarray]], corpus: Corpus, ranks: Ranks, threads: int
) -> list[np.ndarray]:
    """Sum over all parts and ranks what `count` finds in a part: an array for each side."""
    totals: list[Any] = [0, 0]
    with closing(map_parts(lambda texts: list(count(texts)), corpus, threads)) as results:
        for source, target in results:
            totals = [totals[0] + source, totals[1] + target]
    return list(map(ranks.total, totals))


def whole(parts: Iterable[Texts]) -> Texts:
    """Join the parts into one, in memory."""
    source, target = map(_joined, zip(*parts, strict=True))
    return source, target


def _joined(texts: Sequence[Text]) -> Text:
    tokens = np.concatenate([text.tokens for text in texts])
    offsets = offsets_of(np.concatenate([text.lengths for text in texts]))
    if all(text.limits is None for text in texts):
        return Text(texts[0].words, tokens, offsets)
    limits = np.concatenate([text.all_limits for text in texts])
    return Text(texts[0].words, tokens, offsets, limits)


def in_pieces(corpus: Corpus, side: int) -> list[Any]:
    """Return the fields of one side of the `whole`, with each array as an iterator over its
    pieces.
    """

    def offsets() -> Iterator[np.ndarray]:
        yield np.zeros(1, np.int64)
        before = 0
        for text in one_side(corpus, side):
            yield before + text.offsets[1:]
            before += len(text.tokens)

    tokens = (text.tokens for text in one_side(corpus, side))
    has_limits = any(text.limits is not None for text in one_side(corpus, side))
    limits = (text.all_limits for text in one_side(corpus, side)) if has_limits else None
    return [corpus[0][side].words, tokens, offsets(), limits]
