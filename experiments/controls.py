"""Does the ITG earn its time? Test AER of decoders with and without one, on the same posteriors.

Each is tuned on the dev gold of all the sets at once. Those with the attachment step get the search
of `tune_decoding.py`, from the default's settings. The charts of `learnt_chart.py` keep the links
whose marginals pass a threshold.
"""

import math
import time
from functools import cache

import aligners
import numpy as np
import torch
from common import SETS, arguments, mean, print_header, print_row, read_set
from learnt_chart import LearntChart
from scipy.optimize import linear_sum_assignment
from tune_decoding import Decoder, Scored, by_itg, error_rates, search

from itg_torch.align.grammars.seeded import SeededItg
from itg_torch.chart.forest.guided_kernel import IN_TREE


def marked(links: np.ndarray) -> np.ndarray:
    return (links * IN_TREE).astype(np.uint8)


def by_threshold(model: SeededItg, scored: Scored) -> np.ndarray:
    return marked(model.link_scores(scored.posteriors.links)[1] > 0)


def by_matching(model: SeededItg, scored: Scored) -> np.ndarray:
    gains = np.maximum(model.link_scores(scored.posteriors.links)[1], 0)
    links = np.zeros(len(gains), bool)
    for first, n, m in scored.batch.shapes:
        i, j = linear_sum_assignment(gains[first : first + n * m].reshape(n, m), maximize=True)
        links[first + i * m + j] = True
    return marked(links & (gains > 0))


def attached(decoder: Decoder, devs: list[Scored], tests: list[Scored]) -> list[list[float]]:
    settings = search(decoder, devs)
    return [error_rates(decoder, settings, sets) for sets in (devs, tests)]


def oriented(devs: list[Scored], tests: list[Scored]) -> list[list[float]]:
    marginals = cache(LearntChart(has_phrases=False).learn(devs).marginals)
    return attached(lambda model, x: marked(marginals(x) > model.settings.itg.centre), devs, tests)


def phrasal(devs: list[Scored], tests: list[Scored]) -> list[list[float]]:
    marginals = cache(LearntChart(has_phrases=True).learn(devs).marginals)

    def rates(threshold: float, sets: list[Scored]) -> list[float]:
        return [x.aer(marginals(x) > threshold) for x in sets]

    best = min(np.arange(0.15, 0.7, 0.025), key=lambda x: mean(map(math.log, rates(x, devs))))
    return [rates(best, sets) for sets in (devs, tests)]


DECODERS = {
    "threshold": lambda *parts: attached(by_threshold, *parts),
    "matching": lambda *parts: attached(by_matching, *parts),
    "itg": lambda *parts: attached(by_itg, *parts),
    "orientation": oriented,
    "phrases": phrasal,
}


def main() -> None:
    parser = arguments(__doc__, SETS)
    aligners.add_options(parser)
    parser.add_argument("--decoders", nargs="+", default=list(DECODERS))
    options = parser.parse_args()
    torch.set_num_threads(1)
    devs, tests = [], []
    for name in options.sets:
        text, gold = read_set(options.data, name)
        model = aligners.trained(options, name)
        devs.append(Scored(model, text["dev"], gold["dev"]))
        tests.append(Scored(model, text["test"], gold["test"]))
    print_header("decoder", *options.sets, "mean", "mean on dev", "seconds, with tuning")
    for name in options.decoders:
        start = time.perf_counter()
        dev, test = DECODERS[name](devs, tests)
        means = (f"{mean(rates):.2f}" for rates in (test, dev))
        print_row(name, *test, *means, round(time.perf_counter() - start))


if __name__ == "__main__":
    main()
