"""`itg project`."""

import logging
from typing import Annotated

from typer import Option

from itg_torch.cli import options, startup, terminal
from itg_torch.corpus.files import ParallelText
from itg_torch.runtime.errors import counted


def project(
    source: options.Source = None,
    target: options.Target = None,
    joint: options.Joint = None,
    columns: options.Columns = None,
    labels: Annotated[
        str | None, Option(metavar="FILE", help="A line of labels, such as B-PER, for each source.")
    ] = None,
    spans: Annotated[
        str | None, Option(metavar="FILE", help='For each, a line such as [[0, 2, "PER"]].')
    ] = None,
    characters: Annotated[
        bool, Option("--characters", help="Those spans count characters, and not tokens.")
    ] = False,
    conll: Annotated[
        bool, Option("--conll", help="SRC has CoNLL's columns, with the labels last.")
    ] = False,
    tags: Annotated[
        bool, Option("--tags", help="The source has inline tags. XLIFF, TMX or PO goes back to -o.")
    ] = False,
    output: options.Output = None,
    model: options.Model = None,
    encoder: options.Encoder = None,
    tokenize: options.Tokenize = False,
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    device: options.Device = "cpu",
    quiet: options.Quiet = False,
) -> None:
    """Carry labels, spans or inline tags to the translation, in lines or in a document."""
    startup.defer_unused_modules()
    from itg_torch.align.projection.files import Projection, Request
    from itg_torch.runtime.run import make_run

    text = ParallelText(source, target, joint, columns, encoding)
    request = Request(labels, spans, tags, conll, characters)
    request.check(text, output, model)
    with terminal.progress(quiet) as progress:
        projection = Projection(text, request, output)
        outputs = projection.outputs(model, encoder, tokenize, make_run(threads, device, progress))
        if projection.is_document and output is not None:
            projection.write(outputs, output)
        else:
            terminal.write_lines(outputs, output, model is not None and projection.is_piped)
    total, lost = projection.tally
    logging.getLogger(__name__).log(
        logging.WARNING if lost else logging.INFO,
        f"{lost:,} of {counted(total, 'span')} found no counterpart.",
    )
