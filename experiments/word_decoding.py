"""Tables 3 and 4 and Figure 5 of Zhang and Gildea (2006): work and BLEU of the word decoders.

The sentences are the first of each test set with at most 20 words. Bigram search has two candidates
a word, and trigram search five, with the weights that were tuned for bigrams.
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import arguments, print_header, print_row
from matplotlib.figure import Figure
from systems import read_corpus

from itg_torch import Translator
from itg_torch.corpus.text import number_sentences
from itg_torch.metrics.translation import bleu
from itg_torch.runtime.run import Run
from itg_torch.translate.decode.word.system import WordSystem
from itg_torch.translate.lm.kneser_ney import estimate
from itg_torch.translate.lm.model import LanguageModel

# The language model's order, then method, heuristic, hooks and beam.
SEARCHES = [
    (2, "astar", "uniform", False, 0),
    (2, "astar", "uniform", True, 0),
    (2, "astar", "paper", False, 0),
    (2, "astar", "paper", True, 0),
    (2, "astar", "dual", True, 0),
    *(
        (2, *kind, beam)
        for kind in (("astar", "paper", True), ("cyk", "uniform", False))
        for beam in (1e-4, 1e-3, 1e-2, 0.1)
    ),
    (3, "astar", "paper", True, 1e-3),
    (3, "astar", "paper", True, 1e-2),
    (3, "cyk", "uniform", False, 1e-3),
    (3, "astar", "dual", True, 1e-2),
]


def run_set(data: Path, name: str, count: int, axes: list) -> None:
    _, train, dev, test = read_corpus(data, name)
    test = [(source.split(), target) for source, target in test if len(source.split()) <= 20]
    test = test[:count]
    sources = [source for source, _ in test]
    metric = bleu([[target for _, target in test]])
    systems: dict[int, WordSystem] = {
        2: Translator.build(train, dev, "word-itg", threads=1)._system
    }
    trigram = LanguageModel(estimate(number_sentences(target.split() for _, target in train), 3))
    systems[3] = replace(systems[2].changed("table", order=3, candidates=5), language=trigram)
    lengths = np.array(list(map(len, sources)))
    curves = {}
    print_header(name, "method", "heuristic", "hooks", "beam", "combinations", "ms", "BLEU")
    for order, method, heuristic, hooks, beam in SEARCHES:
        changes = {"method": method, "heuristic": heuristic, "hooks": hooks, "beam": beam}
        start = time.perf_counter()
        results = systems[order].changed("search", **changes).translate(sources, Run())
        milliseconds = 1000 * (time.perf_counter() - start) / len(sources)
        assert beam or all(result.exact for result in results)
        work = np.array([r.combinations for r in results])
        quality = metric.score(list(map(str, results)))
        print_row(
            f"{order}-gram",
            method,
            heuristic,
            "yes" if hooks else "no",
            f"{beam:g}",
            f"{work.mean():,.0f}",
            milliseconds,
            quality,
        )
        if order == 2 and beam:
            curves.setdefault(method, []).append((work.mean(), quality))
        elif order == 2:
            means = [work[lengths == length].mean() for length in np.unique(lengths)]
            axes[0].semilogy(
                np.unique(lengths), means, ".-", label=heuristic + " with hooks" * hooks
            )
    for method, points in curves.items():
        axes[1].semilogx(*zip(*points, strict=True), "o-", label=f"{method} with a beam")
    axes[0].set(title=name, xlabel="source words", ylabel="combinations, exact A*")
    axes[1].set(title=name, xlabel="combinations", ylabel="BLEU")
    for axis in axes:
        axis.legend(fontsize=8)


if __name__ == "__main__":
    parser = arguments(__doc__, ["tatoeba-zhen", "tanaka-jaen"])
    parser.add_argument("--sentences", type=int, default=200)
    parser.add_argument("--picture", type=Path)
    options = parser.parse_args()
    figure = Figure(figsize=(9, 3.2 * len(options.sets)), layout="constrained")
    for name, row in zip(
        options.sets, figure.subplots(len(options.sets), 2, squeeze=False), strict=True
    ):
        run_set(options.data, name, options.sentences, list(row))
    if options.picture:
        figure.savefig(options.picture, dpi=100)
