"""A binary heap in a buffer, highest priority first. Every search uses it as its agenda."""

import numpy as np

from itg_torch.jit.buffer import Buffer, add_row, new_buffer, view
from itg_torch.jit.decorators import borrowing, helper, inline

Heap = Buffer
_ENTRY = np.dtype([("priority", np.float64), ("item", np.int64)], align=True)


@helper
def new_heap() -> Heap:
    return new_buffer(np.empty(1024, _ENTRY))


@inline
def top_priority(heap: Heap) -> float:
    return heap[0].priority


@inline
def top_item(heap: Heap) -> int:
    return heap[0].item


@borrowing
def push(heap: Heap, priority: float, item: int) -> None:
    at = add_row(heap)
    entries = view(heap)
    while at and entries[(at - 1) >> 1].priority < priority:
        parent = (at - 1) >> 1
        entries[at] = entries[parent]
        at = parent
    entries[at].priority = priority
    entries[at].item = item


@borrowing
def pop(heap: Heap) -> int:
    entries = view(heap)
    top = entries[0].item
    size = heap.size - 1
    heap.size = size
    priority = entries[size].priority
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and entries[child + 1].priority > entries[child].priority
        if entries[child].priority <= priority:
            break
        entries[at] = entries[child]
        at = child
    entries[at] = entries[size]
    return top
