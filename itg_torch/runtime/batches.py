"""Taking a stream a few items at a time."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")


def batched(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    """Yield lists of `size` items, as `itertools.batched` does from Python 3.12 on."""
    items = iter(items)
    while batch := list(islice(items, size)):
        yield batch
