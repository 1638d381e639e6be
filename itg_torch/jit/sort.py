"""Sorting within kernels. Numba's own sort takes seconds to compile."""

import numpy as np

from itg_torch.jit.decorators import helper


@helper
def stable_order(keys: np.ndarray) -> np.ndarray:
    """Do as `np.argsort(keys, kind="stable")`, by merging ever longer runs."""
    size = len(keys)
    order = np.empty(size, np.int64)
    merged = np.empty(size, np.int64)
    for at in range(size):
        order[at] = at
    run = 1
    while run < size:
        for start in range(0, size, 2 * run):
            left = start
            right = middle = min(start + run, size)
            stop = min(middle + run, size)
            for at in range(start, stop):
                is_left = right == stop or (
                    left < middle and keys[order[left]] <= keys[order[right]]
                )
                merged[at] = order[left if is_left else right]
                left += is_left
                right += not is_left
        order, merged = merged, order
        run *= 2
    return order
