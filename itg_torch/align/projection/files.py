"""Projecting a whole file: what `itg project` does, and the function that does the same."""

import os
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any, NamedTuple

from itg_torch.align.aligner import Aligner
from itg_torch.align.projection import inputs
from itg_torch.corpus.backlog import Backlog
from itg_torch.corpus.files import ParallelText, read_joint
from itg_torch.corpus.source import Source
from itg_torch.formats import columns as naming
from itg_torch.formats.documents import JointFile
from itg_torch.formats.text import is_pipe
from itg_torch.runtime import compression
from itg_torch.runtime.errors import InputError, at_line, name_of
from itg_torch.runtime.files import PathLike, check_outputs, write_atomically
from itg_torch.runtime.progress import Progress
from itg_torch.runtime.run import Run, make_run

_KINDS = {".tmx": "TMX", ".po": "PO", ".pot": "PO", ".xlf": "XLIFF", ".xliff": "XLIFF"}


class Tally(NamedTuple):
    """How many spans, or elements with words, were to be carried, and how many were lost."""

    spans: int = 0
    lost: int = 0


class Request(NamedTuple):
    """What to carry: labels, spans, tags or CoNLL's columns. `characters` qualifies the spans."""

    labels: str | None
    spans: str | None
    tags: bool
    conll: bool
    characters: bool

    def check(self, text: ParallelText, output: str | None, model: Any) -> None:
        """Refuse at once what does not go together."""
        if (self.labels is not None) + (self.spans is not None) + self.tags + self.conll != 1:
            raise InputError(
                "say what to carry: give one of --labels, --spans, --tags and --conll."
            )
        if self.characters and self.spans is None:
            raise InputError("--characters says what --spans counts. Give that too, or drop it.")
        if self.conll and len(text.files) != 2:
            raise InputError(
                "--conll needs two files: the source's columns, and the target's lines."
            )
        files = [*text.files, self.labels, self.spans]
        if files.count("-") > 1:
            raise InputError("only one file can be standard input. Name the other.")
        check_outputs([output], [*files, None if isinstance(model, Aligner) else model])


def _ending(path: str) -> str:
    """Return the ending of a file's name, before any for compression."""
    name = PurePath(path.lower())
    return (name.with_suffix("") if compression.by_name(path) else name).suffix


def _wants_document(path: str, file: JointFile, output: str | None) -> bool:
    """Tell from the output's name whether it is to be the document, or a line for each target."""
    ending = _ending(output or "")
    kind = "XLIFF" if ending.endswith("xliff") else _KINDS.get(ending)
    may_be_that_kind = file.kind == kind or (file.kind == "XML" and kind != "PO")
    if kind is not None and not may_be_that_kind:
        raise InputError(
            f"{name_of(path)} is {file.kind}, and cannot be written as {kind}. Give -o its ending."
        )
    return kind is not None or (ending == ".xml" and file.is_xml) or ending == _ending(path) != ""


def _input(text: ParallelText, request: Request, output: str | None) -> inputs.Input:
    first, last = text.files[0], text.files[-1]
    if request.conll:
        return inputs.Conll(first, last, text.encoding)
    if request.labels is not None:
        return inputs.Labels(text.pairs(), request.labels, text.encoding)
    if request.spans is not None:
        return inputs.Spans(text.pairs(), request.spans, text.encoding, request.characters)
    if text.joint is None:
        return inputs.TaggedLines(text.pairs(), first)
    file = JointFile(first, text.encoding)
    if file.is_document:
        return inputs.Document(file, first, text.columns, _wants_document(first, file, output))
    return inputs.TaggedLines(read_joint(first, text.encoding, text.columns, file), first)


