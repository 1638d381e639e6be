"""`itg plot`."""

from enum import StrEnum
from itertools import islice
from typing import Annotated, TypeVar

from typer import Option

from itg_torch.cli import options, terminal
from itg_torch.corpus.files import ParallelText
from itg_torch.formats.text import read_lines, split
from itg_torch.runtime.errors import InputError, counted
from itg_torch.runtime.files import check_outputs

Item = TypeVar("Item")


class Kind(StrEnum):
    matrix = "matrix"
    tree = "tree"
    both = "both"


def _chosen(lines: list[Item], line: int) -> Item:
    if line > len(lines):
        raise InputError(f"the text has {counted(len(lines), 'line')}. Give a lower --line.")
    return lines[line - 1]


def plot(
    output: Annotated[str, Option("--output", "-o", metavar="FILE", help="A .svg, .png or .pdf.")],
    source: options.Source = None,
    target: options.Target = None,
    joint: options.Joint = None,
    columns: options.Columns = None,
    lattice: Annotated[
        str | None, Option(metavar="FILE", help="Draw a lattice of this PLF file, and no pair.")
    ] = None,
    line: Annotated[int, Option(min=1, metavar="N", help="The one to draw.")] = 1,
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
    """Draw a pair's link matrix and tree, or a lattice. Without --model or --links, trains."""
    from itg_torch.align import alignment
    from itg_torch.corpus.source import Source
    from itg_torch.formats.lattices import as_lattices
    from itg_torch.plot import canvas
    from itg_torch.runtime.run import make_run

    terminal.show_messages(quiet)
    canvas.format_of(output)
    check_outputs([output], [source, target, joint, model, links, gold, lattice])
    if lattice is not None:
        from itg_torch.plot.lattice import draw

        if source or joint or columns or model or links or gold:
            raise InputError("--lattice draws a lattice alone. Drop the other files.")
        lattices = list(islice(as_lattices(lattice, read_lines(lattice, encoding)), line))
        canvas.save(draw(_chosen(lattices, line)), output)
        return
    if (links and model) or (tokenize and (links or gold)):
        raise InputError(
            "give --links or --model, not both, and no --tokenize with a file of links."
        )
    pairs = list(ParallelText(source, target, joint, columns, encoding).pairs())
    pair = _chosen(pairs, line)
    marked = None
    if gold is not None:
        marked = options.read_links_for(pairs, gold, source, gold_base, encoding)[line - 1]
    if links is not None:
        given = options.read_links_for(pairs, links, source, 0, encoding)[line - 1]
        result = alignment.from_links(split(pair[0]), split(pair[1]), given.possible)
    else:
        with terminal.progress(quiet) as progress:
            run = make_run(threads, "cpu", progress)
            aligner = options.aligner_for(Source(pairs), model, run, tokenize=tokenize)
            text = (split(pair[0]), split(pair[1])) if gold else pair  # as the gold counts them
            (result,) = aligner._stream(Source([text]), run, tokenize=tokenize)
    result.plot(output, gold=marked, kind=kind.value)
