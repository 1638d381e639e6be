"""A hash table for kernels, from integers to values of at least 0, by open addressing.

A table is a buffer whose size counts its keys. `look_up` reads its plain array of slots, which
can leave a kernel and come back.
"""

import numpy as np

from itg_torch.jit.buffer import Buffer, new_buffer, view
from itg_torch.jit.decorators import helper, inline, int64
from itg_torch.jit.simd import prefetch

ABSENT = -1
HashTable = Buffer
_KEY, _VALUE = range(2)


@helper
def _empty_slots(keys: int) -> np.ndarray:
    size = 4
    while size < 2 * keys:
        size *= 2
    return np.full((size, 2), ABSENT, np.int64)


@inline
def new_table(expected_keys: int) -> HashTable:
    return new_buffer(_empty_slots(int64(expected_keys)))


@inline
def _home(slots: np.ndarray, key: int) -> int:
    mixed = (key ^ (key >> 29)) * 0x3F58476D1CE4E5B9
    return (mixed ^ (mixed >> 32)) & (len(slots) - 1)


@inline
def _find(slots: np.ndarray, key: int) -> int:
    """Return the key's slot, or the empty one where it belongs."""
    slot = _home(slots, key)
    while slots[slot, _VALUE] != ABSENT and slots[slot, _KEY] != key:
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@inline
def look_up(slots: np.ndarray, key: int) -> int:
    """Return the key's value, or ABSENT."""
    return slots[_find(slots, key), _VALUE]


@inline
def prefetch_key(slots: np.ndarray, key: int) -> None:
    """Prefetch the key's slot, for a `look_up` that is soon to come."""
    prefetch(int64(slots.ctypes.data) + 16 * _home(slots, key))


@helper
def _rehash(table: HashTable) -> None:
    old = table.storage
    new = _empty_slots(2 * len(old))
    for slot in range(len(old)):
        if old[slot, _VALUE] != ABSENT:
            place = _find(new, old[slot, _KEY])
            new[place, _KEY], new[place, _VALUE] = old[slot, _KEY], old[slot, _VALUE]
    table.storage = new


@inline
def set_default(table: HashTable, key: int, value: int) -> int:
    """Return the key's value. A new key is given `value` first."""
    slots = view(table)
    slot = _find(slots, key)
    if slots[slot, _VALUE] != ABSENT:
        return slots[slot, _VALUE]
    slots[slot, _KEY], slots[slot, _VALUE] = key, value
    table.size += 1
    if 2 * table.size > len(slots):
        _rehash(table)
    return value


@inline
def clear(table: HashTable) -> None:
    slots = view(table)
    for slot in range(len(slots)):
        slots[slot, _VALUE] = ABSENT
    table.size = 0


@inline
def mix(digest: int, value: int) -> int:
    """Hash one more value into a 64-bit digest, to make a key for something that does not fit
    one.
    """
    digest = (digest * 0x3F58476D1CE4E5B9 ^ value) * 0x2545F4914F6CDD1D
    return digest ^ (digest >> 31)