class Projection:
    """Reads a file's pairs, aligns them, and carries its annotation over, in constant memory."""

    def __init__(self, text: ParallelText, request: Request, output: str | None) -> None:
        self.tally = Tally()
        self.is_piped = any(map(is_pipe, text.files))
        self._text = text
        self._input = _input(text, request, output)

    def outputs(
        self, model: Aligner | PathLike | None, encoder: PathLike | None, tokenize: bool, run: Run
    ) -> Iterator[str]:
        """Yield each pair's output. Without a `model`, one is first trained on the pairs."""
        backlog = Backlog(spills=model is None)
        items = backlog.noting(self._input.items())
        pairs = Source((item[:2] for item in items), is_piped=model is not None and self.is_piped)
        if model is None:
            where: dict[str, Any] = {"threads": run.threads, "device": run.device or "cpu"}
            aligner = Aligner.train(
                pairs, encoder=encoder, tokenize=tokenize, progress=run.progress, **where
            )
        elif isinstance(model, Aligner):
            if encoder is not None:
                raise InputError("an Aligner has its own encoder. Drop `encoder`.")
            aligner = model
        else:
            aligner = Aligner.load(model, encoder=encoder)
        if model is not None and not isinstance(self._input, inputs.Conll):
            self._text.check()
        for result, item in zip(
            aligner._stream(pairs, run, tokenize=tokenize), backlog, strict=False
        ):
            try:
                output, found = self._input.carry(item, result)
            except InputError as error:
                raise at_line(self._input.path, item.line, str(error)) from None
            self.tally = Tally(self.tally.spans + len(found), self.tally.lost + found.count(False))
            yield output

    @property
    def is_document(self) -> bool:
        """Whether the outputs are the parts of a document, and not lines."""
        return isinstance(self._input, inputs.Document) and self._input.in_place

    def write(self, outputs: Iterator[str], path: PathLike) -> None:
        with write_atomically(path) as file:
            if isinstance(self._input, inputs.Document) and self._input.in_place:
                file.writelines(self._input.file.encoded(outputs))
            else:
                file.writelines(f"{line}\n".encode() for line in outputs)


def project_file(
    source: PathLike,
    target: PathLike | None = None,
    *,
    output: PathLike,
    labels: PathLike | None = None,
    spans: PathLike | None = None,
    tags: bool = False,
    conll: bool = False,
    characters: bool = False,
    model: Aligner | PathLike | None = None,
    encoder: PathLike | None = None,
    tokenize: bool = False,
    columns: naming.Columns | None = None,
    encoding: str | None = None,
    threads: int | None = None,
    device: Any = None,
    progress: Progress | None = None,
) -> Tally:
    """Carry a file's labels, spans or inline tags to its translation, as `itg project` does.

    Args:
        source: the source's file, or without a `target` a joint file or a document.
        target: the translations, a line for each sentence.
        output: the file to write. A document is written back if this has the same ending.
        labels: a file with a line of labels for each pair.
        spans: a file with a list of spans in JSON for each pair.
        tags: carry the source's inline elements.
        conll: the source is in CoNLL's columns, and so is the output.
        characters: the spans count characters, and not tokens.
        model: an aligner, or a saved one. Without it, one is trained on the pairs.
        encoder: as in `Aligner.train`, or with a saved model as in `Aligner.load`.
        tokenize: split punctuation off, in all but a source that has a label for each token.
        columns: the source's and the target's, in a joint file.
        encoding: of files that are not UTF-8.
        threads: all cores by default.
        device: where to align.
        progress: as in `Aligner.train`.

    Returns:
        The number of `spans`, and of those that were `lost` for want of a counterpart.
    """
    first, second, labelled, spanned = (
        None if path is None else os.fspath(path) for path in (source, target, labels, spans)
    )
    joint = first if second is None else None
    text = ParallelText(None if joint else first, second, joint, naming.checked(columns), encoding)
    request = Request(labelled, spanned, tags, conll, characters)
    request.check(text, os.fspath(output), model)
    if device is None:
        device = model._device if isinstance(model, Aligner) else "cpu"
    projection = Projection(text, request, os.fspath(output))
    run = make_run(threads, device, progress)
    projection.write(projection.outputs(model, encoder, tokenize, run), output)
    return projection.tally
