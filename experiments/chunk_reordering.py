"""Tables 3, 5, 6 and 7 of Zhang, Zens and Ney (2007): chunking, and translating lattices.

The chunker learns from CoNLL-2000, and translation is from English to Japanese on the Tanaka
corpus. Rates include tagging, chunking and building the lattice. p is the paired bootstrap's for
BLEU, against the first row.
"""

import tempfile
from pathlib import Path

import numpy as np
from common import mean, print_header, print_row
from systems import built, decode_in_turn, read_corpus, scores, system_arguments

from itg_torch.formats import configs
from itg_torch.formats.chunks import read_chunked
from itg_torch.formats.moses import as_keys
from itg_torch.metrics.chunks import chunk_scores
from itg_torch.metrics.translation import bleu, paired_bootstrap
from itg_torch.translate.reorder.chunker import Chunker

ROWS = [
    ("phrase", "limit:6"), ("phrase", "monotone"), ("phrase", "free"), ("phrase", "itg"),
    ("chunk", "monotone"), ("chunk", "limit:6"), ("chunk", "itg"), ("pos", "monotone"),
]  # fmt: skip


def chunking(data: Path, path: Path) -> None:
    folder = data / "syntax" / "conll2000"
    if not path.exists():
        Chunker.train(read_chunked(folder / "train.txt"), lambda *_: None).save(path)
    gold = read_chunked(folder / "test.txt")
    chunker = Chunker.load(path)
    given, predicted = (
        chunk_scores(chunker.chunk(gold, t), gold) for t in ([s.tags for s in gold], None)
    )
    print_header("tags", *given)
    for name, row in (("gold", given), ("predicted", predicted)):
        print_row(name, *(f"{value:.2f}" for value in row.values()))


def main() -> None:
    options = system_arguments(__doc__).parse_args()
    scratch = tempfile.TemporaryDirectory()
    chunker = (options.systems or Path(scratch.name)) / "conll2000.chunker"
    chunking(options.data, chunker)
    corpus = read_corpus(options.data, "tanaka-enja")
    systems = {"phrase": built(options, corpus, "phrase")}
    pairs = getattr(corpus, options.part)
    for level in ("chunk", "pos"):
        settings = dict(configs.values_of("chunk-lattice")) | {"lattice": {"level": level}}
        systems[level] = built(options, corpus, level, settings, chunker=chunker)
    metric = bleu([[target for _, target in pairs]])
    outputs = decode_in_turn([(systems[name], {"reordering": way}) for name, way in ROWS], pairs)
    print_header("system", "search", "WER", "PER", "NIST", "BLEU", "p", "sentences a CPU second")
    for (name, reordering), (lines, rate) in zip(ROWS, outputs, strict=True):
        chance = f"{paired_bootstrap(metric, lines, outputs[0].lines):.3f}"
        print_row(
            name,
            reordering,
            *scores(lines, pairs, "WER", "PER", "NIST", "BLEU"),
            chance,
            round(rate),
        )
    print_header("level", "arcs a word", "rules", "rules used")
    for level in ("chunk", "pos"):
        reorderer = systems[level]._reorderer
        density = systems[level]._system.settings.search.density
        sentences = reorderer.chunker.chunk([source.split() for source, _ in pairs])
        sizes = (
            len(reorderer.lattice(sentence, density).word) / len(sentence) for sentence in sentences
        )
        matched = [
            reorderer.windows([u[2] for u in sentence.units(level)])[2] for sentence in sentences
        ]
        sizes_of = np.unique(as_keys(reorderer.rules.left), return_counts=True)[1]
        used = sizes_of[np.unique(np.concatenate(matched))].sum()
        print_row(level, mean(sizes), f"{len(reorderer.rules.left):,}", f"{used:,}")


if __name__ == "__main__":
    main()
