"""AER with `--encoder`, beside SimAlign with the same encoder, all on one thread.

SimAlign gets the layer, the units and the method that are best on each set. The CPU seconds are
those of whole processes: ours trains and aligns, and SimAlign's runs `itermax`.
"""

import argparse
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import aligners
import numpy as np
import peers
from alignment import head
from common import SETS, Pairs, arguments, print_header, print_row, read_set

from itg_torch import Aligner, Alignment, align_embeddings
from itg_torch.align.encoder.record import Reading, open_encoder
from itg_torch.corpus.text import number_pairs
from itg_torch.formats.links import Links
from itg_torch.metrics.alignment import score_links

LAYERS = range(5, 11)
ITERMAX = """
import sys, simalign
aligner = simalign.SentenceAligner(sys.argv[1], matching_methods="i", layer=7)
for pair in zip(open(sys.argv[2]), open(sys.argv[3])):
    aligner.get_word_aligns(*pair)
"""


def best_of_simalign(encoder: str, pairs: Pairs, gold: list[Links]) -> tuple[float, str]:
    """Each pair is encoded once for all settings. The slow `mwmf` is tried with the best alone."""
    import simalign
    import torch

    torch.set_num_threads(1)
    aligner = simalign.SentenceAligner(encoder, matching_methods="ai")
    loader = aligner.embed_loader
    network, states = loader.emb_model, {}

    def remembered(input_ids: torch.Tensor, **others: torch.Tensor) -> dict:
        key = input_ids.numpy().tobytes()
        if key not in states:
            states[key] = {"hidden_states": network(input_ids, **others).hidden_states}
        return states[key]

    def error_rates(layer: int, units: str) -> dict[tuple, float]:
        loader.layer, aligner.token_type = layer, units
        found = [aligner.get_word_aligns(*(side.split(" ") for side in pair)) for pair in pairs]
        return {
            (layer, units, method): 100 * score_links((x[method] for x in found), gold).aer
            for method in aligner.matching_methods
        }

    loader.emb_model = remembered
    rates = {}
    for setting in product(LAYERS, ("bpe", "word")):
        rates |= error_rates(*setting)
    aligner.matching_methods = ["mwmf"]
    rates |= error_rates(min(rates, key=rates.get)[0], "word")
    best = min(rates, key=rates.get)
    return rates[best], ", ".join(map(str, best))


def error_rate(results: list[Alignment], gold: list[Links]) -> str:
    return f"{100 * score_links((result.links for result in results), gold).aer:.2f}"


def from_embeddings(name: str, pairs: Pairs) -> list[Alignment]:
    """Run `align_embeddings` on the word vectors of layer 7."""
    encoder, vectors = open_encoder(name, None, Reading()), []
    texts = number_pairs((source.split(" "), target.split(" ")) for source, target in pairs)
    for side, text in enumerate(texts):
        found = encoder.word_vectors(text, np.full(len(text.lengths), side), [7], 1)
        vectors.append(found[:, 0].split(text.lengths.tolist()))
    return align_embeddings(*vectors)


def calibration_error(results: list[Alignment], gold: list[Links]) -> str:
    """Compare the links' probabilities with how often they are right, in bins of a tenth.

    This is the expected calibration error of Naeini et al. (2015), in percent.
    """
    stated = np.concatenate([result.probabilities for result in results])
    pairs = zip(results, gold, strict=True)
    is_right = np.array([link in x.possible for result, x in pairs for link in result.links])
    gaps = np.bincount((stated * 10).clip(0, 9).astype(int), stated - is_right)
    return f"{100 * abs(gaps).sum() / len(stated):.1f}"


def accuracy(options: argparse.Namespace) -> None:
    calibration = ("calibration error without the scorer", "with it")
    print_header("AER", "layer", "trust", "without the scorer", "with it", *calibration)
    for name in options.sets:
        text, gold = (x[options.part] for x in read_set(options.data, name))
        model = aligners.trained(options, name)
        found = [
            Aligner(aligners.configured(model, {"encoder": {"scorer": x}})).align(text, threads=1)
            for x in (False, True)
        ]
        cells = (measure(x, gold) for measure in (error_rate, calibration_error) for x in found)
        used = (model.encoder.layer, f"{model.encoder.trust:.2f}") if model.encoder else ("", 0)
        print_row(name, *used, *cells)


def pretrained(options: argparse.Namespace) -> None:
    print_header("`Aligner.pretrained`, a pair at a time", "AER", "ms a pair", "ms at most")
    aligner = Aligner.pretrained(options.encoder)
    aligner.align([("a house", "una casa")], threads=1)
    for name in options.sets:
        text, gold = (x[options.part] for x in read_set(options.data, name))
        found, clock = [], [time.perf_counter()]
        for pair in text:
            found += aligner.align([pair], threads=1)
            clock.append(time.perf_counter())
        times = 1000 * np.diff(clock)
        print_row(name, error_rate(found, gold), round(times.mean()), round(times.max()))


def cost(options: argparse.Namespace) -> None:
    print_header("xlwa-enes", "test AER", "CPU seconds", "MB")
    with tempfile.TemporaryDirectory() as scratch:
        links, config = Path(scratch, "links"), Path(scratch, "config.toml")
        text, gold = peers.prepare(options.data, "xlwa-enes", Path(scratch))
        for row, eight_bits in ("the default", "true"), ("in float32", "false"):
            config.write_text(f"[encoder]\neight_bits = {eight_bits}\n")
            ours = peers.itg(text, links, "--encoder", options.encoder, "--config", config)
            aer = 100 * score_links(head(links, len(gold)), gold).aer
            print_row(row, f"{aer:.2f}", round(ours.cpu), round(ours.megabytes))
        theirs = peers.run(sys.executable, "-c", ITERMAX, options.encoder, *text)
        print_row("SimAlign", "", round(theirs.cpu), round(theirs.megabytes))


def alone(options: argparse.Namespace) -> None:
    print_header("the encoder alone", "`align_embeddings`", "SimAlign", "its setting")
    for name in options.sets:
        text, gold = (x[options.part] for x in read_set(options.data, name))
        aer, setting = best_of_simalign(options.encoder, text, gold)
        ours = error_rate(from_embeddings(options.encoder, text), gold)
        print_row(name, ours, f"{aer:.2f}", setting)


if __name__ == "__main__":
    parser = arguments(__doc__, SETS)
    parser.add_argument("--part", choices=["dev", "test"], default="test")
    # The cost comes first, as a child's peak memory starts from that of this process.
    aligners.print_encoder_tables(parser, [cost, accuracy, pretrained, alone])
