"""A corpus with links, numbered for extraction."""

from array import array
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from itg_torch.chart.core.tree import Tree
from itg_torch.corpus.text import TextBuilder
from itg_torch.formats.links import Link
from itg_torch.formats.moses import BARS, escape
from itg_torch.runtime.arrays import offsets_of
from itg_torch.translate.phrases.phrase_pairs import SOURCE, TARGET, Linked


class LinkedText(NamedTuple):
    """A corpus with links, whose words are numbered in the order in which a phrase table's lines
    sort.
    """

    words: list[str]
    corpus: Linked
    spans: np.ndarray  # (spans, 5) pair, s, t, u, v of the phrases that trees give
    by_links: bool  # whether all that the links allow are phrases too

    @property
    def pad(self) -> int:
        return self.words.index(BARS)


def link_text(
    pairs: Iterable[tuple[Sequence[str], Sequence[str], Iterable[Link], Tree | None]],
) -> LinkedText:
    """Number a corpus with links or trees.\n\nWith trees, the phrases are the nodes that hold a
    link, except the root (Sánchez and Benedí 2006, section 3).
    """
    builders = (TextBuilder(), TextBuilder())
    links = array("q")
    offsets = [0]
    spans = array("q")
    has_trees = False
    for number, (source, target, pair_links, tree) in enumerate(pairs):
        builders[0].add(source)
        builders[1].add(target)
        links.extend(chain.from_iterable(pair_links))
        offsets.append(len(links) // 2)
        has_trees |= tree is not None
        for _, rows, columns in tree.nodes if tree else ():
            if (*rows, *columns) != (0, len(source), 0, len(target)):
                spans.extend((number, *rows, *columns))
    texts = [builder.finish() for builder in builders]
    words = sorted(
        {BARS, *(escape(word) for text in texts for word in text.words)}, key=lambda w: w + " "
    )
    rank = {word: number for number, word in enumerate(words)}
    source, target = (
        np.array([rank[escape(w)] for w in text.words], np.int32)[text.tokens] for text in texts
    )
    corpus = Linked(
        source,
        texts[0].offsets,
        target,
        texts[1].offsets,
        np.array(links, np.int64).reshape(-1, 2),
        np.array(offsets),
    )
    return LinkedText(words, corpus, np.array(spans).reshape(-1, 5), not has_trees)


def word_counts(text: LinkedText) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Count how often each source word is linked to each target word.

    Unaligned words go with `pad`.
    """
    corpus = text.corpus
    pair = text.corpus.pair_of_links
    i = corpus.source_offsets[pair] + corpus.links[:, SOURCE]
    j = corpus.target_offsets[pair] + corpus.links[:, TARGET]
    alone = np.delete(corpus.source, i), np.delete(corpus.target, j)
    source = np.concatenate([corpus.source[i], alone[0], np.full(len(alone[1]), text.pad)])
    target = np.concatenate([corpus.target[j], np.full(len(alone[0]), text.pad), alone[1]])
    keys, counts = np.unique(source.astype(np.int64) << 32 | target, return_counts=True)
    return keys >> 32, keys & 0xFFFFFFFF, counts


def concatenated(first: Linked, second: Linked) -> Linked:
    parts = []
    for at in range(0, len(first), 2):
        parts.append(np.concatenate([first[at], second[at]]))
        parts.append(np.append(first[at + 1], first[at + 1][-1] + second[at + 1][1:]))
    return Linked(*parts)


def with_links(corpus: Linked, kept: np.ndarray) -> Linked:
    """Keep only the links that a mask selects."""
    offsets = offsets_of(kept)[corpus.link_offsets]
    return corpus._replace(links=corpus.links[kept], link_offsets=offsets)
