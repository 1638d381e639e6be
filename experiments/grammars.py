"""Table 1 and Figure 3 of Zhang and Gildea's bilexical paper, and what pruning and brackets save.

Grammars learn from the pairs of up to 25 words in hansards-enfr-10k and in the English and French
PUD treebanks, and from all the Hansards test pairs. Dependencies are scored on those PUD pairs.
"""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from common import arguments, best_time, print_header, print_row, read_set
from itg_torch.chart.labelled.parsing import expect
from matplotlib.figure import Figure

from itg_torch import Aligner
from itg_torch.chart.labelled import parsing
from itg_torch.chart.labelled.nonterminals import Rules
from itg_torch.chart.pruned.tic_tac_toe import write_mask
from itg_torch.formats.brackets import limits
from itg_torch.formats.treebanks import read_trees
from itg_torch.metrics.alignment import score_links
from itg_torch.metrics.dependencies import attachment_scores
from itg_torch.models import em
from itg_torch.models.settings import Settings
from itg_torch.models.stage import Stage
from itg_torch.pipeline import aligning, config, inputs
from itg_torch.pipeline.training import Training
from itg_torch.runtime.run import Run

LONGEST = 25


def changed(model: Stage, **changes: dict) -> Stage:
    return replace(
        model, settings=config.load(Settings, "default", model.settings.model_dump(), **changes)
    )


def shards_of(model: Stage, pairs: list):  # noqa: ANN201
    return aligning.shards_of(aligning.folded(inputs.read_texts(pairs)), model.lexicon)


def batches(model: Stage, pairs: list) -> list:
    return [
        b for shard in shards_of(model, pairs) for b in shard.batches(model.lexicon.ratios(shard))
    ]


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


def hooks(model: Stage, test: list, picture: Path | None) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    print_header("BLITG E-step, beam", "words", "ms with hooks", "ms without", "ratio")
    for axis, beam, lengths in zip(
        figure.subplots(1, 2), (0, 1e-5), ((5, 10, 15, 20), (5, 10, 15, 20, 25)), strict=True
    ):
        pruned = changed(model, grammar={"beam": beam})
        rows = []
        for length in lengths:
            pairs = [
                pair for pair in test if len(pair[0]) == length and abs(len(pair[1]) - length) <= 1
            ][:2]
            problems = [
                item[2] for batch in batches(pruned, pairs) for item in pruned._problems(batch, 60)
            ]
            rows.append([
                1000 * np.mean([best_time(partial(expect, p, use), 0.1, 1) for p in problems])
                for use in (True, False)
            ])  # fmt: skip
            print_row(f"{beam:g}", length, *rows[-1], rows[-1][1] / rows[-1][0])
        axis.plot(lengths, rows, "o-", label=["with hooks", "without"])
        axis.set(title="pruned" if beam else "unpruned", xlabel="words", ylabel="ms a pair")
        axis.legend()
    if picture:
        figure.savefig(picture, dpi=100)


def brackets() -> None:
    def halves(start: int, stop: int) -> list:
        middle = (start + stop) // 2
        return (
            [(start, stop), *halves(start, middle), *halves(middle, stop)]
            if stop - start > 1
            else []
        )

    def parse(side: np.ndarray, rules: Rules) -> int:
        forest = parsing.forest_of(side, side, rules.leaf[1:, 1:, 0].copy(), 0.0, 60)
        parsing.expect(parsing.Labelled(forest, rules))
        return len(forest.edge)

    print_header("fully bracketed, words", "edges over n m", "ms", "microseconds over n m")
    for n in (25, 50, 100, 200):
        run = partial(
            parse,
            limits(n, halves(0, n)),
            Rules(np.ones((n + 1, n + 1, 5)), np.ones((5, 2, 5, 5)), np.ones(5)),
        )
        seconds = best_time(run, 0.2, 1)
        print_row(n, run() / n**2, 1000 * seconds, 1e6 * seconds / n**2)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument(
        "--configs", nargs="+", default=["ibm1", "sitg", "sitg-5", "sitg-10", "litg", "blitg"]
    )
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--picture", type=Path)
    options = parser.parse_args()
    corpus = read_set(options.data, "hansards-enfr-10k")
    run = Run(options.threads)
    test, others = (
        list(inputs.token_pairs(p, False))
        for p in (corpus.text["test"], corpus.text["dev"] + corpus.text["train"])
    )
    banks = [
        read_trees(options.data / "syntax" / "ud" / f"{side}_pud-ud-test.conllu")
        for side in ("en", "fr")
    ]
    trees = [
        pair
        for pair in zip(*banks, strict=True)
        if max(len(tree.words) for tree in pair) <= LONGEST
    ]
    pud = [(english.words, french.words) for english, french in trees]
    text = test + pud + [pair for pair in others if max(map(len, pair)) <= LONGEST]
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
        model = models[name] = Training(text, name, False, run).model
        seconds = f"{time.perf_counter() - start:.0f}"
        results = Aligner(model).align(test + pud, threads=options.threads)
        aer = (
            100
            * score_links(
                (result.links for result in results[: len(test)]), corpus.gold["test"]
            ).aer
        )
        for choice in ("model",) if "litg" in name else ("left", "right"):
            print_row(
                f"{name}, {choice} heads",
                aer,
                *attachment([r.heads(choice) for r in results[len(test) :]]),
                seconds,
            )
    if "sitg" in models:
        pruning(models["sitg"], test, corpus.gold["test"])
    if "blitg" in models:
        hooks(models["blitg"], test, options.picture)
        shards = shards_of(
            models["blitg"], [p for p in test + others if max(map(len, p)) <= LONGEST]
        )
        start = time.perf_counter()
        for shard in shards:
            list(em.over_batches(models["blitg"].lexicon, shard, models["blitg"].expect, run))
        print(
            f"\nOne BLITG E-step over {shards.pairs:,} pairs: {time.perf_counter() - start:.0f} s"
        )
    brackets()


if __name__ == "__main__":
    main()
