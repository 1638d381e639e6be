"""How well the sentence score tells true pairs from shuffled ones, and what share ITGs cover.

A fifth of the training pairs get another pair's target of the same length, so that length alone
says nothing. The model learns from that noisy text, as it would in use.
"""

from collections import Counter

import numpy as np
from common import SETS, arguments, print_header, print_row, read_set
from scipy.stats import mannwhitneyu

from itg_torch import Aligner
from itg_torch.metrics.coverage import Verdict, judge


def main() -> None:
    options = arguments(__doc__, SETS).parse_args()
    print_header(
        "set", "area under ROC, %", "% of false pairs in the lowest fifth",
        "% of test gold: ITG over words", "with phrases as leaves too",
    )  # fmt: skip
    for name in options.sets:
        corpus = read_set(options.data, name)
        rng = np.random.default_rng(0)
        pairs = [pair for pair in dict.fromkeys(corpus.everything) if all(pair)]
        chosen = sorted(
            rng.permutation(len(pairs))[: len(pairs) // 5], key=lambda i: pairs[i][1].count(" ")
        )
        noisy = list(pairs)
        for line, other in zip(chosen, np.roll(chosen, 1), strict=True):
            noisy[line] = pairs[line][0], pairs[other][1]
        scores = np.array(
            [result.score for result in Aligner.train(noisy, threads=1).align(noisy, threads=1)]
        )
        false = np.isin(np.arange(len(pairs)), chosen)
        area = mannwhitneyu(scores[~false], scores[false]).statistic / false.sum() / (~false).sum()
        caught = false[np.argsort(scores)[: false.sum()]].mean()
        verdicts = Counter(judge(pair.sure) for pair in corpus.gold["test"])
        words, phrases = (
            100 * verdicts[v] / verdicts.total() for v in (Verdict.WORDS, Verdict.PHRASES)
        )
        print_row(name, 100 * area, 100 * caught, words, words + phrases)


if __name__ == "__main__":
    main()
