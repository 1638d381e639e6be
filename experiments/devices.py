"""Each aligner's error rate on a device, beside that by the CPU's kernels.

Exits with 1 if any differ. `itg check` compares the charts, and needs no data.
"""

import sys
from pathlib import Path

import torch
from common import arguments, print_header, print_row, read_set

from itg_torch import Aligner
from itg_torch.metrics.alignment import score_links

CONFIGS = ["ibm1", "hmm", "default", "sitg", "sitg-5", "sitg-10", "litg", "blitg"]


def error_rates(device: torch.device, data: Path, configs: list[str], pairs: int) -> list[bool]:
    """Each learns from the Hansards test text and some more pairs, and aligns the former."""
    corpus = read_set(data, "hansards-enfr-10k")
    test = corpus.text["test"]
    text = test + corpus.text["train"][:pairs]
    there = "cpu:0" if device.type == "cpu" else device  # plain "cpu" means the kernels
    print_header("config", f"AER on {there}", "by the kernels")
    passed = []
    for config in configs:
        rates = []
        for where in (there, "cpu"):
            options = {"device": where, "threads": torch.get_num_threads()}
            results = Aligner.train(text, config, **options).align(test, **options)
            rates.append(100 * score_links((x.links for x in results), corpus.gold["test"]).aer)
        passed.append(abs(rates[0] - rates[1]) <= 0.1)
        print_row(config, *(f"{rate:.2f}" for rate in rates))
    return passed


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--device", type=torch.device, required=True)
    parser.add_argument("--configs", nargs="+", default=CONFIGS)
    parser.add_argument("--pairs", type=int, default=300, help="of training text")
    given = parser.parse_args()
    sys.exit(not all(error_rates(given.device, given.data, given.configs, given.pairs)))
