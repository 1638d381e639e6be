"""`itg grammar`."""

from typing import Annotated

from typer import Option

from itg_torch.cli import options, terminal
from itg_torch.formats.grammars import rule_lines
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import check_outputs

_LEAST = 1e-4  # the least probability at which a word gets a rule of its own


def grammar(
    model: Annotated[str, Option("--model", metavar="MODEL", help="An aligner with a grammar.")],
    output: options.Output = None,
) -> None:
    """Print a model's rules. `itg train --rules` reads those of an SITG."""
    check_outputs([output], [model])

    from itg_torch.align import storage

    loaded = storage.load(model)
    if not loaded.has_rules:
        raise InputError(
            f"{model} has no grammar. Train one with --config sitg, sitg-5, litg or blitg."
        )
    terminal.write_lines(rule_lines(loaded.rules(_LEAST)), output)
