"""Options that several commands share, so that each has one name and one meaning."""

import os
from collections.abc import Iterable, Iterator
from typing import Annotated

from typer import Argument, Option

from itg_torch.formats import parallel
from itg_torch.formats.errors import InputError
from itg_torch.formats.files import check_writable

Source = Annotated[
    str | None, Argument(metavar="SRC", help="Source sentences, one a line; - is stdin.")
]
Target = Annotated[str | None, Argument(metavar="TGT", help="Their translations, line for line.")]
Joint = Annotated[
    str | None,
    Option(
        "--input", "-i", metavar="JOINT", help="One file of 'source ||| target' or tabbed lines."
    ),
]
Output = Annotated[
    str | None, Option("--output", "-o", metavar="FILE", help="Write here instead of to stdout.")
]
Config = Annotated[
    str | None, Option(metavar="FILE", help="A TOML file, or the name of a shipped config.")
]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="Of input that is not UTF-8, such as latin-1.")
]
Tokenize = Annotated[
    bool, Option("--tokenize", help="Split punctuation off. Positions then count those tokens.")
]
Threads = Annotated[
    int | None, Option(min=1, metavar="N", help="All cores by default. The result is the same.")
]
Device = Annotated[str, Option(metavar="D", help="Where to compute: cpu, cuda, cuda:1, ...")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]
GoldBase = Annotated[
    int | None, Option(min=0, max=1, metavar="0|1", help="Where the gold links start counting.")
]


def read_pairs(
    source: str | None, target: str | None, joint: str | None, encoding: str | None
) -> Iterator[tuple[str, str]]:
    if joint is not None and source is None:
        return parallel.read_joint(joint, encoding)
    if joint is None and source is not None and target is not None:
        return parallel.read_two_files(source, target, encoding)
    raise InputError("give either two files, SRC and TGT, or one joint file with -i.")


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse at once a file that cannot be written, or that would replace another in use."""
    used = {os.path.realpath(path) for path in inputs if path and os.path.isfile(path)}
    for path in outputs:
        if path is not None and path != "-":
            check_writable(path)
            if os.path.realpath(path) in used:
                raise InputError(f"{path} is already used by this command. Write to another file.")
            used.add(os.path.realpath(path))
