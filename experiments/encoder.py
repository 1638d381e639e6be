"""Test AER with `--encoder`, beside SimAlign with the same encoder, all on one thread.

SimAlign gets the layer, the units and the method that are best on each test set. The CPU seconds
are those of whole processes: ours trains and aligns, and SimAlign's runs `itermax`.
"""

import sys
import tempfile
from functools import lru_cache
from itertools import product
from pathlib import Path

import aligners
import peers
from alignment import head
from common import SETS, Pairs, arguments, print_header, print_row, read_set

import itg_torch
from itg_torch.align.encoder.record import open_encoder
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


def from_embeddings(name: str, pairs: Pairs, gold: list[Links]) -> float:
    """`align_embeddings` on the word vectors of layer 7."""
    encoder = open_encoder(name, None)
    texts = number_pairs((source.split(" "), target.split(" ")) for source, target in pairs)
    vectors = [encoder.word_vectors(x, [7], 1)[:, 0].split(x.lengths.tolist()) for x in texts]
    return 100 * score_links((x.links for x in itg_torch.align_embeddings(*vectors)), gold).aer


def main() -> None:
    parser = arguments(__doc__, SETS)
    aligners.add_options(parser)
    parser.add_argument("--parts", nargs="+", default=["ours", "time", "alone"])
    options = parser.parse_args()
    if not options.encoder:
        parser.error("give --encoder")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        @lru_cache
        def ours(name: str) -> tuple[float, peers.Cost]:
            text, gold = peers.prepare(options.data, name, folder)
            saving = ["--save", aligners.place(options, name)] if options.models else []
            cost = peers.itg(text, folder / "links", "--encoder", options.encoder, *saving)
            return 100 * score_links(head(folder / "links", len(gold)), gold).aer, cost

        if "ours" in options.parts:
            print_header("`--encoder`", "AER", "CPU seconds", "MB")
            for name in options.sets:
                aer, cost = ours(name)
                print_row(name, f"{aer:.2f}", round(cost.cpu), round(cost.megabytes))
        if "time" in options.parts:
            cost = ours("xlwa-enes")[1]
            text, _ = peers.prepare(options.data, "xlwa-enes", folder)
            theirs = peers.run(sys.executable, "-c", ITERMAX, options.encoder, *text)
            print(f"\nxlwa-enes: {cost.cpu:.0f} CPU seconds, and SimAlign {theirs.cpu:.0f}.")
    if "alone" in options.parts:
        print_header("the encoder alone", "`align_embeddings`", "SimAlign", "its setting")
        for name in options.sets:
            corpus = read_set(options.data, name)
            given = options.encoder, corpus.text["test"], corpus.gold["test"]
            aer, setting = best_of_simalign(*given)
            print_row(name, f"{from_embeddings(*given):.2f}", f"{aer:.2f}", setting)


if __name__ == "__main__":
    main()
