"""Errors that a user can put right."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message gives the place, the cause and the remedy."""


class SearchBudgetError(RuntimeError):
    """An exact search needed more items than it was allowed."""


class OverBudgetError(MemoryError):
    """A chart would take more memory than it is allowed. The message has the remedy."""

    def __init__(self, message: str, excess: float = 1.0) -> None:
        super().__init__(message)
        self.excess = excess  # what is needed, over the budget


class OutputError(RuntimeError):
    """Standard output cannot take the results."""


class RankError(RuntimeError):
    """The processes of a job cannot go on together."""


def is_out_of_device_memory(error: BaseException) -> bool:
    """Tell whether torch ran out of memory on a GPU. This does not import torch."""
    kind = getattr(sys.modules.get("torch"), "OutOfMemoryError", ())
    is_apples = isinstance(error, RuntimeError) and str(error).startswith(
        "MPS backend out of memory"
    )
    return is_apples or isinstance(error, kind)


def describe(error: BaseException) -> str:
    """Describe the cause of any failure, in one line."""
    if isinstance(error, InputError | SearchBudgetError | OutputError | RankError):
        return str(error)
    if isinstance(error, OverBudgetError):
        return f"out of memory. {error}"
    if is_out_of_device_memory(error):
        return "the GPU is out of memory. Stop other work on it, or use --device cpu."
    if isinstance(error, MemoryError):
        cause = f" ({str(error).rstrip('.')})" if str(error) else ""
        return f"out of memory{cause}. Free some, or use less text or fewer --threads."
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror or error}. Put that right, and run the command again."
    return f"{type(error).__name__}: {error}".split("\n")[0].removesuffix(": ")


def name_of(path: str | os.PathLike[str]) -> str:
    """Return the name by which messages call a file."""
    return "standard input" if path == "-" else os.fspath(path)


def at_line(path: str | os.PathLike[str], line: int, message: str) -> InputError:
    return InputError(f"{name_of(path)}, line {line:,}: {message}")


def quote(text: str, limit: int = 40) -> str:
    """Quote a user's text for a message: cut short, and with control characters spelt out."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def muted() -> Iterator[None]:
    """Silence the warnings of work that will be done again."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)
