"""Tagged and chunked text: CoNLL-2000 columns, bracketed lines, or trees' minimal subtrees."""

import re
from collections.abc import Iterable, Iterator, Sequence

from itg_torch.formats import treebanks
from itg_torch.formats.text import read_lines, split
from itg_torch.runtime.errors import at_line, quote
from itg_torch.runtime.files import PathLike

Chunk = tuple[int, int, str]  # start, stop, kind
LABEL = re.compile(r"O|[BIES]-[^ \t/]+")
_DOCUMENT = "-DOCSTART-"  # CoNLL-2003 opens each so
_SHAPE = "'[NP the/DT dog/NN ] runs/VBZ'"


class Chunked(list[str]):
    """Tokens that carry their tags, and chunks in order."""

    def __init__(self, words: Iterable[str], tags: Sequence[str], chunks: Iterable[Chunk]) -> None:
        super().__init__(words)
        self.tags, self.chunks = list(tags), list(chunks)

    @property
    def labels(self) -> list[str]:
        labels = ["O"] * len(self)
        for start, stop, kind in self.chunks:
            labels[start:stop] = [f"B-{kind}"] + [f"I-{kind}"] * (stop - start - 1)
        return labels

    def units(self, level: str) -> list[Chunk]:
        """List the units that rules move: the chunks (unless `level` is "pos"), and each other word
        by its tag.
        """
        units = [(at, at + 1, tag) for at, tag in enumerate(self.tags)]
        for chunk in reversed(self.chunks if level != "pos" else []):
            units[chunk[0] : chunk[1]] = [chunk]
        return units

    def bracketed(self) -> str:
        items = [f"{word}/{tag}" for word, tag in zip(self, self.tags, strict=True)]
        for start, stop, kind in self.chunks:
            items[start] = f"[{kind} {items[start]}"
            items[stop - 1] += " ]"
        return " ".join(items)

    def columns(self) -> str:
        """Format the sentence as CoNLL-2000 columns.

        The writer's line end then makes the blank line.
        """
        return "".join(
            f"{w} {t} {c}\n" for w, t, c in zip(self, self.tags, self.labels, strict=True)
        )


def chunks_of(labels: Sequence[str]) -> list[Chunk]:
    """Read chunks from labels as CoNLL-2000 does: a label that continues nothing starts a chunk."""
    chunks: list[Chunk] = []
    for at, label in enumerate(labels):
        if at and label[0] in "IE" and labels[at - 1] in (f"B{label[1:]}", f"I{label[1:]}"):
            chunks[-1] = chunks[-1][0], at + 1, label[2:]
        elif label != "O":
            chunks.append((at, at + 1, label[2:]))
    return chunks


def _is_row(row: list[str]) -> bool:
    return len(row) >= 3 and bool(LABEL.fullmatch(row[2]))


def _parse_columns(path: PathLike, lines: list[str]) -> Iterator[Chunked]:
    rows: list[list[str]] = []
    for number, line in enumerate([*lines, ""], 1):
        row = split(line)
        row = [] if row[:1] == [_DOCUMENT] else row
        if row and not _is_row(row):
            raise at_line(path, number, f"{quote(line)} is not like 'dog NN I-NP'. Correct it.")
        if row:
            rows.append(row[:3])
        elif rows:
            words, tags, labels = zip(*rows, strict=True)
            yield Chunked(words, tags, chunks_of(labels))
            rows = []


def _parse_bracketed(path: PathLike, number: int, line: str) -> Chunked:
    sentence = Chunked([], [], [])
    opened = None
    for item in split(line):
        if opened is None and len(item) > 1 and item[0] == "[" and "/" not in item:
            opened = len(sentence), item[1:]
            continue
        closes = opened is not None and item[-1] == "]" and not item.endswith("/]")
        word, _, tag = (item[:-1] if closes else item).rpartition("/")
        if word and tag:
            sentence.append(word)
            sentence.tags.append(tag)
        elif item != "]" or opened is None or opened[0] == len(sentence):
            cause = f"{quote(item)} does not fit. Give CoNLL-2000 columns, or lines such as"
            raise at_line(path, number, f"{cause} {_SHAPE}.")
        if closes and opened:
            sentence.chunks.append((opened[0], len(sentence), opened[1]))
            opened = None
    if opened:
        raise at_line(path, number, f"a chunk is never closed. Write it as in {_SHAPE}.")
    return sentence


def _minimal_subtrees(path: PathLike, tree: treebanks.Parsed) -> Chunked:
    """Take as chunks the subtrees that have several children, all of them words."""
    if not all(tree.tags):
        raise at_line(
            path, tree.line, "a word has no tag. Give trees such as (NP (DT a) (NN dog))."
        )
    chunks: list[Chunk] = []
    wide = [
        (start, stop, kind)
        for (start, stop), kind in zip(tree.spans, tree.kinds, strict=True)
        if stop - start > 1
    ]
    for start, stop, kind in sorted(wide, key=lambda chunk: (chunk[1], -chunk[0])):
        flat = not tree.heads or len({h for h in tree.heads[start:stop] if start < h <= stop}) == 1
        if flat and (not chunks or chunks[-1][1] <= start):
            chunks.append((start, stop, re.split("(?<=.)[-=]|[/ ]", kind)[0] or "X"))
    words, tags = ([item.replace(" ", "_") for item in items] for items in (tree.words, tree.tags))
    return Chunked(words, tags, chunks)


def read_chunked(path: PathLike, encoding: str | None = None) -> list[Chunked]:
    """Read any of the formats, which is recognised from the content."""
    lines = list(read_lines(path, encoding))
    first = next((line for line in lines if line.strip() and not treebanks.is_banner(line)), "")
    row = split(first)
    if not treebanks.is_conllu(lines) and (_is_row(row) or row[:1] == [_DOCUMENT]):
        return list(_parse_columns(path, lines))
    if treebanks.is_conllu(lines) or re.match(r"\s*\((?!/)", first):
        return [_minimal_subtrees(path, tree) for tree in treebanks.parse_trees(path, lines)]
    return [_parse_bracketed(path, number, line) for number, line in enumerate(lines, 1)]
