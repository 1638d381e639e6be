"""`itg plot`."""

from enum import StrEnum
from typing import Annotated

from typer import Option

from itg_torch.cli import options, terminal
from itg_torch.formats.errors import InputError, counted
from itg_torch.formats.tokens import split


class Kind(StrEnum):
    matrix = "matrix"
    tree = "tree"
    both = "both"


def plot(
    output: Annotated[str, Option("--output", "-o", metavar="FILE", help="A .svg, .png or .pdf.")],
    source: options.Source = None,
    target: options.Target = None,
    joint: options.Joint = None,
    line: Annotated[int, Option(min=1, metavar="N", help="The pair to draw.")] = 1,
    kind: Annotated[Kind, Option(help="The link matrix, the tree, or both.")] = Kind.both,
    model: options.Model = None,
    links: Annotated[
        str | None, Option(metavar="FILE", help="Draw these links; do not align.")
    ] = None,
    gold: Annotated[
        str | None, Option(metavar="FILE", help="Gold links for the same text.")
    ] = None,
    gold_base: options.GoldBase = None,
    tokenize: options.Tokenize = False,
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    quiet: options.Quiet = False,
) -> None:
    """Draw one pair's link matrix and tree. Without --model or --links, trains first."""
    from itg_torch.pipeline import alignment, decoding, inputs, storage
    from itg_torch.pipeline.training import Training
    from itg_torch.plot import canvas

    canvas.format_of(output)
    options.check_outputs([output], [source, target, joint, model, links, gold])
    if (links and model) or (tokenize and (links or gold)):
        raise InputError(
            "give --links or --model, not both, and no --tokenize with a file of links."
        )
    pairs = list(options.read_pairs(source, target, joint, encoding))
    if line > len(pairs):
        raise InputError(f"the text has {counted(len(pairs), 'line')}. Give a lower --line.")
    pair, marked = pairs[line - 1], None
    if gold is not None:
        marked = options.read_links_for(pairs, gold, source, gold_base, encoding)[line - 1]
    if links is not None:
        given = options.read_links_for(pairs, links, source, 0, encoding)[line - 1]
        result = alignment.from_links(split(pair[0]), split(pair[1]), given.possible)
    else:
        with terminal.progress(quiet) as progress:
            run = inputs.make_run(threads, "cpu", progress)
            trained = storage.load(model) if model else Training(pairs, None, tokenize, run).model
            text = (split(pair[0]), split(pair[1])) if gold else pair  # as the gold counts them
            (result,) = decoding.stream(trained, [text], tokenize, run)
    result.plot(output, gold=marked, kind=kind.value)
