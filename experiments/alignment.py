"""Test AER, CPU seconds and peak memory of each model beside eflomal, all on one thread.

eflomal gets the symmetrisation that is best on the test set. The row "one-to-one" is the default
without its attached words.
"""

import tempfile
from pathlib import Path

import peers
from common import SETS, arguments, mean, print_header, print_row

from itg_torch.formats.links import Links, read_links
from itg_torch.metrics.alignment import score_links
from itg_torch.metrics.symmetrize import METHODS, symmetrize

SYSTEMS = ["eflomal", "eflomal-prefix4", "ibm1", "sitg", "hmm", "one-to-one", "default"]


def head(path: Path, lines: int) -> list[frozenset]:
    with path.open() as file:
        path.with_suffix(".head").write_text("".join(next(file) for _ in range(lines)))
    return [pair.possible for pair in read_links(path.with_suffix(".head"))]


def measure(system: str, text: tuple[Path, Path], gold: list[Links]) -> tuple[float, peers.Cost]:
    forward, backward = text[0].with_name("forward"), text[0].with_name("backward")
    if system.startswith("eflomal"):
        cost = peers.eflomal(text, forward, backward, 4 if system.endswith("4") else 0)
        both = list(zip(head(forward, len(gold)), head(backward, len(gold)), strict=True))
        outputs = [[symmetrize(*pair, method) for pair in both] for method in METHODS]
    else:
        if system == "one-to-one":
            system = str(text[0].with_name("config.toml"))
            Path(system).write_text("[attachment]\nthreshold = 1\n")
        cost = peers.itg(text, forward, "--config", system)
        outputs = [head(forward, len(gold))]
    return 100 * min(score_links(links, gold).aer for links in outputs), cost


def main() -> None:
    parser = arguments(__doc__, SETS)
    parser.add_argument("--systems", nargs="+", default=SYSTEMS)
    options = parser.parse_args()
    table = []
    print_header("AER (CPU s, MB)", *options.systems)
    for name in options.sets:
        with tempfile.TemporaryDirectory() as folder:
            text, gold = peers.prepare(options.data, name, Path(folder))
            table.append([measure(system, text, gold) for system in options.systems])
        print_row(name, *(f"{aer:.2f} ({c.cpu:.1f}, {c.megabytes:.0f})" for aer, c in table[-1]))
    print_row(
        "mean", *(f"{mean(aer for aer, _ in column):.2f}" for column in zip(*table, strict=True))
    )


if __name__ == "__main__":
    main()
