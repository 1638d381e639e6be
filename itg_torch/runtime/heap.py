"""Giving freed memory back to the system, between phases that need it in other sizes."""

import ctypes
import sys


def release_free_memory() -> None:
    """Have glibc return the free pages within its heaps, which it would otherwise keep.

    Large arrays are mapped apart from the heaps, and so cannot reuse the room that small ones left.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
