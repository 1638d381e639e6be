"""Searches, one setting at a time, for the `[itg]` and `[attachment]` values with least dev AER.

The aim is the sum of the logs of the sets' AERs, so that a tenth off counts alike on each.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import aligners
import numpy as np
from common import SETS, Pairs, arguments, mean, print_row, read_set

from itg_torch.align import aligning
from itg_torch.align.grammars.seeded import SeededItg
from itg_torch.align.settings import ItgSettings, Settings
from itg_torch.chart.forest.guided import parse_guided
from itg_torch.chart.forest.guided_kernel import Parses
from itg_torch.corpus import numbering
from itg_torch.corpus.tokens import token_pairs
from itg_torch.formats.links import Links
from itg_torch.runtime.run import Run

STEPS = {
    "itg": {"centre": 0.05, "agreement": 1, "straight": 0.5, "inverted": 0.5},
    "attachment": {
        "bias": 0.2, "posterior": 0.4, "elsewhere": 0.4, "distance": 0.25, "commonness": 0.1,
        "familiarity": 0.1, "punctuation": 0.6, "edge_between": 0.08, "edge_beyond": 0.08,
        "rival": 0.25, "similarity": 0.15,
    },
}  # fmt: skip
LEAST_GAIN = 0.001  # of the mean log AER; less is noise


class Scored:
    """Some pairs as one batch, with a trained model's posteriors, and their gold by cell."""

    def __init__(self, model: SeededItg, pairs: Pairs, gold: Sequence[Links]) -> None:
        self.model = model
        texts = numbering.read(token_pairs(pairs, False))
        shards = aligning.shards_for(model, texts, Run())
        shard = shards.shard_of(shards.part(0), 0)
        self.batch = shard.whole(model.lexicon.ratios(shard))
        self.posteriors = model.posteriors(self.batch, None)
        self.gold = np.zeros((2, len(self.batch.places)), bool)
        for (first, _, m), pair in zip(self.batch.shapes, gold, strict=True):
            for kind, links in enumerate(pair):
                self.gold[kind, [first + i * m + j for i, j in links]] = True

    def aer(self, links: np.ndarray) -> float:
        return 100 - 100 * float((self.gold & links).sum() / (links.sum() + self.gold[0].sum()))


Decoder = Callable[[SeededItg, Scored], np.ndarray]  # gives the marks of its leaves, by cell


def by_itg(model: SeededItg, scored: Scored) -> np.ndarray:
    scores = model.link_scores(scored.posteriors.links)
    return parse_guided(scored.batch.shapes, *scores, model.settings.itg.search()).marks


@lru_cache(32)
def leaves(decoder: Decoder, itg: ItgSettings, scored: Scored) -> np.ndarray:
    settings = scored.model.settings.model_copy(update={"itg": itg})
    return decoder(replace(scored.model, settings=settings), scored)


def error_rates(decoder: Decoder, settings: Settings, sets: Sequence[Scored]) -> list[float]:
    """Of the leaves and the words that join them."""
    rates = []
    for scored in sets:
        marks = leaves(decoder, settings.itg, scored).copy()
        parses = Parses(np.zeros(len(marks), np.float32), marks, np.zeros(0), np.zeros(2))
        model = replace(scored.model, settings=settings)
        model.attach(scored.batch, scored.posteriors.links, parses)
        rates.append(scored.aer(marks > 0))
    return rates


def search(decoder: Decoder, devs: Sequence[Scored], says: bool = False) -> Settings:
    """With an encoder, the attachment's weights are those of `[encoder.attachment]`."""
    best = devs[0].model.settings
    least = mean(map(math.log, error_rates(decoder, best, devs)))
    improved = True
    while improved:
        improved = False
        for section, key, step in ((s, k, v) for s in STEPS for k, v in STEPS[s].items()):
            for change in (step, -step, 2 * step, -2 * step):
                values = best.model_dump()
                is_joined = section == "attachment" and devs[0].model.encoder
                table = (values["encoder"] if is_joined else values)[section]
                table[key] = round(table[key] + change, 2)
                settings = Settings.model_validate(values)
                rates = error_rates(decoder, settings, devs)
                if mean(map(math.log, rates)) < least - LEAST_GAIN:
                    best, least, improved = settings, mean(map(math.log, rates)), True
                    if says:
                        print_row(f"{section}.{key} = {table[key]}", *rates)
    return best


def main() -> None:
    parser = arguments(__doc__, [*SETS, "hansards-enfr-100k"])
    aligners.add_options(parser)
    options = parser.parse_args()
    devs = []
    for name in options.sets:
        text, gold = read_set(options.data, name)
        devs.append(Scored(aligners.trained(options, name), text["dev"], gold["dev"]))
    best = search(by_itg, devs, says=True)
    print(best.itg, best.encoder.attachment if options.encoder else best.attachment, sep="\n")


if __name__ == "__main__":
    main()
