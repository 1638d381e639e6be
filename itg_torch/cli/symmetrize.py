"""`itg symmetrize`."""

from typing import Annotated

from typer import Argument, Option

from itg_torch.cli import options, terminal
from itg_torch.formats.links import format_pharaoh, read_links
from itg_torch.metrics import symmetrize as methods
from itg_torch.runtime.errors import InputError, counted, name_of
from itg_torch.runtime.files import check_outputs


def symmetrize(
    forward: Annotated[str, Argument(metavar="FORWARD", help="One direction's links.")],
    backward: Annotated[str, Argument(metavar="BACKWARD", help="The other's, also source first.")],
    method: Annotated[
        str, Option(metavar="NAME", help=f"One of: {', '.join(methods.METHODS)}.")
    ] = methods.METHODS[-1],
    swap: Annotated[
        bool, Option("--swap", help="BACKWARD is target first, as GIZA++ writes it.")
    ] = False,
    output: options.Output = None,
    encoding: options.Encoding = None,
) -> None:
    """Combine another aligner's two directions, as atools does."""
    check_outputs([output], [forward, backward])
    one, other = read_links(forward, encoding), read_links(backward, encoding)
    if len(one) != len(other):
        raise InputError(
            f"{name_of(forward)} has {counted(len(one), 'pair')} but {name_of(backward)} has"
            f" {len(other):,}. Give both directions of the same text."
        )
    combined = (
        methods.symmetrize(
            a.possible, {(j, i) for i, j in b.possible} if swap else b.possible, method
        )
        for a, b in zip(one, other, strict=True)
    )
    terminal.write_lines(map(format_pharaoh, combined), output)
