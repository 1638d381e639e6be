"""The parallel text that a command line names."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from itg_torch.cli import terminal
from itg_torch.formats import parallel, tables
from itg_torch.formats.chunks import read_chunked
from itg_torch.formats.text import Lines, can_reread, is_pipe, read_lines
from itg_torch.formats.tokens import split
from itg_torch.runtime.errors import InputError, counted, name_of

if TYPE_CHECKING:
    from itg_torch.runtime.run import Run


class ParallelText(NamedTuple):
    """Two files, or a joint one."""

    source: str | None
    target: str | None
    joint: str | None = None
    columns: tuple[str, str] | None = None
    encoding: str | None = None
    read: Lines = read_lines

    @property
    def files(self) -> list[str]:
        """This refuses a wrong number of them."""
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

    def pairs(self) -> Iterator[tuple[str, str]]:
        first, *second = self.files
        if second:
            return parallel.read_two_files(first, second[0], self.encoding, self.read)
        return parallel.read_joint(first, self.encoding, self.read, self.columns)

    def check(self) -> None:
        """Read files through, if they can be read again, so that no output precedes an error."""
        if can_reread(*self.files):
            with terminal.muted():
                deque(self.pairs(), 0)

    def token_pairs(self, chunked: bool = False) -> list[tuple[Sequence[str], Sequence[str]]]:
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

    def dealt(self, run: "Run", steps: str | None) -> tuple["ParallelText", "Run"]:
        """The text in which other ranks' pairs may be empty, and the run to go with it.

        A run goes on from a checkpoint in `steps` as it began, even if that was with no blocks.
        """
        from itg_torch.formats.dealing import deal
        from itg_torch.runtime.checkpoints import lacks

        ranks = run.ranks
        if ranks.size == 1 or ranks.total(not ranks.rank and lacks(steps, "em", "block")):
            return self, run
        tabbed = False
        if self.joint is not None and can_reread(self.joint):
            layout = parallel.plain_layout(self.joint, self.encoding, self.columns)
            if layout is None:
                return self, run
            tabbed = layout.separator == tables.TAB
        read, ranks = deal(self.files, self.encoding, ranks, tabbed)
        return self._replace(read=read), run._replace(ranks=ranks)
