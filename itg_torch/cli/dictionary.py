"""`itg dictionary`."""

from typing import Annotated

from typer import Option

from itg_torch.cli import options, terminal
from itg_torch.formats.lexicons import dictionary_lines


def dictionary(
    model: Annotated[str, Option("--model", metavar="MODEL", help="A saved aligner.")],
    min_count: Annotated[
        float, Option(min=0.01, metavar="C", help="Leave out pairs with fewer expected links.")
    ] = 0.5,
    output: options.Output = None,
) -> None:
    """Print a model's word translations, with probabilities and counts, tab-separated."""
    options.check_outputs([output], [model])

    from itg_torch.pipeline.aligner import Aligner

    terminal.write_lines(dictionary_lines(Aligner.load(model).dictionary(min_count)), output)
