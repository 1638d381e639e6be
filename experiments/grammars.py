"""Table 1 of Zhang and Gildea's bilexical paper, and what pruning saves.

Grammars learn from the pairs of up to 25 words in hansards-enfr-10k and in the English and French
PUD treebanks, and from all the Hansards test pairs. Dependencies are scored on those PUD pairs.
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import arguments, print_header, print_row, read_set

from itg_torch import Aligner
from itg_torch.align import aligning
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.stage import Stage
from itg_torch.align.training import Training
from itg_torch.chart.core.pruning.tic_tac_toe_kernel import write_mask
from itg_torch.corpus import numbering
from itg_torch.corpus.normalisation import folded
from itg_torch.corpus.tokens import token_pairs
from itg_torch.formats import configs
from itg_torch.formats.treebanks import read_trees
from itg_torch.metrics.alignment import score_links
from itg_torch.metrics.dependencies import attachment_scores
from itg_torch.runtime.run import Run

LONGEST = 25


def changed(model: Stage, **changes: dict) -> Stage:
    return replace(
        model, settings=configs.load(Settings, "default", model.settings.model_dump(), **changes)
    )


def batches(model: Stage, pairs: list) -> list:
    shards = aligning.shards_of(folded(numbering.read(pairs)), model.lexicon)
    return [batch for shard in shards for batch in shard.batches(model.lexicon.ratios(shard))]


def pruning(model: Stage, test: list, gold: list) -> None:
    short = [index for index, pair in enumerate(test) if max(map(len, pair)) <= LONGEST]
    test, gold = [test[index] for index in short], [gold[index] for index in short]
    print_header("SITG, beam", "% of cells removed", "AER")
    for beam in (0, 1e-7, 1e-5, 1e-3):
        kept = total = 0
        for batch in batches(model, test):
            odds = np.exp(model.rule_scores(batch).odds)
            for first, n, m in batch.shapes:
                mask = np.zeros((n + 1, n + 1, m + 1, m + 1))
                write_mask(odds[first : first + n * m].reshape(n, m), beam, mask)
                kept, total = kept + mask.sum(), total + n * (n + 1) * m * (m + 1) / 4
        results = Aligner(changed(model, sitg={"beam": beam})).align(test)
        print_row(
            f"{beam:g}",
            100 - 100 * kept / total,
            f"{100 * score_links((r.links for r in results), gold).aer:.2f}",
        )


def texts(data: Path) -> tuple[list, list, list]:
    """The Hansards test pairs, the short PUD pairs' trees, and all that the grammars learn from."""
    corpus = read_set(data, "hansards-enfr-10k")
    test, others = (
        list(token_pairs(pairs, False))
        for pairs in (corpus.text["test"], corpus.text["dev"] + corpus.text["train"])
    )
    folder = data / "syntax" / "ud"
    banks = [read_trees(folder / f"{side}_pud-ud-test.conllu") for side in ("en", "fr")]
    trees = [
        pair
        for pair in zip(*banks, strict=True)
        if max(len(tree.words) for tree in pair) <= LONGEST
    ]
    pud = [(english.words, french.words) for english, french in trees]
    return test, trees, test + pud + [pair for pair in others if max(map(len, pair)) <= LONGEST]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument(
        "--configs", nargs="+", default=["ibm1", "sitg", "sitg-5", "sitg-10", "litg", "blitg"]
    )
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--models", type=Path, help="a folder to save them in")
    options = parser.parse_args()
    gold = read_set(options.data, "hansards-enfr-10k").gold["test"]
    test, trees, text = texts(options.data)
    pud = [(english.words, french.words) for english, french in trees]
    models = {}

    def attachment(predicted: list) -> list[str]:
        scores = (
            attachment_scores(
                (both_heads[side] for both_heads in predicted), (pair[side].heads for pair in trees)
            )
            for side in range(2)
        )
        return [f"{100 * directed:.1f} ({100 * undirected:.1f})" for directed, undirected in scores]

    print(f"{len(text):,} pairs, of which {len(pud)} from PUD; {options.threads} threads")
    print_header("model", "AER", "English attachment (undirected)", "French", "seconds of training")
    print_row(
        "each word to the next",
        "",
        *attachment([[[*range(2, len(s) + 1), 0] for s in pair] for pair in pud]),
        "",
    )
    for name in options.configs:
        start = time.perf_counter()
        model = models[name] = Training(text, name, False, Run(options.threads)).model
        seconds = f"{time.perf_counter() - start:.0f}"
        results = Aligner(model).align(test + pud, threads=options.threads)
        aer = 100 * score_links((result.links for result in results[: len(test)]), gold).aer
        if options.models:
            options.models.mkdir(exist_ok=True)
            Aligner(model).save(options.models / name)
        for choice in ("model",) if "litg" in name else ("left", "right"):
            print_row(
                f"{name}, {choice} heads",
                aer,
                *attachment([r.heads(choice) for r in results[len(test) :]]),
                seconds,
            )
    if "sitg" in models:
        pruning(models["sitg"], test, gold)


if __name__ == "__main__":
    main()
