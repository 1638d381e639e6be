"""Names, slots and markup, projected to translations in which people marked them too.

Names and slots get the F1 of exact spans. Markup gets the percent of tagged strings that come out
exactly, apart from spaces and square brackets, which follow a house style. The aligner learns from
each set's own text; with an encoder, from the tagged strings alone. Every other sentence, from the
first, is the dev half, on which the weights were chosen.
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from common import arguments, mean, print_header, print_row

from itg_torch import Aligner, Alignment
from itg_torch.align.projection import candidates
from itg_torch.formats.conll import read_conll
from itg_torch.formats.labels import labelled_spans
from itg_torch.formats.markup import marked_line

FILES = {
    "names": {x: ("europarl-ner/en.conll", f"europarl-ner/{x}.conll") for x in ("de", "es")},
    "slots": {x: ("xsid/en.valid.conll", f"xsid/{x}.valid.conll") for x in ("de", "tr", "zh")},
    "markup": {
        x: (f"markup/en{x}_en_dev.json", f"markup/en{x}_{x}_dev.json") for x in ("de", "ja")
    },
}
TAG, STYLE = re.compile(r"<[^<>]+>"), re.compile(r"[ \[\]]")
DEV, HELD_OUT, ALL = slice(0, None, 2), slice(1, None, 2), slice(None)


class Example(NamedTuple):
    pair: Alignment
    given: list[str] | str  # the source's labels, or its text with tags
    wanted: list[str] | str


def labelled(paths: list[Path], **options: str | None) -> list[Example]:
    sides = list(zip(*map(read_conll, paths), strict=True))
    pairs = [(source.tokens, target.tokens) for source, target in sides]
    results = Aligner.train(pairs, **options).align(pairs)
    return [Example(x, a.labels, b.labels) for x, (a, b) in zip(results, sides, strict=True)]


def tagged(paths: list[Path], **options: str | None) -> list[Example]:
    sides = (json.loads(path.read_text("utf-8"))["text"].values() for path in paths)
    rows = [[" ".join(side.split()) for side in row] for row in zip(*sides, strict=True)]
    rows = [row for row in rows if TAG.search(row[0]) or not options["encoder"]]
    pairs = [(marked_line(source).plain.text, TAG.sub("", target)) for source, target in rows]
    results = Aligner.train(pairs, tokenize=True, **options).align(pairs)
    return [Example(x, *row) for x, row in zip(results, rows, strict=True) if TAG.search(row[0])]


def score(examples: list[Example]) -> float:
    found = [(x.pair.project(x.given), x.wanted) for x in examples]
    if isinstance(examples[0].given, str):
        return 100 * mean(STYLE.sub("", a) == STYLE.sub("", b) for a, b in found)
    spans = [[set(labelled_spans(labels)) for labels in both] for both in found]
    return 200 * sum(len(a & b) for a, b in spans) / sum(len(a) + len(b) for a, b in spans)


Sets = dict[str, dict[str, list[Example]]]  # by kind and language


def aligned(data: Path, **options: str | None) -> Sets:
    return {
        kind: {
            language: (tagged if kind == "markup" else labelled)(
                [data / "project" / name for name in names], **options
            )
            for language, names in languages.items()
        }
        for kind, languages in FILES.items()
    }


def scores(sets: Sets, part: slice) -> list[float]:
    """Score each language, and after each kind give the mean of its languages."""
    by_kind = [[score(x[part]) for x in languages.values()] for languages in sets.values()]
    return [x for found in by_kind for x in (*found, mean(found))]


@contextmanager
def weighted(**changes: float) -> Iterator[None]:
    usual = candidates.WEIGHTS
    candidates.WEIGHTS = usual._replace(**changes)
    try:
        yield
    finally:
        candidates.WEIGHTS = usual


def without_tree(sets: Sets) -> Sets:
    """Let every link count as a leaf."""

    def flat(x: Example) -> Example:
        return x._replace(pair=replace(x.pair, _in_tree=[True] * len(x.pair.links)))

    return {k: {name: list(map(flat, x)) for name, x in sets[k].items()} for k in sets}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--encoder")
    parser.add_argument("--tune", action="store_true", help="vary each weight, on the dev halves")
    options = parser.parse_args()
    sets = aligned(options.data, encoder=options.encoder)
    names = [f"{kind} {x}" for kind, languages in FILES.items() for x in (*languages, "mean")]
    print_header("", *names)
    if options.tune:
        print_row("as they are", *scores(sets, DEV))
        for name, value in candidates.WEIGHTS._asdict().items():
            for factor in 0, 2:
                with weighted(**{name: factor * value}):
                    print_row(f"{name} = {factor * value:g}", *scores(sets, DEV))
        return
    print_row("all sentences", *scores(sets, ALL))
    print_row("the held-out halves", *scores(sets, HELD_OUT))
    with weighted(constituent=0):
        print_row("all, without the tree", *scores(without_tree(sets), ALL))
        if not options.encoder:
            sets = aligned(options.data, encoder=None, config="hmm")
            print_row("all, from the HMMs with no ITG", *scores(without_tree(sets), ALL))


if __name__ == "__main__":
    main()
