"""F1 of English chunks projected to the translation, against their projection by the gold links.

The chunker learns from CoNLL-2000. A chunk's reference runs from the first to the last word that
its sure gold links reach, and only the same span is right. "Ends" projects a system's links in that
way. "Alone" is `Alignment.project` of one chunk at a time, and "apart" of all, which may then not
overlap. eflomal has prefixes of 4, and the symmetrisation that is best for each figure.
"""

import itertools
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import peers
from alignment import head
from common import SETS, AlignmentSet, arguments, mean, print_header, print_row, read_set

from itg_torch import Aligner, Alignment
from itg_torch.align.projection.candidates import Span
from itg_torch.formats.chunks import read_chunked
from itg_torch.formats.links import Link
from itg_torch.formats.text import split
from itg_torch.metrics.symmetrize import METHODS, symmetrize
from itg_torch.translate.reorder.chunker import Chunker

Spans = Sequence[Sequence[Span | None]]  # by pair and chunk


def english_first(corpus: AlignmentSet, name: str) -> AlignmentSet:
    if not name.endswith("en"):
        return corpus
    text = {part: [pair[::-1] for pair in pairs] for part, pairs in corpus.text.items()}
    gold = {
        part: [links._replace(sure=frozenset(x[::-1] for x in links.sure)) for links in pairs]
        for part, pairs in corpus.gold.items()
    }
    return AlignmentSet(text, gold)


def ends(chunks: Spans, links: Iterable[Iterable[Link]]) -> Spans:
    def of(span: Span, pair: Iterable[Link]) -> Span | None:
        reached = [j for i, j in pair if span[0] <= i < span[1]]
        return (min(reached), max(reached) + 1) if reached else None

    return [[of(span, pair) for span in spans] for spans, pair in zip(chunks, links, strict=True)]


def three_ways(chunks: Spans, results: list[Alignment], wanted: Spans) -> list[float]:
    pairs = list(zip(results, chunks, strict=True))
    alone = [[result.project([span])[0] for span in spans] for result, spans in pairs]
    apart = [result.project(spans) for result, spans in pairs]
    return [f1(x, wanted) for x in (ends(chunks, (r.links for r in results)), alone, apart)]


def f1(found: Spans, wanted: Spans) -> float:
    pairs = list(zip(itertools.chain(*found), itertools.chain(*wanted), strict=True))
    right = sum(a is not None and a == b for a, b in pairs)
    return 200 * right / sum((a is not None) + (b is not None) for a, b in pairs)


def eflomal(corpus: AlignmentSet, chunks: Spans, wanted: Spans) -> list[float]:
    pairs = corpus.text["test"]
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "forward"), Path(folder, "backward")
        peers.eflomal(peers.write_text(corpus.everything, Path(folder)), *paths, prefix=4)
        both = list(zip(*(head(path, len(pairs)) for path in paths), strict=True))
    scores = []
    for method in METHODS:
        links = [symmetrize(*pair, method) for pair in both]
        results = [Alignment(*map(split, p), x) for p, x in zip(pairs, links, strict=True)]
        scores.append(three_ways(chunks, results, wanted))
    return np.max(scores, 0).tolist()


def main() -> None:
    options = arguments(__doc__, SETS).parse_args()
    training = read_chunked(options.data / "syntax" / "conll2000" / "train.txt")
    chunker = Chunker.train(training, lambda *_: None)
    print_header("Set", "eflomal: ends", "Alone", "Apart", "Ours: ends", "Alone", "Apart")
    rows = []
    for name in options.sets:
        corpus = english_first(read_set(options.data, name), name)
        results = Aligner.train(corpus.everything).align(corpus.text["test"])
        chunked = chunker.chunk([result.source for result in results])
        chunks = [[chunk[:2] for chunk in sentence.chunks] for sentence in chunked]
        wanted = ends(chunks, (links.sure for links in corpus.gold["test"]))
        rows.append(eflomal(corpus, chunks, wanted) + three_ways(chunks, results, wanted))
        print_row(name, *rows[-1])
    print_row("Mean", *map(mean, zip(*rows, strict=True)))


if __name__ == "__main__":
    main()
