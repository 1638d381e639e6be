"""Putting a caller's brackets on the sentences that they belong to."""

import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from itg_torch.corpus.brackets import Bracketed
from itg_torch.corpus.tokens import Sentences, as_tokens
from itg_torch.formats.treebanks import read_trees, spans_over
from itg_torch.runtime.errors import InputError, at_line, counted, name_of
from itg_torch.runtime.files import PathLike

Given = PathLike | Iterable[Iterable[tuple[int, int]]] | None


class Brackets(NamedTuple):
    """For each side, a treebank file or each sentence's half-open spans."""

    source: Given = None
    target: Given = None
    encoding: str | None = None

    @property
    def given(self) -> bool:
        return self.source is not None or self.target is not None

    def on(self, pairs: Iterable[Sentences]) -> Iterable[Sentences]:
        """Attach the brackets to the sentences of the pairs, as those are read."""
        for side, given in enumerate((self.source, self.target)):
            pairs = pairs if given is None else self._on_side(pairs, side, given)
        return pairs

    def _on_side(self, pairs: Iterable[Sentences], side: int, given: Given) -> Iterator[Sentences]:
        path = given if isinstance(given, str | os.PathLike) else None
        name = name_of(path) if path else ("source_brackets", "target_brackets")[side]
        trees: list = read_trees(path, self.encoding) if path else list(given)  # type: ignore[arg-type]
        used, number = 0, 0
        for number, pair in enumerate(pairs, 1):
            tokens = as_tokens(pair[side])
            if path and not tokens and (used == len(trees) or trees[used].words):
                yield pair  # a treebank cannot always hold an empty sentence
                continue
            if used == len(trees):
                raise InputError(
                    f"{name} ends after {counted(used, 'sentence')}, before line {number:,} of the"
                    " text. Give brackets for each."
                )
            spans = spans_over(trees[used], len(tokens)) if path else trees[used]
            used = used + 1
            if spans is None and path:
                found = f"{len(trees[used - 1].words)} words, but line {number:,} of the text has"
                found += f" {len(tokens)}"
                raise at_line(
                    path, trees[used - 1].line, f"the tree has {found}. Use the same tokens."
                )
            try:
                bracketed = Bracketed(tokens, spans or ())
            except (ValueError, TypeError) as error:
                raise InputError(
                    f"{name}, sentence {number:,}: {error}. Give (start, end) pairs."
                ) from None
            yield (pair[0], bracketed) if side else (bracketed, pair[1])
        if any(tree.words if path else True for tree in trees[used:]):
            raise InputError(
                f"{name} has {counted(len(trees), 'sentence')} but the text has {number:,}."
                " Give one for each line."
            )
