"""Reading pairs from two files, or from one of any format, which is told from its content."""

import logging
import re
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import chain, dropwhile, islice, zip_longest
from typing import NamedTuple

from itg_torch.corpus import joint, sharding
from itg_torch.corpus.tokens import without_placeholder
from itg_torch.formats import records, tables
from itg_torch.formats.chunks import read_chunked
from itg_torch.formats.columns import Columns
from itg_torch.formats.documents import JointFile
from itg_torch.formats.tables import Layout, is_blank
from itg_torch.formats.text import (
    Lines,
    can_reread,
    is_pipe,
    line_blocks,
    read_lines,
    split,
)
from itg_torch.runtime.errors import InputError, counted, muted, name_of
from itg_torch.runtime.files import PathLike
from itg_torch.runtime.ranks import Ranks

Pairs = Iterator[tuple[str, str]]
_WRAPPED = re.compile(r"\s*<s snum=\"?(\d{1,18})\"?>(.*)</s>\s*", re.DOTALL)
_ID = re.compile(r"(\S+)\t[^\t]*")
_ID_LINES = 20  # that are looked at


def _unwrap(line: str) -> str:
    """Take off the `<s snum=N> ... </s>` of the Hansards."""
    match = _WRAPPED.fullmatch(line)
    return match[2] if match else without_placeholder(line)


def sentence_numbers(path: PathLike, encoding: str | None = None) -> list[int]:
    """Return each line's `snum`, or else its line number."""
    matches = map(_WRAPPED.fullmatch, read_lines(path, encoding))
    return [int(match[1]) if match else line for line, match in enumerate(matches, 1)]


def _noticing_ids(pairs: Pairs, *paths: PathLike) -> Pairs:
    """Pass pairs on, and warn if the first ones of a side each start with an id and a tab."""

    def first() -> Pairs:
        seen = []
        for pair in islice(pairs, _ID_LINES):
            seen.append(pair)
            yield pair
        for side, lines in enumerate(zip(*seen, strict=True)):
            ids = {match[1] for match in map(_ID.fullmatch, lines) if match}
            if len(ids) > 1 and len(ids) >= 0.9 * sum(map(bool, lines)):
                logging.getLogger(__name__).warning(
                    f"{name_of(paths[min(side, len(paths) - 1)])}: its lines start with an id and a"
                    " tab, and each id is aligned as a word. Cut them off, as with `cut -f 2-`."
                )

    return chain(first(), pairs)


def read_two_files(
    source: PathLike, target: PathLike, encoding: str | None = None, read: Lines = read_lines
) -> Pairs:
    """Pair line N of one file with line N of the other.

    Unequal lengths raise InputError at the end.
    """
    return _noticing_ids(_line_by_line(source, target, encoding, read), source, target)


def _line_by_line(source: PathLike, target: PathLike, encoding: str | None, read: Lines) -> Pairs:
    if source == target == "-":
        raise InputError("only one file can be standard input. For joint lines, use -i -.")
    pairs = zip_longest(read(source, encoding), read(target, encoding))
    for shared, (left, right) in enumerate(pairs):
        if left is None or right is None:
            extra = 1
            blank = not (left or right or "").strip()
            for rest in pairs:
                extra = extra + 1
                blank = blank and not (rest[0] or rest[1] or "").strip()
            sizes = (shared, shared + extra) if left is None else (shared + extra, shared)
            raise InputError(
                f"{name_of(source)} has {counted(sizes[0], 'line')} but {name_of(target)} has"
                f" {sizes[1]:,}. Parallel files need one sentence a line, in the same order."
                + (" The extra lines at the end are blank: remove them." if blank else "")
            )
        yield (_unwrap(left), _unwrap(right)) if "<" in left or "<" in right else (left, right)


class _Head(NamedTuple):
    """The first lines of a joint file, and what they tell."""

    lines: list[str]
    answered: int  # blank lines at the start that have already been given as empty pairs
    layout: Layout | None  # None for JSON Lines, and for a file with no text


def _read_head(
    blocks: Iterator[list[str]], path: PathLike, columns: Columns | None
) -> Generator[tuple[str, str], None, _Head]:
    """Read lines until they tell the layout.

    No line of a pipe may wait for the next. So its layout is told from as many lines as have come,
    and the blank ones before those are yielded at once, as empty pairs.
    """
    may_wait = not is_pipe(path)
    head: list[str] = []
    blank = answered = 0
    for block in chain(blocks, [[]]):
        head += block
        text = list(dropwhile(is_blank, head[blank:]))
        blank = len(head) - len(text)
        if not text:
            if not may_wait or not block:
                yield from [("", "")] * (blank - answered)
                answered = blank
            continue
        if records.is_json(text[0], path):
            break
        is_all = not block or len(text) >= tables.MAX_ROW_LINES
        if is_all or not may_wait or len(text) >= tables.HEAD_LINES:
            if layout := joint.layout_of(head, path, columns):
                return _Head(head, answered, layout._replace(above=max(layout.above, answered)))
            if is_all:
                raise joint.no_layout(head, path)
    return _Head(head, answered, None)


