"""`itg translate`."""

from enum import StrEnum
from typing import Annotated

from typer import Argument, Option

from itg_torch.cli import options, terminal
from itg_torch.formats.files import read_lines


class Format(StrEnum):
    text = "text"
    tree = "tree"
    jsonl = "jsonl"


def translate(
    system: Annotated[str, Option("--system", metavar="SYSTEM", help="From `itg build`.")],
    text: Annotated[str, Argument(metavar="TEXT", help="Tokenised sentences; - is stdin.")] = "-",
    output: options.Output = None,
    style: Annotated[
        Format, Option("--format", help="The text, its ITG tree, or JSON Lines with scores.")
    ] = Format.text,
    search: Annotated[str | None, Option(metavar="NAME", help="astar, cyk or tensor.")] = None,
    heuristic: Annotated[str | None, Option(metavar="NAME", help="uniform, paper or dual.")] = None,
    hooks: Annotated[bool | None, Option("--hooks/--no-hooks", show_default=False)] = None,
    beam: Annotated[
        float | None, Option(metavar="RATIO", help="Such as 0.001; 0 is exact.")
    ] = None,
    max_items: options.MaxItems = None,
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    device: options.Device = "cpu",
) -> None:
    """Translate, line for line. Search options default to the system's."""
    options.check_outputs([output], [text, system])

    from itg_torch.pipeline.output import TRANSLATION_WRITERS
    from itg_torch.pipeline.translator import Translator

    given = {
        "method": search,
        "heuristic": heuristic,
        "hooks": hooks,
        "beam": beam,
        "max_items": max_items,
    }
    changes = {name: value for name, value in given.items() if value is not None}
    lines = read_lines(text, encoding)
    results = Translator.load(system).stream(lines, changes, threads=threads, device=device)
    terminal.write_lines(map(TRANSLATION_WRITERS[style], results), output)
