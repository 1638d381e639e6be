"""The parts of a kernel that are the same for every chart.

A *body* is a function `body(chart, index)`, which does the outputs with some (outputs, 1) indices
for one pair. It reads only what earlier launches wrote, and each output has one writer. So there
are no atomics, and no result depends on the order in which programs run.

A pair's nodes start with its flat scores, which have the total after them.
"""

import triton
import triton.language as tl

from itg_torch.chart.core.fused.arithmetic import (
    DUAL,
    VITERBI,
    AnyChart,
    Number,
    encode,
    load,
    ratio,
    store,
)


@triton.jit
def place_of_program(outputs: tl.tensor, block: tl.constexpr) -> tl.tuple:
    """Return this program's pair, and the (block, 1) indices of its outputs, as int64."""
    program, programs = tl.program_id(0).to(tl.int64), (outputs + block - 1) // block
    return program // programs, program % programs * block + tl.arange(0, block)[:, None]


@triton.jit
def split_index(index: tl.tensor, size: tl.tensor) -> tl.tuple:
    """Divide an output's index into two coordinates, the second below `size`."""
    return (index // size).to(tl.int32), (index % size).to(tl.int32)


@triton.jit
def moved(pointers: tl.tuple, offset: tl.tensor) -> tl.tuple:
    """Advance each pointer of a number's components."""
    if len(pointers) == VITERBI:
        return (
            pointers[0] + offset,
            pointers[1] + offset,
            pointers[2] + offset,
            pointers[3] + offset,
        )
    elif len(pointers) == DUAL:
        return pointers[0] + offset, pointers[1] + offset, pointers[2] + offset
    else:
        return pointers[0] + offset, pointers[1] + offset


@triton.jit
def write_marginal(chart: AnyChart, index: tl.tensor, weight: Number) -> None:
    """Write to the launch's output the fraction of the total that a weight is."""
    wanted = index < chart.outputs
    marginal = ratio(weight, load(chart, chart.features + 0 * index, wanted))
    tl.store(chart.arrays[0] + chart.pair * chart.outputs + index, marginal, wanted)


@triton.jit
def encode_scores(chart: AnyChart, feature: tl.tensor) -> None:
    """Fill the first nodes from two arrays: the flat scores, and their direction."""
    wanted, at = feature < chart.features, chart.pair * chart.features + feature
    score = tl.load(chart.arrays[0] + at, wanted, 0.0)
    store(chart, feature, encode(chart, score, tl.load(chart.arrays[1] + at, wanted, 0.0)), wanted)


@triton.jit
def trace(chart: AnyChart, word: tl.tensor) -> None:
    """Follow the back-pointers from the total, down to the leaf that each source word may start.

    The first features are the leaves, in a row of `chart.step` for each source word. A word's
    output is its leaf's place in that row, or -1.
    """
    score, firsts, seconds, splits = chart.numbers
    node = chart.features + 0 * word
    wanted = word < chart.outputs
    goes_on = wanted & (tl.load(score + node) > float("-inf"))
    while tl.max(goes_on.to(tl.int32)) > 0:
        second = tl.load(seconds + node, goes_on, -1)
        is_second = (second >= 0) & (word >= tl.load(splits + node, goes_on, 0))
        child = tl.where(is_second, second, tl.load(firsts + node, goes_on, -1))
        goes_on = child >= 0
        node = tl.where(goes_on, child, node)
    leaf = tl.where(node // chart.step == word, node % chart.step, -1)
    tl.store(chart.arrays[0] + chart.pair * chart.outputs + word, leaf, wanted)
