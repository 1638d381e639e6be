"""Searches, one setting at a time, for the `[itg]` and `[attachment]` values with least dev AER.

The aim is the sum of the logs of the sets' AERs, so that a tenth off counts alike on each.
"""

import math
from dataclasses import replace

import numpy as np
from common import SETS, arguments, mean, print_row, read_set

from itg_torch.models.settings import Settings
from itg_torch.models.shards import Batch, cell_offsets
from itg_torch.pipeline.training import Training
from itg_torch.runtime.run import Run

STEPS = {
    "itg": {"centre": 0.05, "agreement": 1, "straight": 0.5, "inverted": 0.5},
    "attachment": {
        "bias": 0.2, "posterior": 0.4, "elsewhere": 0.4, "distance": 0.25, "commonness": 0.1,
        "familiarity": 0.1, "punctuation": 0.6, "edge_between": 0.08, "edge_beyond": 0.08,
        "rival": 0.25,
    },
}  # fmt: skip
LEAST_GAIN = 0.001  # of the mean log AER; less is noise


class Dev:
    """A trained model, its HMMs' posteriors on the dev pairs, and the gold by cell."""

    def __init__(self, training: Training, gold: list) -> None:
        self.model = training.model
        shard = next(iter(training.shards))
        sides = (shard.sides[0].cut(0, len(gold)), shard.sides[1].cut(0, len(gold)))
        cells = cell_offsets(sides)
        ratios = self.model.lexicon.ratios(shard)
        self.batch = Batch(sides, cells, shard.slots[: cells[-1]], ratios, shard.similarity)
        self.posteriors = self.model.posteriors(self.batch, None)
        self.gold = np.zeros((2, cells[-1]), bool)
        for (first, _, m), pair in zip(self.batch.shapes, gold, strict=True):
            for kind, links in enumerate(pair):
                self.gold[kind, [first + i * m + j for i, j in links]] = True

    def aer(self, settings: Settings) -> float:
        links = replace(self.model, settings=settings).parse(self.batch, self.posteriors).marks > 0
        return 100 - 100 * float((self.gold & links).sum() / (links.sum() + self.gold[0].sum()))


def main() -> None:
    parser = arguments(__doc__, [*SETS, "hansards-enfr-100k"])
    parser.add_argument("--config")
    options = parser.parse_args()
    devs = []
    for name in options.sets:
        text, gold = read_set(options.data, name)
        training = Training(
            text["dev"] + text["test"] + text["train"], options.config, False, Run()
        )
        devs.append(Dev(training, gold["dev"]))
    best = devs[0].model.settings
    least = math.inf
    improved = True
    while improved:
        improved = False
        for section, key, step in ((s, k, v) for s in STEPS for k, v in STEPS[s].items()):
            for change in (0, step, -step, 2 * step, -2 * step):
                values = best.model_dump()
                values[section][key] = round(values[section][key] + change, 2)
                settings = Settings.model_validate(values)
                rates = [dev.aer(settings) for dev in devs]
                if mean(map(math.log, rates)) < least - LEAST_GAIN:
                    best = settings
                    least = mean(map(math.log, rates))
                    improved = True
                    print_row(f"{section}.{key} = {values[section][key]}", *rates)
    print(best.itg, best.attachment, sep="\n")


if __name__ == "__main__":
    main()
