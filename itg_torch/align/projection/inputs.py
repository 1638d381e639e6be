"""The kinds of file whose annotation is projected. Each yields pairs, and writes their results."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, NamedTuple, Protocol

from itg_torch.align.alignment import Alignment
from itg_torch.align.projection import annotations
from itg_torch.align.projection.inline_tags import project_tags
from itg_torch.corpus.tokens import Sentence
from itg_torch.formats import inline_xml
from itg_torch.formats.columns import Columns
from itg_torch.formats.conll import format_conll, read_conll
from itg_torch.formats.documents import JointFile
from itg_torch.formats.labels import SchemeEvidence
from itg_torch.formats.markup import Marked, marked_line
from itg_torch.formats.records import json_line, parse_json
from itg_torch.formats.segments import Segment
from itg_torch.formats.text import can_reread, read_lines, split
from itg_torch.runtime.errors import InputError, at_line, counted, name_of

Carried = tuple[str, list[bool]]  # the output, and whether each span found a counterpart


class Item(NamedTuple):
    """A pair as it is aligned, and what is to be carried."""

    source: Sentence
    target: Sentence
    annotation: Any
    line: int  # of the annotation


class Input(Protocol):
    path: str  # of the annotation

    def items(self) -> Iterator[Item]: ...

    def carry(self, item: Item, pair: Alignment) -> Carried: ...


def _side_by_side(
    first: Iterable[Any], second: Iterable[str], names: tuple[str, str]
) -> Iterator[tuple[int, Any, str]]:
    """Pair sentences with the lines of another file, which may end with blank ones."""
    for number, (sentence, line) in enumerate(zip_longest(first, second)):
        if sentence is None and not line.strip():
            continue
        if sentence is None or line is None:
            short, long = names if sentence is None else names[::-1]
            raise InputError(
                f"{short} ends after {counted(number, 'sentence')}, but {long} goes on. Give one"
                " line for each sentence."
            )
        yield number + 1, sentence, line


@dataclass
class _BesideText:
    """A file that has a line for each pair."""

    pairs: Iterable[tuple[str, str]]
    path: str
    encoding: str | None

    def _lines(self) -> Iterator[tuple[int, tuple[str, str], str]]:
        lines = read_lines(self.path, self.encoding)
        return _side_by_side(self.pairs, lines, ("the text", name_of(self.path)))


@dataclass
class Spans(_BesideText):
    """Lines of JSON, with spans of tokens or of characters."""

    characters: bool

    def items(self) -> Iterator[Item]:
        for number, (source, target), line in self._lines():
            spans = parse_json(line, self.path, number) if line.strip() else []
            if not isinstance(spans, list):
                example = '[[0, 2], [4, 5, "PER"]]'
                raise at_line(self.path, number, f"give a list of spans, such as {example}.")
            yield Item(source, target, spans, number)

    def carry(self, item: Item, pair: Alignment) -> Carried:
        if self.characters:
            texts = str(item.source), str(item.target)
            found = annotations.project_characters(pair, item.annotation, texts)
        else:
            found = annotations.project_spans(pair, item.annotation)
        return json_line(found), [span is not None for span in found]


class _Scheme:
    """The scheme of a file's labels. That of a pipe is told from the lines that have come."""

    def __init__(self) -> None:
        self._evidence = SchemeEvidence()
        self._is_whole = False

    def read_ahead(self, path: str, sentences: Iterable[tuple[int, list[str]]]) -> None:
        if can_reread(path):
            for line, labels in sentences:
                self.add(path, line, labels)
            self._is_whole = True

    def add(self, path: str, line: int, labels: list[str]) -> None:
        try:
            if not self._is_whole:
                self._evidence.add(labels)
        except InputError as error:
            raise at_line(path, line, str(error)) from None

    def project(self, pair: Alignment, labels: list[str]) -> tuple[list[str], list[bool]]:
        return annotations.project_labels(pair, labels, self._evidence.scheme)


@dataclass
class Labels(_BesideText):
    """Lines of labels. A source that has a token for each label is not tokenised again."""

    scheme: _Scheme = field(default_factory=_Scheme)

    def items(self) -> Iterator[Item]:
        lines = enumerate(map(split, read_lines(self.path, self.encoding)), 1)
        self.scheme.read_ahead(self.path, lines)
        for number, (source, target), line in self._lines():
            tokens, labels = split(source), split(line)
            self.scheme.add(self.path, number, labels)
            yield Item(tokens if len(tokens) == len(labels) else source, target, labels, number)

    def carry(self, item: Item, pair: Alignment) -> Carried:
        labels, found = self.scheme.project(pair, item.annotation)
        return " ".join(labels), found


@dataclass
class Conll:
    """A source in CoNLL's columns, and a target with a line for each of its sentences."""

    path: str
    target: str
    encoding: str | None
    scheme: _Scheme = field(default_factory=_Scheme)

    def items(self) -> Iterator[Item]:
        ahead = ((x.line, x.labels) for x in read_conll(self.path, self.encoding))
        self.scheme.read_ahead(self.path, ahead)
        sides = read_conll(self.path, self.encoding), read_lines(self.target, self.encoding)
        for _, source, target in _side_by_side(*sides, (name_of(self.path), name_of(self.target))):
            self.scheme.add(self.path, source.line, source.labels)
            yield Item(source.tokens, target, source, source.line)

    def carry(self, item: Item, pair: Alignment) -> Carried:
        labels, found = self.scheme.project(pair, item.annotation.labels)
        return format_conll(pair.target, labels, item.annotation), found


@dataclass
class TaggedLines:
    """Pairs whose sources have tags."""

    pairs: Iterable[tuple[str, str]]
    path: str

    def items(self) -> Iterator[Item]:
        for number, pair in enumerate(self.pairs, 1):
            try:
                source, target = (marked_line(side).plain.text for side in pair)
            except InputError as error:
                raise at_line(self.path, number, str(error)) from None
            yield Item(source, target, pair, number)

    def carry(self, item: Item, pair: Alignment) -> Carried:
        source, target = map(marked_line, item.annotation)
        return project_tags(pair, source, target, source.elements)


@dataclass
class Document:
    """XLIFF, TMX or PO. Its outputs make up the document `in_place`, or else are its targets."""

    file: JointFile
    path: str
    columns: Columns | None
    in_place: bool

    def _sides(self, segment: Segment) -> tuple[Marked, Marked]:
        return self.file.marked(segment.source, segment), self.file.marked(segment.target, segment)

    def items(self) -> Iterator[Item]:
        if not self.in_place:
            logging.getLogger(__name__).info(
                "Writing a line for each target. For the document itself, give -o a name with the"
                " same ending."
            )
        for segment in self.file.segments(self.columns, self.in_place):
            try:
                source, target = (side.plain.text for side in self._sides(segment))
            except InputError as error:
                raise at_line(self.path, segment.line, str(error)) from None
            yield Item(source, target, segment, segment.line)

    def carry(self, item: Item, pair: Alignment) -> Carried:
        segment = item.annotation
        source, target = self._sides(segment)
        elements = [x for x in source.elements if not (self.file.is_xml and inline_xml.is_own(x))]
        is_translated = bool(target.plain.text.strip())
        spelling, found = project_tags(pair, source, target, elements if is_translated else [])
        if self.in_place:
            return segment.before + spelling, found
        if self.file.is_xml and any(x.opening.spelling.startswith("<") for x in elements):
            return inline_xml.on_one_line(spelling), found
        return self.file.text_of(spelling, segment), found
