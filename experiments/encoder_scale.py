"""An encoder on large corpora: is it ever worse than none, and does its memory grow?

The memory is that of `itg align` on Hansards' pairs of up to 12 words, with the encoder's second
layer. Those keep the run short, and neither bears on how memory grows with the number of pairs.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import aligners
import peers
from common import arguments, print_header, print_row, read_set

from itg_torch import Aligner
from itg_torch.align.statistical.stage import Stage
from itg_torch.metrics.alignment import score_links

LARGE = ["hansards-enfr-100k", "hansards-enfr-1m"]
LONGEST = 12  # words


def write_short_pairs(data: Path, count: int, folder: Path) -> tuple[Path, Path]:
    pairs = read_set(data, LARGE[1]).everything
    short = [pair for pair in pairs if max(len(side.split()) for side in pair) <= LONGEST]
    return peers.write_text(short[:count], folder)


def memory(options: argparse.Namespace) -> None:
    print_header("pairs", "MB without an encoder", "with it")
    with tempfile.TemporaryDirectory() as scratch:
        links, config = Path(scratch, "links"), Path(scratch, "config.toml")
        config.write_text("[encoder]\nlayer = 2\n")
        for count in 20_000, 200_000:
            text = peers.apart(write_short_pairs, options.data, count, Path(scratch))
            runs = (), ("--encoder", options.encoder, "--config", config)
            print_row(f"{count:,}", *(round(peers.itg(text, links, *x).megabytes) for x in runs))


def trust(options: argparse.Namespace) -> None:
    def error_rates(model: Stage) -> str:
        dev, test = (
            score_links((x.links for x in Aligner(model).align(text[part], threads=1)), gold[part])
            for part in ("dev", "test")
        )
        return f"{100 * test.aer:.2f} ({100 * dev.aer:.2f})"

    columns = "no encoder", "the encoder, without the scorer", "with it", "at twice the trust"
    print_header("test AER (on dev)", "trust", *columns)
    for name in options.sets:
        text, gold = read_set(options.data, name)
        plain = aligners.trained(argparse.Namespace(**vars(options) | {"encoder": None}), name)
        model = aligners.trained(options, name)
        joined = [aligners.configured(model, {"encoder": {"scorer": x}}) for x in (False, True)]
        bolder = replace(joined[1], encoder=replace(model.encoder, trust=2 * model.encoder.trust))
        print_row(name, f"{model.encoder.trust:.2f}", *map(error_rates, [plain, *joined, bolder]))


if __name__ == "__main__":
    aligners.print_encoder_tables(arguments(__doc__, LARGE), [memory, trust])
