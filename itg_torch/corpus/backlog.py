"""Keeping the pairs as they were given, until their results come."""

import pickle
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from itg_torch.runtime.scratch import Kept, Scratch

_TOGETHER = 5000  # items that go to scratch space


class Backlog:
    """Notes items as they pass, and then yields them again in order.

    If it `spills`, it keeps them in scratch space, and all must have passed before it yields any.
    That space is this process's own, so nothing of a user's is ever unpickled.
    """

    def __init__(self, spills: bool) -> None:
        self._spills = spills
        self._scratch = Scratch()
        self._kept: list[Kept] = []
        self._latest: deque[Any] = deque()

    def noting(self, items: Iterable[Any]) -> Iterator[Any]:
        for item in items:
            self._latest.append(item)
            if self._spills and len(self._latest) == _TOGETHER:
                text = pickle.dumps(self._latest)
                self._kept.append(self._scratch.keep(np.frombuffer(text, np.uint8)))
                self._latest.clear()
            yield item

    def __iter__(self) -> Iterator[Any]:
        for kept in self._kept:
            yield from pickle.loads(self._scratch.fetch(kept).tobytes())
        while self._latest:
            yield self._latest.popleft()
