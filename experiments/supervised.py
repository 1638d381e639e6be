"""AER after learning from each set's dev gold: with and without the ITG, and by amount of gold.

With `--part dev`, a third of the dev gold is kept back and scored, for choosing settings.
"""

import time
from dataclasses import replace

from common import arguments, print_header, print_row, read_set

from itg_torch import Aligner
from itg_torch.formats.tokens import split
from itg_torch.metrics.alignment import score_links
from itg_torch.models import em
from itg_torch.models.seeded import SeededItg
from itg_torch.models.settings import Settings
from itg_torch.pipeline import config
from itg_torch.pipeline.training import Training, fit
from itg_torch.runtime.run import Run

SETS = ["xlwa-enes", "xlwa-enit", "xlwa-enhu", "xlwa-enru", "kftt-jaen"]


def main() -> None:
    parser = arguments(__doc__, SETS)
    parser.add_argument("--part", choices=["dev", "test"], default="test")
    parser.add_argument("--config")
    parser.add_argument("--variants", nargs="+", default=["all", "no-itg", "10", "25", "50"])
    options = parser.parse_args()
    print_header("AER (seconds of training)", "no gold", *options.variants)
    for name in options.sets:
        corpus = read_set(options.data, name)
        start = time.perf_counter()
        base: SeededItg = Training(corpus.everything, options.config, False, Run()).model
        shared = time.perf_counter() - start
        examples = list(
            zip([tuple(map(split, p)) for p in corpus.text["dev"]], corpus.gold["dev"], strict=True)
        )
        text, gold = corpus.text["test"], corpus.gold["test"]
        if options.part == "dev":
            text, gold = zip(*examples[::3], strict=True)
            del examples[::3]
        models, seconds = [base], [shared]
        for variant in options.variants:
            changes = {"model": "supervised", "scorer": {"use_itg": variant != "no-itg"}}
            settings = config.load(Settings, "default", options.config, **changes)
            fresh = em.schedule(settings)[-1][1].start(settings, base.lexicon)
            fresh = replace(fresh, parameters={**fresh.parameters, **base.parameters})
            start = time.perf_counter()
            models.append(
                fit(fresh, examples[: int(variant) if variant.isdigit() else None], Run())
            )
            seconds.append(shared + time.perf_counter() - start)
        links = [
            [result.links for result in Aligner(model).align(text, threads=1)] for model in models
        ]
        rates = [100 * score_links(predicted, gold).aer for predicted in links]
        print_row(name, *(f"{aer:.1f} ({s:.0f})" for aer, s in zip(rates, seconds, strict=True)))


if __name__ == "__main__":
    main()
