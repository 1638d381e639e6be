"""Finding and describing phrase pairs. Tests hold these to their definitions and to Moses.

A *row* is a phrase pair: L source words, L target words, and for each target word a bit for each
source word that it is linked with. Unused places hold `pad` and 0.
"""

from typing import NamedTuple

import numpy as np

from itg_torch.jit.decorators import helper, inline, kernel
from itg_torch.jit.hash_table import ABSENT, find, new_table

# How a phrase's source lies to that of the phrase before it in the target.
NEXT, FURTHER_ON, SWAPPED, FURTHER_BACK = range(4)


class Linked(NamedTuple):
    """A corpus with links."""

    source: np.ndarray
    source_offsets: np.ndarray
    target: np.ndarray
    target_offsets: np.ndarray
    links: np.ndarray  # (links, 2)
    link_offsets: np.ndarray

    @property
    def pair_of_links(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.link_offsets) - 1), np.diff(self.link_offsets))


@inline
def orientation(before_start: int, before_stop: int, start: int, stop: int) -> int:
    if start >= before_stop:
        return NEXT if start == before_stop else FURTHER_ON
    return SWAPPED if stop == before_start else FURTHER_BACK


@helper
def reach(corpus: Linked, pair: int, side: int) -> np.ndarray:
    """For each word, the span of its partners; (far, 0) if it has none."""
    offsets = corpus.target_offsets if side else corpus.source_offsets
    spans = np.zeros((offsets[pair + 1] - offsets[pair], 2), np.int64)
    spans[:, 0] = 1 << 30
    for link in range(corpus.link_offsets[pair], corpus.link_offsets[pair + 1]):
        own, other = corpus.links[link, side], corpus.links[link, 1 - side]
        spans[own, 0], spans[own, 1] = min(spans[own, 0], other), max(spans[own, 1], other + 1)
    return spans


@kernel
def consistent_spans(corpus: Linked, first: int, stop: int, longest: int, out: np.ndarray) -> int:
    """Count, and write as far as they fit, the (pair, s, t, u, v) that hold a link and cut none."""
    count = 0
    for pair in range(first, stop):
        rows, columns = reach(corpus, pair, 0), reach(corpus, pair, 1)
        for u in range(len(columns)):
            low, high = 1 << 30, 0
            for v in range(u + 1, min(u + longest, len(columns)) + 1):
                low, high = min(low, columns[v - 1, 0]), max(high, columns[v - 1, 1])
                closed = 0 < high <= low + longest
                for i in range(low, high if closed else 0):
                    closed &= rows[i, 0] >= u and rows[i, 1] <= v
                for s in range(low if closed else -1, max(high - longest, 0) - 1, -1):
                    if s < low and rows[s, 1]:
                        break
                    for t in range(high, min(s + longest, len(rows)) + 1):
                        if t > high and rows[t - 1, 1]:
                            break
                        for column, value in enumerate((pair, s, t, u, v)):
                            out[min(count, len(out) - 1), column] = value
                        count += 1
    return count


@kernel
def describe(corpus: Linked, spans: np.ndarray, rows: np.ndarray, turns: np.ndarray) -> None:
    """Fill padded rows, and (spans, 2) each one's orientation to what precedes and follows it.

    The neighbour is the nearest linked target word. Unaligned source words between do not count.
    """
    longest, pair = rows.shape[1] // 3, -1
    across = down = np.zeros((0, 2), np.int64)
    for index in range(len(spans)):
        if spans[index, 0] != pair:
            pair = spans[index, 0]
            across, down = reach(corpus, pair, 0), reach(corpus, pair, 1)
        s, t, u, v = spans[index, 1], spans[index, 2], spans[index, 3], spans[index, 4]
        for i in range(s, t):
            rows[index, i - s] = corpus.source[corpus.source_offsets[pair] + i]
        for j in range(u, v):
            rows[index, longest + j - u] = corpus.target[corpus.target_offsets[pair] + j]
        for link in range(corpus.link_offsets[pair], corpus.link_offsets[pair + 1]):
            i, j = corpus.links[link, 0], corpus.links[link, 1]
            if s <= i < t and u <= j < v:
                rows[index, 2 * longest + j - u] |= 1 << (i - s)
        while s and not across[s - 1, 1]:
            s -= 1
        while t < len(across) and not across[t, 1]:
            t += 1
        while u and not down[u - 1, 1]:
            u -= 1
        while v < len(down) and not down[v, 1]:
            v += 1
        before = (down[u - 1, 0], down[u - 1, 1]) if u else (-1, 0)
        after = (down[v, 0], down[v, 1]) if v < len(down) else (len(across), len(across) + 1)
        turns[index, 0] = orientation(before[0], before[1], s, t)
        turns[index, 1] = orientation(s, t, after[0], after[1])


@kernel
def index_keys(keys: np.ndarray) -> np.ndarray:
    table = new_table(len(keys))
    for index, key in enumerate(keys):
        row = find(table, key)
        table[row, 0], table[row, 1] = key, index
    return table


@kernel
def lexical_weights(
    given: np.ndarray,
    generated: np.ndarray,
    masks: np.ndarray,
    pad: int,
    table: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """The product over generated words of their mean probability given their links, or given null.

    The table's keys are (given << 32) | generated, with `pad` for null.
    """
    weights = np.ones(len(given))
    for row in range(len(given)):
        for j in range(generated.shape[1]):
            word, mask, total, links = generated[row, j], masks[row, j], 0.0, 0
            for i in range(given.shape[1] if mask else 1):
                if word != pad and (not mask or mask >> i & 1):
                    at = table[find(table, ((given[row, i] if mask else pad) << 32) | word), 1]
                    total, links = total + (values[at] if at != ABSENT else 0.0), links + 1
            weights[row] *= total / links if links else 1.0
    return weights
