"""Results go to stdout or a file; messages and progress go to stderr."""

import logging
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from itg_torch.formats.text import is_pipe
from itg_torch.runtime.batches import batched
from itg_torch.runtime.errors import OutputError
from itg_torch.runtime.files import write_atomically
from itg_torch.runtime.progress import Progress, bar, lines, silent

_BLOCK = 1000  # lines
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Spell out the control characters, which a terminal would obey."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


_HANDLER = _Messages()


def show_messages(quiet: bool = False) -> None:
    logger = logging.getLogger("itg_torch")
    logger.addHandler(_HANDLER)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)


@contextmanager
def progress(quiet: bool) -> Iterator[Progress]:
    """Report progress as a bar on a terminal, and otherwise as a line when each step ends."""
    show_messages(quiet)
    if quiet:
        yield silent
    elif sys.stderr.isatty():
        with bar() as report:
            yield report
    else:
        yield lines(say)


def write_lines(results: Iterable[str], path: str | None, promptly: bool = False) -> None:
    """Write UTF-8 lines, whatever the locale, to stdout or atomically to a file.

    `promptly` passes each line on before the next is asked for.
    """
    size = 1 if promptly else _BLOCK
    if path is not None and path != "-":
        is_awaited = promptly and is_pipe(path)
        with write_atomically(path) as file:
            for block in blocks(results, size):
                file.write(block)
                if is_awaited:
                    file.flush()
        return
    if sys.stdout.isatty():
        results = (re.sub("[^\t\n]+", lambda match: printable(match[0]), x) for x in results)
    for block in blocks(results, size):
        try:
            sys.stdout.buffer.write(block)
            sys.stdout.buffer.flush()
        except BrokenPipeError:
            raise  # the reader has had enough, and typer then stops quietly
        except OSError as error:
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or the flush at exit would fail again
            raise OutputError(
                f"cannot write the output: {error.strerror or error}. Free some space."
            ) from None


def blocks(results: Iterable[str], size: int = _BLOCK) -> Iterator[bytes]:
    """Encode lines, so many at a time."""
    for some in batched(results, size):
        yield "\n".join([*some, ""]).encode()
