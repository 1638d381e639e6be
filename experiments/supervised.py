"""AER after learning from each set's dev gold, by its amount, with or without `--encoder`.

The other variants: `no-itg` leaves out the scorer's own chart, `frozen` does not tune the encoder,
and `own` tunes it with no gold. With `--part dev`, a third of the dev gold is kept back and scored,
for choosing settings. Run `own` there beside `none` alone: both are then scored on all of it.
"""

import time

import aligners
from common import arguments, print_header, print_row, read_set

from itg_torch import Aligner
from itg_torch.align import refining
from itg_torch.corpus import numbering
from itg_torch.corpus.tokens import token_pairs
from itg_torch.metrics.alignment import score_links
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.run import Run

SETS = ["xlwa-enes", "xlwa-enit", "xlwa-enhu", "xlwa-enru", "kftt-jaen"]
VARIANTS = {
    "none": {"model": "itg"},
    "own": {"model": "itg", "tuning": {"links": "own"}},
    "no-itg": {"scorer": {"use_itg": False}},
    "frozen": {"tuning": {"links": "none"}},
}


def main() -> None:
    parser = arguments(__doc__, SETS)
    aligners.add_options(parser)
    parser.add_argument("--part", choices=["dev", "test"], default="test")
    parser.add_argument("--config")
    parser.add_argument("--variants", nargs="+", default=["none", "10", "25", "50", "all"])
    options = parser.parse_args()
    print_header("AER (seconds of training after EM)", *options.variants)
    for name in options.sets:
        corpus, base = read_set(options.data, name), aligners.trained(options, name)
        texts = numbering.read(token_pairs(corpus.everything, False))
        dev, scored = (
            list(zip(token_pairs(corpus.text[x], False), corpus.gold[x], strict=True))
            for x in ("dev", options.part)
        )
        cells = []
        for variant in options.variants:
            changes = {"model": "supervised"} | VARIANTS.get(variant, {})
            model = aligners.configured(base, options.config, **changes)
            gold, kept_back = list(dev) if model.needs_gold else [], scored
            if options.part == "dev" and "own" not in options.variants:
                kept_back = dev[::3]
                del gold[::3]
            gold = gold[: int(variant) if variant.isdigit() else None]
            start = time.perf_counter()
            model = refining.refined(model, gold, texts, Run(), Checkpoints(None, []))
            seconds = time.perf_counter() - start
            pairs, wanted = zip(*kept_back, strict=True)
            found = (result.links for result in Aligner(model).align(pairs, threads=1))
            cells.append(f"{100 * score_links(found, wanted).aer:.2f} ({seconds:.0f})")
        print_row(name, *cells)


if __name__ == "__main__":
    main()
