"""Kernels that take plain scores to the whole chart's weights, and its sums back to marginals.

Scores are *plain* if they have no phrases and no cells. These kernels stand for a hundred small
tensor operations, which would take longer than a short pair's chart. They are held to
`core.canonical.balance.balance`, `weights.weigh` and `core.canonical.marginals`.

A *sheet* is (entries, components, lanes). It has the tables of `Offsets` for one pair, or for a
pair in each lane.
"""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.jit.decorators import borrowing, borrowing_kernel

NO_PAIR = -1


class Offsets(NamedTuple):
    """The sizes of a sheet's tables, and the entry at which each starts. The links come first."""

    n: int
    m: int
    source_runs: int  # (n + 1, n + 1)
    target_runs: int
    rules: int
    total: int  # among the weights it holds the score that balancing took from every alignment

    @classmethod
    def of(cls, n: int, m: int) -> "Offsets":
        target_runs = n * m + (n + 1) ** 2
        rules = target_runs + (m + 1) ** 2
        return cls(n, m, n * m, target_runs, rules, rules + 2)


class Batch(NamedTuple):
    """Flat scores, as `core.canonical.scores.Problem` splits them."""

    scores: np.ndarray
    tangents: np.ndarray  # read only if the sheets have two components
    lengths: np.ndarray
    n: int  # with the padding
    m: int


@borrowing
def _levels(batch: Batch, pair: int, levels: np.ndarray) -> float:
    """Write (2, words) levels as `word_levels` chooses them, and return their sum."""
    flat, n, m = batch.scores, batch.lengths[pair, 0], batch.lengths[pair, 1]
    total = 0.0
    for turn in range(3):  # the target, the source, and the target again
        side = 0 if turn == 1 else 1
        first_null = batch.n * (batch.m + side)
        by_word, by_partner = (1, batch.m) if side else (batch.m, 1)
        for word in range(m if side else n):
            level = flat[pair, first_null + word]
            for partner in range(n if side else m):
                link = flat[pair, word * by_word + partner * by_partner]
                level = max(level, link - levels[1 - side, partner] if turn else link / 2)
            levels[side, word] = 0.0 if level == -np.inf else level
            total += levels[side, word] if turn else 0.0
    return total


@borrowing_kernel
def weigh(
    batch: Batch,
    pairs: np.ndarray,
    sizes: np.ndarray,
    at: Offsets,
    levels: np.ndarray,
    out: np.ndarray,
) -> None:
    """Balance and encode scores.

    Args:
        batch: the scores.
        pairs: (sheets, lanes) their numbers in the batch, or NO_PAIR.
        sizes: (sheets, 3) whose last two columns have the lengths to which the pairs are padded.
        at: of the tables.
        levels: (2, words) work space.
        out: the sheets, which start as zeros.
    """
    flat, tangents, last = batch.scores, batch.tangents, out.shape[2] - 1
    for job in range(pairs.size):
        sheet, lane = divmod(job, pairs.shape[1])
        pair = pairs[sheet, lane]
        if pair == NO_PAIR:
            continue
        out[sheet, at.total, 0, lane] = _levels(batch, pair, levels)
        n, m = batch.lengths[pair, 0], batch.lengths[pair, 1]
        for i in range(n):
            for j in range(m):
                weight = math.exp(flat[pair, i * batch.m + j] - levels[0, i] - levels[1, j])
                out[sheet, i * at.m + j, last, lane] = weight * tangents[pair, i * batch.m + j]
                out[sheet, i * at.m + j, 0, lane] = weight
        for side in range(2):
            first_null = batch.n * (batch.m + side)
            runs, positions = (at.target_runs, at.m + 1) if side else (at.source_runs, at.n + 1)
            for end in range(sizes[sheet, 1 + side] + 1):
                null, slope = 1.0, 0.0  # as in the padding
                if 0 < end <= batch.lengths[pair, side]:
                    null = math.exp(flat[pair, first_null + end - 1] - levels[side, end - 1])
                    slope = tangents[pair, first_null + end - 1]
                for start in range(end):
                    entry = runs + start * positions + end
                    shorter, its_slope = (
                        out[sheet, entry - 1, 0, lane],
                        out[sheet, entry - 1, last, lane],
                    )
                    out[sheet, entry, last, lane] = (its_slope + shorter * slope) * null
                    out[sheet, entry, 0, lane] = shorter * null
                out[sheet, runs + end * (positions + 1), 0, lane] = 1.0
        for rule in range(2):
            feature = batch.n * (batch.m + 1) + batch.m + rule
            weight = math.exp(flat[pair, feature])
            out[sheet, at.rules + rule, last, lane] = weight * tangents[pair, feature]
            out[sheet, at.rules + rule, 0, lane] = weight


@borrowing
def _ratio(sums: np.ndarray, sheet: int, entry: int, lane: int, total: int) -> float:
    """Divide by the total, or return the quotient's derivative for dual numbers."""
    scale, value = 1 / sums[sheet, total, 0, lane], sums[sheet, entry, 0, lane]
    if sums.shape[2] == 2:
        value = sums[sheet, entry, 1, lane] - value * (sums[sheet, total, 1, lane] * scale)
    return value * scale


@borrowing_kernel
def read_out(
    batch: Batch,
    pairs: np.ndarray,
    sizes: np.ndarray,
    at: Offsets,
    sheets: tuple[np.ndarray, np.ndarray],
    limit: float,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """From the sheets of weights and of sums, write log Z, the trust and any flat marginals.

    A pair is trusted if it is within `limit` nats, by the bound of `balance.ceiling`.
    """
    weights, sums = sheets
    log_z, trusted, marginals = out
    first_rule = batch.n * (batch.m + 1) + batch.m
    for job in range(pairs.size):
        sheet, lane = divmod(job, pairs.shape[1])
        pair = pairs[sheet, lane]
        if pair == NO_PAIR:
            continue
        n, m = batch.lengths[pair, 0], batch.lengths[pair, 1]
        rule = max(max(batch.scores[pair, first_rule], batch.scores[pair, first_rule + 1]), 0.0)
        word_sets = math.lgamma(n + m + 1.0) - math.lgamma(n + 1.0) - math.lgamma(m + 1.0)
        most = word_sets + min(n, m) * (rule + math.log(3 + math.sqrt(8)))
        log_total = math.log(sums[sheet, at.total, 0, lane])
        log_z[pair] = log_total + weights[sheet, at.total, 0, lane]
        trusted[pair] = most < limit and log_total > most - limit
        if not marginals.shape[1]:
            continue
        for i in range(n):
            for j in range(m):
                marginals[pair, i * batch.m + j] = _ratio(sums, sheet, i * at.m + j, lane, at.total)
        for side in range(2):
            first_null, words = batch.n * (batch.m + side), batch.lengths[pair, side]
            runs, positions = (at.target_runs, at.m + 1) if side else (at.source_runs, at.n + 1)
            for start in range(words):
                reaching = 0.0  # the runs from `start` that hold the word before `end`
                for end in range(sizes[sheet, 1 + side], start, -1):
                    reaching += _ratio(sums, sheet, runs + start * positions + end, lane, at.total)
                    if end <= words:
                        marginals[pair, first_null + end - 1] += reaching
        for kind in range(2):
            marginals[pair, first_rule + kind] = _ratio(
                sums, sheet, at.rules + kind, lane, at.total
            )
