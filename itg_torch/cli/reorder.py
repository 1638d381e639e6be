"""`itg reorder`."""

from enum import StrEnum
from typing import Annotated

from typer import Option

from itg_torch.cli import options, terminal
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import check_outputs


class Format(StrEnum):
    plf = "plf"
    text = "text"
    order = "order"


def reorder(
    text: options.Text = "-",
    system: options.System = None,
    rules: Annotated[
        str | None, Option(metavar="FILE", help="From `itg rules`, in place of a system.")
    ] = None,
    lm: Annotated[
        str | None, Option(metavar="ARPA", help="With --rules: the model of the reordered source.")
    ] = None,
    chunker: options.Chunker = None,
    chunked: options.Chunked = False,
    style: Annotated[
        Format,
        Option("--format", help="The lattice, the best order's words, or 'words ||| positions'."),
    ] = Format.plf,
    density: options.Density = None,
    output: options.Output = None,
    encoding: options.Encoding = None,
    quiet: options.Quiet = False,
) -> None:
    """Reorder tokenised sentences by rules, line for line."""
    terminal.show_messages(quiet)
    check_outputs([output], [text, system, rules, lm, chunker])
    if (system is None) == (rules is None) or (system and (lm or chunker)):
        raise InputError("give either --system, or --rules with --lm and --chunker.")

    from itg_torch.translate import translator
    from itg_torch.translate.output import lattice_lines
    from itg_torch.translate.reorder import learning as reordering
    from itg_torch.translate.reorder.reorderer import lattices_of

    if rules is not None:
        reorderer = reordering.from_files(rules, lm, chunker, encoding)
        config = None
    else:
        loaded = translator.Translator.load(str(system))
        if loaded._reorderer is None:
            raise InputError(f"{system} has no rules. Build it with --config chunk-lattice.")
        reorderer = loaded._reorderer
        config = loaded._system.settings.model_dump()
    search = translator.settings_of(config, search=options.given(density=density)).search
    lattices = lattices_of(
        options.read_sentences(text, chunked, encoding), reorderer, search.density
    )
    terminal.write_lines(lattice_lines(lattices, style), output)
