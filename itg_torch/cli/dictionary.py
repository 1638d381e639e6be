"""`itg dictionary`."""

from typing import Annotated

from typer import Option

from itg_torch.cli import options, terminal
from itg_torch.formats.lexicons import dictionary_lines
from itg_torch.runtime.files import check_outputs


def dictionary(
    model: Annotated[str, Option("--model", metavar="MODEL", help="A saved aligner.")],
    min_count: Annotated[
        float, Option(min=0.01, metavar="C", help="Leave out pairs with fewer expected links.")
    ] = 0.5,
    cased: Annotated[bool, Option("--cased", help="Spell the words as the text did.")] = False,
    top: Annotated[
        int | None, Option(min=1, metavar="K", help="Keep so many for each source word.")
    ] = None,
    output: options.Output = None,
) -> None:
    """Print a model's word translations, with probabilities and counts, tab-separated."""
    check_outputs([output], [model])

    from itg_torch.align.aligner import Aligner

    entries = Aligner.load(model).dictionary(min_count, cased=cased, top=top)
    terminal.write_lines(dictionary_lines(entries), output)
