"""The products of `triangles` for eight pairs at once, one in each lane.

A row is then a single entry, so no work goes to the empty half of a diagonal tile. A matrix is
stored column by column. Two entries that share a factor are summed together, to save its loads.
Each sum takes its terms in the same order as in a tile, so both layouts give the same bits.
"""

from typing import Any

from itg_torch.chart.core.vector_semirings import add_mul, load, row_bytes, store
from itg_torch.jit.decorators import helper, inline


@inline
def _at(semiring: Any, matrix: int, first: int, last: int) -> int:
    """Return the address of the target span with this first and last word."""
    return matrix + (((last * (last + 1)) >> 1) + first) * row_bytes(semiring)


@helper
def add_product(semiring: Any, words: int, out: int, p: int, q: int) -> None:
    """Add a product to `out`: out[u, l] += the sum over w of P[u, w] Q[w + 1, l]."""
    row = row_bytes(semiring)
    for last in range(1, words):
        end = _at(semiring, q, last, last)
        for u in range(0, last, 2):
            place, in_p = _at(semiring, out, u, last), _at(semiring, p, u, u)
            in_q, step = _at(semiring, q, u + 1, last), (u + 1) * row
            a = add_mul(semiring, load(semiring, place), load(semiring, in_p), load(semiring, in_q))
            if in_q != end:
                b = load(semiring, place + row)
                while in_q != end:  # LLVM unrolls a counted loop, which is slower for so few turns
                    in_p, in_q, step = in_p + step, in_q + row, step + row
                    shared = load(semiring, in_q)
                    a = add_mul(semiring, a, load(semiring, in_p), shared)
                    b = add_mul(semiring, b, load(semiring, in_p + row), shared)
                store(semiring, b, place + row)
            store(semiring, a, place)


@helper
def add_right_gradient(semiring: Any, words: int, out: int, p: int, g: int) -> None:
    """Add the right factor's outside: out[w + 1, l] += the sum over u of P[u, w] G[u, l]."""
    row = row_bytes(semiring)
    for last in range(1, words):
        if last & 1:  # the shortest sum goes alone
            place = _at(semiring, out, 1, last)
            first = load(semiring, _at(semiring, g, 0, last))
            store(
                semiring, add_mul(semiring, load(semiring, place), load(semiring, p), first), place
            )
        for w in range(last & 1, last, 2):
            place, in_g = _at(semiring, out, w + 1, last), _at(semiring, g, 0, last)
            in_p, length = _at(semiring, p, 0, w), (w + 1) * row
            end = in_p + length
            a, b = load(semiring, place), load(semiring, place + row)
            while in_p != end:
                shared = load(semiring, in_g)
                a = add_mul(semiring, a, load(semiring, in_p), shared)
                b = add_mul(semiring, b, load(semiring, in_p + length), shared)
                in_p, in_g = in_p + row, in_g + row
            b = add_mul(semiring, b, load(semiring, in_p + length), load(semiring, in_g))
            store(semiring, a, place)
            store(semiring, b, place + row)


@helper
def add_left_gradient(semiring: Any, words: int, out: int, g: int, q: int) -> None:
    """Add the left factor's outside: out[u, w] += the sum over l of G[u, l] Q[w + 1, l]."""
    row = row_bytes(semiring)
    end = (words + 1) * row
    for w in range(words - 1):
        for u in range(0, w + 1, 2):
            place, in_g = _at(semiring, out, u, w), _at(semiring, g, u, w + 1)
            in_q, step = _at(semiring, q, w + 1, w + 1), (w + 2) * row
            a = load(semiring, place)
            if u < w:
                b = load(semiring, place + row)
                while step != end:
                    shared = load(semiring, in_q)
                    a = add_mul(semiring, a, load(semiring, in_g), shared)
                    b = add_mul(semiring, b, load(semiring, in_g + row), shared)
                    in_g, in_q, step = in_g + step, in_q + step, step + row
                store(semiring, b, place + row)
            while step != end:
                a = add_mul(semiring, a, load(semiring, in_g), load(semiring, in_q))
                in_g, in_q, step = in_g + step, in_q + step, step + row
            store(semiring, a, place)
