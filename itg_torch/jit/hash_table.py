"""The one heap and the one hash table that every search uses. Neither grows: callers check room."""

from typing import NamedTuple

import numpy as np

from itg_torch.jit.decorators import helper, inline, int64
from itg_torch.jit.simd import prefetch

ABSENT = -1
FULL = -2  # what a search returns when it runs out of room


class Heap(NamedTuple):
    """Highest priority first."""

    priority: np.ndarray
    item: np.ndarray
    size: np.ndarray  # one number


@helper
def new_heap(capacity: int) -> Heap:
    return Heap(np.empty(capacity), np.empty(capacity, np.int64), np.zeros(1, np.int64))


@inline
def has_room(heap: Heap) -> bool:
    return heap.size[0] < len(heap.item)


@helper
def push(heap: Heap, priority: float, item: int) -> None:
    at = heap.size[0]
    heap.size[0] = at + 1
    while at and heap.priority[(at - 1) >> 1] < priority:
        parent = (at - 1) >> 1
        heap.priority[at], heap.item[at], at = heap.priority[parent], heap.item[parent], parent
    heap.priority[at], heap.item[at] = priority, item


@helper
def pop(heap: Heap) -> int:
    top, size = heap.item[0], heap.size[0] - 1
    heap.size[0], priority, at = size, heap.priority[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and heap.priority[child + 1] > heap.priority[child]
        if heap.priority[child] <= priority:
            break
        heap.priority[at], heap.item[at], at = heap.priority[child], heap.item[child], child
    heap.priority[at], heap.item[at] = priority, heap.item[size]
    return top


@helper
def new_table(capacity: int) -> np.ndarray:
    """Rows of (key, value) by open addressing, for up to `capacity` keys. No value is below 0."""
    size = 4
    while size < 2 * capacity:
        size *= 2
    return np.full((size, 2), ABSENT, np.int64)


@inline
def _first_row(table: np.ndarray, key: int) -> int:
    mixed = (key ^ (key >> 29)) * 0x3F58476D1CE4E5B9
    return (mixed ^ (mixed >> 32)) & (len(table) - 1)


@inline
def expect(table: np.ndarray, key: int) -> None:
    """Have the key's row on its way to the cache, for a `find` that is soon to come."""
    prefetch(int64(table.ctypes.data) + 16 * _first_row(table, key))


@inline
def find(table: np.ndarray, key: int) -> int:
    """The key's row, whose value is ABSENT if the key is new. To add it, fill the row."""
    mask, row = len(table) - 1, _first_row(table, key)
    while table[row, 1] != ABSENT and table[row, 0] != key:
        row = (row + 1) & mask
    return row


@inline
def mix(digest: int, value: int) -> int:
    """A 64-bit digest with one more value in it, as the key of something that does not fit one."""
    digest = (digest * 0x3F58476D1CE4E5B9 ^ value) * 0x2545F4914F6CDD1D
    return digest ^ (digest >> 31)
