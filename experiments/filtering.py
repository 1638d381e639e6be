"""How well `itg rank` tells true pairs from noise, and what fraction of gold an ITG covers.

A fifth of the training pairs are spoilt, in four ways that are equally common. The model learns
from that noisy text, as it would in use. A kind's figure is the percent of it in the lowest fifth.
"""

from collections import Counter

import numpy as np
from common import SETS, Pairs, arguments, print_header, print_row, read_set
from scipy.stats import mannwhitneyu

from itg_torch import Aligner
from itg_torch.align.ranking import rank_score
from itg_torch.metrics.coverage import Verdict, judge

KINDS = ("misaligned", "copies", "figures", "symbols")


def spoilt(pairs: Pairs, rng: np.random.Generator) -> tuple[Pairs, list[np.ndarray]]:
    """Return the noisy text, and the lines of each kind of noise."""
    lines = np.array_split(rng.permutation(len(pairs))[: len(pairs) // 5], len(KINDS))
    noisy = list(pairs)
    # The other target has the same length, so that length alone says nothing.
    by_length = sorted(lines[0], key=lambda line: pairs[line][1].count(" "))
    for line, other in zip(by_length, np.roll(by_length, 1), strict=True):
        noisy[line] = pairs[line][0], pairs[other][1]
    for line in lines[1]:
        noisy[line] = (pairs[line][0],) * 2
    for line in lines[2]:
        row = " ".join(map(str, rng.integers(0, 3000, rng.integers(2, 12))))
        noisy[line] = row, row + rng.choice(["", " ."])
    for line in lines[3]:
        mark = "*-=_#|"[rng.integers(6)]
        source, target = (" ".join(mark * count) for count in rng.integers(3, 9, 2).tolist())
        noisy[line] = source, target
    return noisy, lines


def main() -> None:
    options = arguments(__doc__, SETS).parse_args()
    coverage = "% of test gold: ITG over words", "with phrases as leaves too"
    print_header("set", "area under ROC, %", "by the plain score", *KINDS, *coverage)
    for name in options.sets:
        corpus = read_set(options.data, name)
        pairs = [pair for pair in dict.fromkeys(corpus.everything) if all(pair)]
        noisy, lines = spoilt(pairs, np.random.default_rng(0))
        plain = [x.score for x in Aligner.train(noisy, threads=1).align(noisy, threads=1)]
        ranked = [rank_score(x, *pair) for x, pair in zip(plain, noisy, strict=True)]
        false = np.isin(np.arange(len(pairs)), np.concatenate(lines))
        areas = (
            100 * mannwhitneyu(x[~false], x[false]).statistic / false.sum() / (~false).sum()
            for x in map(np.array, (ranked, plain))
        )
        lowest = np.argsort(ranked)[: false.sum()]
        verdicts = Counter(judge(pair.sure) for pair in corpus.gold["test"])
        words, phrases = (
            100 * verdicts[v] / verdicts.total() for v in (Verdict.WORDS, Verdict.PHRASES)
        )
        caught = (100 * np.isin(x, lowest).mean() for x in lines)
        print_row(name, *areas, *caught, words, words + phrases)


if __name__ == "__main__":
    main()
