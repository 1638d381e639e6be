"""Giving freed memory back to the system, between phases that need it in other sizes."""

import ctypes
import sys

_WORTH_IT = 1 << 21  # bytes


def release_free_memory(at_stake: int = _WORTH_IT) -> None:
    """Have glibc return the free pages within its heaps, which it would otherwise keep.

    Large arrays are mapped apart from the heaps, and so cannot reuse the room that small ones left.
    Pages that are needed again cost time, so nothing is done if only few bytes are `at_stake`.
    """
    if at_stake < _WORTH_IT or sys.platform != "linux":
        return
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
