"""Results go to stdout or a file; messages and progress go to stderr."""

import logging
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import islice

from itg_torch.formats.text import write_atomically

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
def progress(quiet: bool) -> Iterator[Callable[[str, int, int], None]]:
    """A bar on a terminal, and otherwise a line as each step ends."""
    show_messages(quiet)
    if quiet:
        yield lambda name, done, total: None
    elif sys.stderr.isatty():
        yield from _bars()
    else:
        start = time.monotonic()

        def line(name: str, done: int, total: int) -> None:
            if done == total:
                say(f"{name}: {total:,} done at {time.monotonic() - start:.1f} s")

        yield line


def _bars() -> Iterator[Callable[[str, int, int], None]]:
    from rich.console import Console
    from rich.progress import Progress

    bars = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bars.add_task("Reading", total=None)

    def update(name: str, done: int, total: int) -> None:
        if name != bars.tasks[0].description or done < bars.tasks[0].completed:
            bars.reset(task)
        bars.update(task, description=name, completed=done, total=total)
        if name == "Aligning" and sys.stdout.isatty():  # the results are about to use the screen
            bars.stop()

    with bars:
        yield update


def write_lines(lines: Iterable[str], path: str | None) -> None:
    """Write UTF-8 lines, whatever the locale, to stdout or atomically to a file."""
    to_stdout = path in (None, "-")
    if to_stdout and sys.stdout.isatty():
        lines = (re.sub("[^\t\n]+", lambda match: printable(match[0]), line) for line in lines)
    lines = iter(lines)
    with nullcontext(sys.stdout.buffer) if to_stdout else write_atomically(str(path)) as out:
        while some := list(islice(lines, 1000)):
            out.write("\n".join([*some, ""]).encode())
        out.flush()
