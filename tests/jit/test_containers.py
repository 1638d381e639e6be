"""The buffer, the heap and the hash table, as they grow, against Python's own containers."""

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
def read(array, one, vector):
    return array[one] + floats.total(floats.load(array, vector))


@pytest.mark.parametrize(("one", "vector"), [(20, 0), (0, 5)])
def test_kernels_under_test_check_their_bounds(one, vector):
    assert read(np.ones(20, np.float32), 19, 4) == 17
    with pytest.raises(IndexError, match=r"^index is out of bounds$"):
        read(np.ones(20, np.float32), one, vector)


@kernel
def order_of(keys):
    return stable_order(keys)


@pytest.mark.parametrize("size", [0, 1, 2, 7, 64, 1001])
def test_the_sort_is_stable(size):
    keys = np.random.default_rng(size).integers(0, 20, size).astype(float)
    assert order_of(keys).tolist() == sorted(range(size), key=keys.__getitem__)


@kernel
def copy_some(source, target, count):
    floats.store_some(target, 1, count + 1, floats.load_some(source, 0, count))


def test_masked_vectors_touch_their_lanes_alone():
    target = np.full(6, 9, np.float32)
    copy_some(np.arange(1, 4, dtype=np.float32), target, 3)
    assert target.tolist() == [9, 1, 2, 3, 0, 9]
    with pytest.raises(IndexError):
        copy_some(np.zeros(3, np.float32), target, 4)
