"""`itg chunker`."""

from enum import StrEnum
from typing import Annotated

import typer
from typer import Argument, Option

from itg_torch.cli import options, terminal
from itg_torch.runtime.files import check_outputs

chunker = typer.Typer(help="Train, run and score a part-of-speech tagger and chunker.")
Corpus = Annotated[
    str, Argument(metavar="FILE", help="CoNLL-2000 columns, Penn-style trees or CoNLL-U.")
]
Saved = Annotated[str, Option("--chunker", metavar="CHUNKER", help="From `itg chunker train`.")]


class Format(StrEnum):
    brackets = "brackets"
    columns = "columns"


@chunker.command(no_args_is_help=True)
def train(
    file: Corpus,
    save: Annotated[str, Option(metavar="CHUNKER", help="Where the chunker goes.")],
    encoding: options.Encoding = None,
    quiet: options.Quiet = False,
) -> None:
    """Learn tags and chunks. A treebank's chunks are its minimal subtrees."""
    check_outputs([], [file], save)

    from itg_torch.formats.chunks import read_chunked
    from itg_torch.translate.reorder.chunker import Chunker

    with terminal.progress(quiet) as progress:
        Chunker.train(read_chunked(file, encoding), progress).save(save)


@chunker.command(no_args_is_help=True)
def tag(
    saved: Saved,
    text: options.Text = "-",
    style: Annotated[
        Format, Option("--format", help="A line for each sentence, or CoNLL-2000 columns.")
    ] = Format.brackets,
    output: options.Output = None,
    encoding: options.Encoding = None,
) -> None:
    """Tag and chunk tokenised text."""
    check_outputs([output], [text, saved])

    from itg_torch.formats.chunks import Chunked
    from itg_torch.translate.reorder.chunker import Chunker, chunked

    results = chunked(options.read_sentences(text, False, encoding), Chunker.load(saved))
    write = Chunked.bracketed if style == Format.brackets else Chunked.columns
    terminal.write_lines(map(write, results), output)


@chunker.command(no_args_is_help=True)
def evaluate(file: Corpus, saved: Saved, encoding: options.Encoding = None) -> None:
    """Score a chunker against gold chunks, with the gold tags and with its own."""
    from itg_torch.formats.chunks import read_chunked
    from itg_torch.metrics.chunks import chunk_scores
    from itg_torch.translate.reorder.chunker import Chunker

    gold = read_chunked(file, encoding)
    loaded = Chunker.load(saved)
    for name, tags in (("gold", [sentence.tags for sentence in gold]), ("predicted", None)):
        scores = chunk_scores(loaded.chunk(gold, tags), gold)
        shown = ", ".join(f"{measure} {value:.2f}" for measure, value in scores.items())
        terminal.write_lines([f"With {name} tags: {shown}"], None)
