"""The speed and memory of the default aligner, as a user runs it, and the chart's speed.

Each ratio is of measurements that follow one another. `make bench` runs this.
"""

import argparse
import compileall
import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import peers
from alignment import head, measure
from common import mean, print_header, print_row

from itg_torch.metrics.alignment import score_links

ROOT = Path(__file__).parents[1]
SAMPLE = ROOT / "examples" / "sample.en-es"
SMALL, LARGE = "hansards-enfr-100k", "hansards-enfr-1m"
CAP = 1_500_000_000  # bytes
RARE = 5  # occurrences
ROWS = ["aligner", "five-million", "chart", "start"]


def least(runs: list, repeats: int) -> list[peers.Cost]:
    """Each run's least times and most memory. They take turns, so a slow spell hits all alike."""
    costs = [[run() for run in runs] for _ in range(repeats)]
    columns = (zip(*each, strict=True) for each in zip(*costs, strict=True))
    return [peers.Cost(min(cpu), min(wall), max(megabytes)) for cpu, wall, megabytes in columns]


def shown(cost: peers.Cost) -> str:
    return f"{cost.cpu:.1f} s, {cost.megabytes:,.0f} MB"


def aligner(data: Path, folder: Path, release: Path, repeats: int) -> None:
    links = folder / "links"
    model = folder / "model"
    text, gold = peers.prepare(data, SMALL, folder)
    train = partial(peers.itg, text, links, "--save", model)
    train()  # which compiles
    aer = 100 * score_links(head(links, len(gold)), gold).aer
    one, two = least([train, partial(train, threads=2)], repeats)
    their_aer, eflomal = measure("eflomal", text, gold)
    print_row("Train and align 100,000 pairs", f"{shown(one)}, AER {aer:.2f}", "")
    print_row(
        "The same by eflomal",
        f"{shown(eflomal)}, AER {their_aer:.2f}",
        f"{eflomal.cpu / one.cpu:.1f}x our time",
    )
    print_row(
        "On two threads", f"{two.wall:.1f} s by the clock", f"{one.wall / two.wall:.2f}x as fast"
    )

    peers.itg(text, links, "--save", folder / "old", tree=release)
    saved = partial(peers.itg, text, links, "--model", model)
    ours, theirs = least(
        [saved, partial(peers.itg, text, links, "--model", folder / "old", tree=release)], repeats
    )
    print_row(
        f"Align with the saved model, of {model.stat().st_size / 1e6:.0f} MB",
        shown(ours),
        f"{ours.cpu / theirs.cpu:.2f} of the release's time",
    )
    (folder / "one").mkdir()
    pair = peers.write_text([[path.read_text().split("\n")[0] for path in text]], folder / "one")
    numba = partial(peers.run, sys.executable, "-c", "import numba")
    ours, theirs = least([partial(peers.itg, pair, links, "--model", model), numba], 10)
    print_row(
        "One pair with it",
        f"{ours.wall:.2f} s by the clock",
        f"{ours.wall / theirs.wall:.1f}x `import numba`",
    )

    (folder / "large").mkdir()
    text, gold = peers.prepare(data, LARGE, folder / "large")
    model = folder / "large" / "model"
    around = [train().cpu for _ in range(repeats)]  # a long run has slow spells, so these count all
    large = peers.itg(text, links, "--save", model)
    aer = 100 * score_links(head(links, len(gold)), gold).aer
    around += [train().cpu for _ in range(repeats)]
    print_row(
        "Train and align 1.1 million pairs",
        f"{shown(large)}, AER {aer:.2f}",
        f"{large.cpu / mean(around):.1f}x the time of 100,000",
    )
    two = peers.itg(text, links, "--save", model, threads=2)
    print_row(
        "On two threads", f"{two.wall:.1f} s by the clock", f"{large.wall / two.wall:.2f}x as fast"
    )
    print_row(
        f"Align with the saved model, of {model.stat().st_size / 1e6:.0f} MB",
        shown(peers.itg(text, links, "--model", model)),
        "",
    )


def repeat_with_new_words(path: Path, lines: int) -> None:
    """Each further copy of the text has rare words of its own."""
    text = [line.split(" ") for line in path.read_text().split("\n")[:-1]]
    counts = Counter(word for line in text for word in line)
    with path.open("a") as file:
        for number in range(len(text), lines):
            copy, line = divmod(number, len(text))
            print(*(f"{w}{copy}" if w and counts[w] <= RARE else w for w in text[line]), file=file)


def five_million(data: Path, folder: Path) -> None:
    text, gold = peers.prepare(data, LARGE, folder)
    for path in text:
        peers.apart(repeat_with_new_words, path, 5_000_000)
    cost = peers.itg(text, folder / "links", "--save", folder / "model", cap=CAP)
    aer = 100 * score_links(head(folder / "links", len(gold)), gold).aer
    print_row(
        "Train and align 5 million pairs, under a cap of 1.5 GB",
        f"{shown(cost)}, AER {aer:.2f}",
        "",
    )


def chart() -> None:
    from chart_speed import share_of_matmul  # and with it torch

    for n, backend in (16, "cpu"), (25, "cpu"), (40, "cpu"), (25, "tensor"):
        seconds, share = share_of_matmul(n, backend)
        print_row(
            f"`marginals` at {n} words, back end `{backend}`",
            f"{1000 * seconds:.2f} ms a pair",
            f"{share:.1f}% of the `matmul` rate",
        )


def start(folder: Path, release: Path, repeats: int) -> None:
    def first_run(tree: Path) -> peers.Cost:
        cache = tempfile.mkdtemp(dir=folder)
        return peers.itg(("-i", SAMPLE), folder / "links", tree=tree, NUMBA_CACHE_DIR=cache)

    ours, theirs = least([partial(first_run, ROOT), partial(first_run, release)], repeats)
    print_row(
        "The first run ever, on the sample",
        shown(ours),
        f"{ours.cpu / theirs.cpu:.2f} of the release's time",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="see docs/data.md")
    parser.add_argument("--rows", nargs="+", choices=ROWS, help="all that can be run, by default")
    parser.add_argument("--release", default="d2ce56c", help="the commit to compare with")
    parser.add_argument("--repeats", type=int, default=3, help="of the shorter runs")
    options = parser.parse_args()
    rows = options.rows or (ROWS if options.data else ROWS[2:])
    if options.data is None and set(rows) & set(ROWS[:2]):
        parser.error("those rows need --data")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release = peers.checkout(ROOT, options.release, folder / "release")
        for tree in (ROOT, release):  # as an installation has it
            compileall.compile_dir(tree / "itg_torch", quiet=1)
        print_header("On one thread, in CPU time", "Measured", "Ratio")
        if "aligner" in rows:
            aligner(options.data, folder, release, options.repeats)
        if "five-million" in rows:
            five_million(options.data, folder)
        if "chart" in rows:
            peers.apart(chart)
        if "start" in rows:
            start(folder, release, options.repeats)
    if options.data is None:
        print("\nThe aligner's rows need the corpora of docs/data.md: make bench DATA=DIR")


if __name__ == "__main__":
    main()
