"""The speed and memory of the default aligner, as a user runs it, and the chart's speed.

Each ratio is of measurements that follow one another. `make bench` runs this.
"""

import argparse
import compileall
import filecmp
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import peers
from alignment import head, measure
from common import print_header, print_row

from itg_torch.metrics.alignment import score_links

ROOT = Path(__file__).parents[1]
SAMPLE = ROOT / "examples" / "sample.en-es"
SMALL, LARGE = "hansards-enfr-100k", "hansards-enfr-1m"
CAP = 1_500_000_000  # bytes
RARE = 5  # occurrences
MANY = 16  # threads
ROWS = ["small", "large", "five-million", "chart", "steps", "start"]
NEED_DATA = ROWS[:3]
STEPS = [f"whole {words}" for words in (4, 10, "10, padded to 40", 16, 25, 40)]
STEPS += ["window 128", "window 512"]


def least(runs: list, repeats: int) -> list[peers.Cost]:
    """Each run's least times and most memory. They take turns, so a slow spell hits all alike."""
    costs = [[run() for run in runs] for _ in range(repeats)]
    columns = (zip(*each, strict=True) for each in zip(*costs, strict=True))
    return [peers.Cost(min(cpu), min(wall), max(megabytes)) for cpu, wall, megabytes, _ in columns]


def shown(cost: peers.Cost) -> str:
    return f"{cost.cpu:.1f} s, {cost.megabytes:,.0f} MB"


def twice_at_once(text: tuple[Path, Path], folder: Path) -> peers.Cost:
    """The slower of two runs on one thread each, which shows what the machine's cores share."""
    outputs = [(folder / f"links{k}", "--save", folder / f"model{k}") for k in range(2)]
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(lambda output: peers.itg(text, *output), outputs))


def small(data: Path, folder: Path, release: Path, repeats: int) -> None:
    links = folder / "links"
    model = folder / "model"
    text, gold = peers.prepare(data, SMALL, folder)
    train = partial(peers.itg, text, links, "--save", model)
    train_old = partial(
        peers.itg, text, folder / "old-links", "--save", folder / "old", tree=release
    )
    train()  # which compiles
    train_old()
    aer = 100 * score_links(head(links, len(gold)), gold).aer
    runs = [train, partial(train, threads=2), partial(twice_at_once, text, folder), train_old]
    one, two, both, old = least(runs, repeats)
    their_aer, eflomal = measure("eflomal", text, gold)
    print_row(
        "Train and align 100,000 pairs",
        f"{shown(one)}, AER {aer:.2f}",
        f"{one.cpu / old.cpu:.2f} of the release's time",
    )
    print_row(
        "The same by eflomal",
        f"{shown(eflomal)}, AER {their_aer:.2f}",
        f"{eflomal.cpu / one.cpu:.1f}x our time",
    )
    print_row(
        "On two threads", f"{two.wall:.1f} s by the clock", f"{one.wall / two.wall:.2f}x as fast"
    )
    print_row(
        "Two runs at once, on a thread each",
        f"{both.wall:.1f} s by the clock",
        f"{2 * one.wall / both.wall:.2f}x as fast as one after the other",
    )
    many = peers.itg(text, folder / "many", "--save", model, threads=MANY)
    verdict = "the same" if filecmp.cmp(links, folder / "many", shallow=False) else "OTHER"
    print_row(
        f"On {MANY} threads",
        f"{many.wall:.1f} s by the clock, {many.megabytes:,.0f} MB, {verdict} links",
        f"{(many.megabytes - one.megabytes) / (MANY - 1):.0f} MB for each further thread",
    )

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
    old_pair = partial(peers.itg, pair, links, "--model", folder / "old", tree=release)
    ours, theirs, old = least(
        [partial(peers.itg, pair, links, "--model", model), numba, old_pair], 10
    )
    print_row(
        "One pair with it",
        f"{ours.wall:.2f} s by the clock",
        f"{ours.wall / theirs.wall:.1f}x `import numba`,"
        f" {ours.wall / old.wall:.2f} of the release's time",
    )


def large(data: Path, folder: Path) -> None:
    links, model = folder / "links", folder / "model"
    text, gold = peers.prepare(data, LARGE, folder)
    train = partial(peers.itg, text, links, "--save", model)
    one = train()
    aer = 100 * score_links(head(links, len(gold)), gold).aer
    print_row("Train and align 1.1 million pairs", f"{shown(one)}, AER {aer:.2f}", "")
    two = train(threads=2, watch=True)
    print_row(
        "On two threads", f"{two.wall:.1f} s by the clock", f"{one.wall / two.wall:.2f}x as fast"
    )
    print_row(
        "Of that, with work for only one thread",
        f"{two.serial:.1f} s",
        f"{two.serial / two.wall:.1%}, or {two.serial / one.wall:.1%} of the run on one thread",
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

    for n, backend in (10, "cpu"), (16, "cpu"), (25, "cpu"), (40, "cpu"), (25, "tensor"):
        seconds, share = share_of_matmul(n, backend)
        print_row(
            f"`marginals` at {n} words, back end `{backend}`",
            f"{1000 * seconds:.2f} ms a pair",
            f"{share:.1f}% of the `matmul` rate",
        )


def steps(release: Path, repeats: int) -> None:
    from against_release import CASES, compared  # and with it torch

    for case in STEPS:
        (ours, _), (theirs, _) = compared(release, case, repeats)
        print_row(
            f"`marginals` and a backward pass: {case}, in a batch of {CASES[case][1]}",
            f"{1000 * ours:.2f} ms",
            f"{theirs / ours:.2f}x as fast as the release",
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
    rows = options.rows or (ROWS if options.data else ROWS[len(NEED_DATA) :])
    if options.data is None and set(rows) & set(NEED_DATA):
        parser.error("those rows need --data")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release = peers.checkout(ROOT, options.release, folder / "release")
        for tree in (ROOT, release):  # as an installation has it
            compileall.compile_dir(tree / "itg_torch", quiet=1)
        print_header("On one thread, in CPU time", "Measured", "Ratio")
        if "small" in rows:
            small(options.data, folder, release, options.repeats)
        if "large" in rows:
            large(options.data, folder)
        if "five-million" in rows:
            five_million(options.data, folder)
        if "chart" in rows:
            peers.apart(chart)
        if "steps" in rows:
            peers.apart(steps, release, options.repeats)
        if "start" in rows:
            start(folder, release, options.repeats)
    if options.data is None:
        print("\nThe aligner's rows need the corpora of docs/data.md: make bench DATA=DIR")


if __name__ == "__main__":
    main()
