"""Errors that a user can put right."""

import os


class InputError(ValueError):
    """Bad input. The message gives the place, the cause and the remedy."""


class SearchBudgetError(RuntimeError):
    """An exact search needed more items than it was allowed."""


class RankError(RuntimeError):
    """Another process of the same job has stopped."""

    def __init__(self, rank: int) -> None:
        super().__init__(
            f"rank {rank} lost touch with another rank. See that one's message, then start the job"
            " again: training goes on from its last iteration."
        )


def name_of(path: str | os.PathLike[str]) -> str:
    """How messages call a file."""
    return "standard input" if path == "-" else os.fspath(path)


def at_line(path: str | os.PathLike[str], line: int, message: str) -> InputError:
    return InputError(f"{name_of(path)}, line {line:,}: {message}")


def quote(text: str, limit: int = 40) -> str:
    """A user's text for a message: short, and with control characters spelt out."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
