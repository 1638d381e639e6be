"""`itg project`."""

from collections.abc import Iterator
from itertools import count, zip_longest
from typing import Annotated, Any

from typer import Option

from itg_torch.cli import options, startup, terminal
from itg_torch.corpus.files import ParallelText
from itg_torch.formats.annotations import without_tags
from itg_torch.formats.records import parse_json
from itg_torch.formats.text import read_lines, split
from itg_torch.runtime.errors import InputError, at_line, counted, name_of

Item = tuple[str, str, str]  # the plain source, the target, and what is to be carried


def _beside(text: ParallelText, path: str) -> Iterator[Item]:
    for number, (pair, line) in enumerate(
        zip_longest(text.pairs(), read_lines(path, text.encoding))
    ):
        if pair is None and not line.strip():
            continue
        if pair is None or line is None:
            short, long = ("the text", name_of(path))[:: 1 if pair is None else -1]
            raise InputError(
                f"{short} ends after {counted(number, 'sentence')}, but {long} goes on. Give one"
                " line for each pair."
            )
        yield pair[0], pair[1], line


def _tagged(text: ParallelText) -> Iterator[Item]:
    for number, (source, target) in enumerate(text.pairs(), 1):
        try:
            yield without_tags(source)[0], target, source
        except InputError as error:
            raise InputError(f"pair {number:,}: {error}") from None


def _spans(line: str, path: str, number: int) -> list[Any]:
    spans = parse_json(line, path, number) if line.strip() else []
    if not isinstance(spans, list):
        raise at_line(path, number, 'give a list of spans, such as [[0, 2], [4, 5, "PER"]].')
    return spans


def project(
    source: options.Source = None,
    target: options.Target = None,
    joint: options.Joint = None,
    columns: options.Columns = None,
    labels: Annotated[
        str | None, Option(metavar="FILE", help="A line of BIO labels for each source sentence.")
    ] = None,
    spans: Annotated[
        str | None, Option(metavar="FILE", help='For each, a line such as [[0, 2, "PER"]].')
    ] = None,
    tags: Annotated[bool, Option("--tags", help="The source has inline HTML or XML tags.")] = False,
    output: options.Output = None,
    model: options.Model = None,
    encoder: options.Encoder = None,
    tokenize: options.Tokenize = False,
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    device: options.Device = "cpu",
    quiet: options.Quiet = False,
) -> None:
    """Carry labels, spans or inline tags to the translation, line for line."""
    text = ParallelText(source, target, joint, columns, encoding)
    if (labels is not None) + (spans is not None) + tags != 1:
        raise InputError("say what to carry: give one of --labels, --spans and --tags.")
    path = spans if labels is None else labels
    if path == "-" and "-" in text.files:
        raise InputError("only one file can be standard input. Name the other.")
    options.check_outputs([output], [*text.files, path, model])

    startup.defer_unused_modules()
    from itg_torch.align.projection import annotations as projection
    from itg_torch.corpus.backlog import Backlog
    from itg_torch.corpus.source import Source
    from itg_torch.formats.records import json_line
    from itg_torch.runtime.run import make_run

    def carried(number: int, result: Any, item: Item) -> str:
        given = _spans(item[2], spans, number) if spans else item[2]
        try:
            if tags:
                return projection.project_tags(result, item[2], item[1])
            if labels:
                return " ".join(projection.project_labels(result, split(item[2])))
            return json_line(projection.project_spans(result, given))
        except InputError as error:
            raise at_line(path or text.files[0], number, str(error)) from None

    backlog = Backlog(spills=model is None)
    items = backlog.noting(_beside(text, path) if path else _tagged(text))
    pairs = Source((item[:2] for item in items), is_piped=model is not None and text.is_piped)
    with terminal.progress(quiet) as progress:
        run = make_run(threads, device, progress)
        if model is not None:
            text.check()
        aligner = options.aligner_for(pairs, model, run, encoder, tokenize=tokenize)
        results = aligner._stream(pairs, run, tokenize=tokenize)
        terminal.write_lines(map(carried, count(1), results, backlog), output, pairs.is_piped)
