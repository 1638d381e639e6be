"""The buffer, the heap and the hash table, as they grow, against Python's own containers."""

import numba
import numpy as np
import pytest

from itg_torch.jit import floats
from itg_torch.jit.buffer import add_row, contents, new_buffer
from itg_torch.jit.decorators import kernel
from itg_torch.jit.hash_table import new_table, set_default
from itg_torch.jit.heap import new_heap, pop, push
from itg_torch.jit.sort import stable_order


@kernel
def number_and_sort(keys):
    table, heap, numbers = new_table(1), new_heap(), new_buffer(np.empty((0, 2), np.int64))
    for key in keys:
        row = add_row(numbers)
        numbers[row, 0], numbers[row, 1] = key, set_default(table, key, table.size)
        push(heap, float(key), key)
    return contents(numbers), [pop(heap) for _ in range(heap.size)]


def test_containers_keep_their_contents_as_they_grow():
    keys, seen = np.random.default_rng(0).integers(-2000, 2000, 5000), {}
    numbers, popped = number_and_sort(keys)
    assert numbers.tolist() == [[key, seen.setdefault(key, len(seen))] for key in keys.tolist()]
    assert popped == sorted(keys, reverse=True)


@kernel
def read(array, one, rows, row, lane):
    rows[0] = rows[row] + floats.spread(array[one])
    return rows[0, lane]


@pytest.mark.parametrize("place", [(20, 1, 0), (0, 2, 0), (0, -1, 0), (0, 1, 16)])
def test_kernels_under_test_check_their_bounds(place):
    rows, _ = floats.Rows.allocate([2, 1])
    rows[1] = np.arange(16)
    array = np.ones(20, np.float32)
    assert read(array, 19, rows, 1, 15) == 16
    with pytest.raises(IndexError, match=r"^index is out of bounds$"):
        read(array, place[0], rows, *place[1:])


def test_a_callers_own_numba_code_can_use_what_a_kernel_compiled_first():
    def fill(size):
        return np.full((size, 1, 1, 1), 3, np.int16).sum()

    ours = kernel(fill)
    ours._cache.disable()
    assert ours(2) == numba.njit(fill)(2) == numba.cfunc("int64(int64)")(fill).ctypes(2) == 6


@kernel
def order_of(keys):
    return stable_order(keys)


@pytest.mark.parametrize("size", [0, 1, 2, 7, 64, 1001])
def test_the_sort_is_stable(size):
    keys = np.random.default_rng(size).integers(0, 20, size).astype(float)
    assert order_of(keys).tolist() == sorted(range(size), key=keys.__getitem__)


@kernel
def copy_some(source, target, count):
    floats.store_some(target, 1, count + 1, floats.load_whole_numbers(source, 0, count))


def test_masked_vectors_touch_their_lanes_alone():
    target = np.full(6, 9, np.float32)
    copy_some(np.arange(1, 4, dtype=np.uint16), target, 3)
    assert target.tolist() == [9, 1, 2, 3, 0, 9]
    copy_some(np.arange(65_500, 65_530, dtype=np.uint16), target, 2)
    assert target.tolist() == [9, 65_500, 65_501, 0, 0, 9]
    with pytest.raises(IndexError):
        copy_some(np.zeros(3, np.uint16), target, 4)
