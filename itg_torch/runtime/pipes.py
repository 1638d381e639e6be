"""Taking input as it arrives, so that an answer need not wait for more of it."""

import threading
from collections import deque
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")


def bursts(items: Iterable[Item], most: int) -> Iterator[list[Item]]:
    """Yield what has come since the last burst: one item from a slow writer, `most` from a fast
    one.

    A thread reads them. What it raises is raised here, after the items before it.
    """
    waiting: deque[Item] = deque()
    arrived, taken = threading.Event(), threading.Event()
    ending: list[BaseException | None] = []  # from the reader, or from a caller who has left

    def read() -> None:
        try:
            for item in items:
                waiting.append(item)
                if not arrived.is_set():
                    arrived.set()
                while len(waiting) >= most and not ending:
                    taken.wait()
                    taken.clear()
                if ending:
                    return
            ending.append(None)
        except BaseException as error:
            ending.append(error)
        arrived.set()

    threading.Thread(target=read, name="itg-pipe", daemon=True).start()
    try:
        has_ended = False
        while not has_ended:
            arrived.wait()
            arrived.clear()
            has_ended = bool(ending)
            burst = [waiting.popleft() for _ in range(len(waiting))]
            taken.set()
            if burst:
                yield burst
        if ending[0] is not None:
            raise ending[0]
    finally:
        ending.append(None)
        taken.set()