def _joint_pairs(
    path: PathLike, encoding: str | None, columns: Columns | None, file: JointFile | None
) -> Pairs:
    file = file or JointFile(path, encoding)
    if file.is_document:
        yield from file.pairs(columns)
        return
    blocks = line_blocks(file.pieces, path)
    head, answered, layout = yield from _read_head(blocks, path, columns)
    rest = chain.from_iterable(blocks)
    if layout is None:
        yield from records.json_pairs(chain(head[answered:], rest), path, columns, answered)
    else:
        yield from joint.pairs(chain(head, rest), head, layout, path, columns, not is_pipe(path))


def _without_placeholders(pairs: Pairs) -> Pairs:
    for source, target in pairs:
        if "<" in source or "<" in target:
            yield without_placeholder(source), without_placeholder(target)
        else:
            yield source, target


def read_joint(
    path: PathLike,
    encoding: str | None = None,
    columns: Columns | None = None,
    file: JointFile | None = None,
) -> Pairs:
    """Read pairs from one file: lines with bars or tabs, CSV, JSON Lines, TMX, XLIFF or PO.

    `file` is that file, if it has already been opened.
    """
    return _noticing_ids(_without_placeholders(_joint_pairs(path, encoding, columns, file)), path)


def _plain_head(path: PathLike, encoding: str | None, columns: Columns | None) -> _Head | None:
    """Return a file's head if each line is a pair: one with bars or tabs, and no header."""
    file = JointFile(path, encoding)
    if file.is_document:
        return None
    try:
        next(_read_head(line_blocks(file.pieces, path), path, columns))
    except StopIteration as done:
        layout = done.value.layout
        if layout and layout.separator in (tables.BARS, tables.TAB) and not layout.above:
            return done.value
    return None


class ParallelText(NamedTuple):
    """Two files, or a joint one, as a command line names them."""

    source: str | None
    target: str | None
    joint: str | None = None
    columns: Columns | None = None
    encoding: str | None = None

    @property
    def files(self) -> list[str]:
        """The one or two files. Any other number is refused."""
        if self.joint is not None and self.source is None:
            return [self.joint]
        if self.joint is not None or self.source is None or self.target is None:
            raise InputError("give either two files, SRC and TGT, or one joint file with -i.")
        if self.columns is not None:
            raise InputError("--columns chooses from one file. Give that with -i, or drop it.")
        return [self.source, self.target]

    @property
    def is_piped(self) -> bool:
        return any(map(is_pipe, self.files))

    def pairs(self) -> Pairs:
        first, *second = self.files
        if second:
            return read_two_files(first, second[0], self.encoding)
        return read_joint(first, self.encoding, self.columns)

    def sharded(self, ranks: Ranks) -> tuple[Callable[[], Pairs], Ranks]:
        """Divide the lines among the ranks, if each can read its own without the others'.

        Returns:
            A function like `pairs`, in which other ranks' pairs may be empty, and the ranks with
            the size of the blocks that they take in turn.
        """
        if ranks.size == 1 or not can_reread(*self.files):
            return self.pairs, ranks
        first, *second = self.files
        if second:
            read, ranks = sharding.shard(self.files, self.encoding, ranks)
            return lambda: read_two_files(first, second[0], self.encoding, read), ranks
        head = _plain_head(first, self.encoding, self.columns)
        if head is None or head.layout is None:
            return self.pairs, ranks
        lines, layout = head[0], head.layout
        read, ranks = sharding.shard([first], self.encoding, ranks, layout.separator == tables.TAB)
        if read is read_lines:
            return self.pairs, ranks
        table = lines, layout, first, self.columns, False
        return lambda: _without_placeholders(joint.pairs(read(first, self.encoding), *table)), ranks

    def check(self, pairs: Callable[[], Pairs] | None = None) -> None:
        """Read the files through, if they can be read again, so that no output precedes an
        error.
        """
        if can_reread(*self.files):
            with muted():
                deque((pairs or self.pairs)(), 0)

    def token_pairs(self, chunked: bool = False) -> list[tuple[Sequence[str], Sequence[str]]]:
        """Read all pairs, cut at spaces. A `chunked` source also has tags and chunks."""
        if not chunked:
            return [(split(source), split(target)) for source, target in self.pairs()]
        if len(self.files) < 2:
            raise InputError("--chunked needs two files, SRC and TGT.")
        source, target = self.files
        sources = read_chunked(source, self.encoding)
        targets = list(map(split, read_lines(target, self.encoding)))
        if len(sources) != len(targets):
            raise InputError(
                f"{name_of(source)} has {counted(len(sources), 'sentence')} but {name_of(target)}"
                f" has {len(targets):,}. Give one for each; only bracketed lines can hold an empty"
                " one."
            )
        return list(zip(sources, targets, strict=True))
