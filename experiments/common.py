"""What the experiments share: the corpora and Markdown tables."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from itg_torch.corpus.files import read_two_files
from itg_torch.formats.links import Links, read_links

SETS = [
    "hansards-enfr-10k",
    "xlwa-enes",
    "xlwa-enhu",
    "xlwa-enit",
    "xlwa-enru",
    "tsinghua-zhen",
    "kftt-jaen",
]
Pairs = list[tuple[str, str]]


class AlignmentSet(NamedTuple):
    """Aligners train on the text of all three parts, as is customary."""

    text: dict[str, Pairs]
    gold: dict[str, list[Links]]

    @property
    def everything(self) -> Pairs:
        return self.text["test"] + self.text["dev"] + self.text["train"]


def arguments(description: str | None, sets: Sequence[str] = ()) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help="see docs/data.md")
    if sets:
        parser.add_argument("--sets", nargs="+", default=list(sets))
    return parser


def read_set(data: Path, name: str) -> AlignmentSet:
    folder = data / "align" / name
    annotated = folder if (folder / "dev.gold").exists() else data / "align" / SETS[0]
    text = {
        part: list(
            read_two_files(*(next(place.glob(f"{part}.{side}*")) for side in ("src", "tgt")))
        )
        for part, place in (("test", annotated), ("dev", annotated), ("train", folder))
    }
    return AlignmentSet(
        text, {part: read_links(annotated / f"{part}.gold") for part in ("dev", "test")}
    )


def print_row(*cells: Any) -> None:
    shown = (f"{cell:,.1f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(shown)} |", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print_row(*["---"] * len(names))


def mean(values: Iterable[float]) -> float:
    values = list(values)
    return sum(values) / len(values)
