"""Reporting how far a job has come, on stderr."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[str, int, int], None]  # a step's name, the pairs done, and their total
_PAUSE = 60.0  # seconds between two lines for one step


def silent(name: str, done: int, total: int) -> None:
    """Report nothing."""


def lines(say: Callable[[str], None]) -> Progress:
    """Report a line as each step ends, but only a few for one that ends again and again, as on a
    pipe.
    """
    start = time.monotonic()
    ended: dict[str, float] = {}

    def report(name: str, done: int, total: int) -> None:
        now = time.monotonic()
        if done == total and now - ended.get(name, -math.inf) > _PAUSE:
            ended[name] = now
            say(f"{name}: {total:,} done at {now - start:.1f} s")

    return report


@contextmanager
def bar() -> Iterator[Progress]:
    """Report progress as a bar on a terminal."""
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
