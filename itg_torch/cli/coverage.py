"""`itg coverage`."""

from collections import Counter
from typing import Annotated

from typer import Argument, Option

from itg_torch.cli import options, terminal
from itg_torch.formats.links import read_links
from itg_torch.runtime.errors import InputError, name_of


def coverage(
    links: Annotated[str, Argument(metavar="LINKS", help="Any file of links; - is stdin.")],
    possible: Annotated[bool, Option("--possible", help="Count possible links too.")] = False,
    encoding: options.Encoding = None,
) -> None:
    """Say which share of a file's alignments an ITG can produce, and why not the rest."""
    from itg_torch.metrics.coverage import Verdict, judge

    alignments = (pair.possible if possible else pair.sure for pair in read_links(links, encoding))
    counts = Counter(map(judge, filter(None, alignments)))
    if not counts:
        raise InputError(f"{name_of(links)} holds no links. Give a file of links.")
    total = counts.total()
    produced = counts[Verdict.WORDS] + counts[Verdict.PHRASES]
    rows = [*((verdict.value, counts[verdict]) for verdict in Verdict), ("either ITG", produced)]
    terminal.write_lines((f"{name:<32}{n:>9,}{100 * n / total:7.1f}%" for name, n in rows), None)
