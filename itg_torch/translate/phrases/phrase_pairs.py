"""Finding and describing phrase pairs (Koehn, Och and Marcu 2003, sections 3.1 and 4.4).

Tests hold these to their definitions and to Moses.

A *row* is a phrase pair: L source words, L target words, and for each target word a bit for each
source word that it is linked with. Unused places hold `pad` and 0.
"""

from typing import NamedTuple

import numpy as np

from itg_torch.jit.buffer import add_row, contents, new_buffer
from itg_torch.jit.decorators import helper, inline, kernel
from itg_torch.jit.hash_table import ABSENT, look_up, new_table, set_default

# How a phrase's source lies to that of the phrase before it in the target.
NEXT, FURTHER_ON, SWAPPED, FURTHER_BACK, UNTOLD = range(5)
PAIR, S, T, U, V = range(5)  # the columns of a phrase pair's spans
START, STOP = range(2)  # of one span
SOURCE, TARGET = range(2)  # of a link
_TO_PREVIOUS, _TO_NEXT = range(2)  # of a phrase's orientations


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


@inline
def block_orientation(
    coverage: int, before_start: int, before_stop: int, start: int, stop: int
) -> int:
    """Infer a phrase's orientation to the block after it from the next phrase (Galley and Manning
    2008).
    """
    if start >= before_stop:
        return FURTHER_ON if coverage >> before_stop & 1 else NEXT
    return FURTHER_BACK if coverage >> (before_start - 1) & 1 else SWAPPED


@helper
def reach(corpus: Linked, pair: int, side: int) -> np.ndarray:
    """Return the span of each word's partners.

    An unaligned word has a start past any stop, and stop 0.
    """
    offsets = corpus.target_offsets if side else corpus.source_offsets
    spans = np.zeros((offsets[pair + 1] - offsets[pair], 2), np.int64)
    spans[:, START] = 1 << 30
    for link in range(corpus.link_offsets[pair], corpus.link_offsets[pair + 1]):
        word, partner = corpus.links[link, side], corpus.links[link, 1 - side]
        spans[word, START] = min(spans[word, START], partner)
        spans[word, STOP] = max(spans[word, STOP], partner + 1)
    return spans


@kernel
def consistent_spans(corpus: Linked, first: int, stop: int, longest: int) -> np.ndarray:
    """List the (pair, s, t, u, v) that hold a link and cut none (Zens, Och and Ney 2002)."""
    spans = new_buffer(np.empty((1024, 5), np.int64))
    for pair in range(first, stop):
        rows, columns = reach(corpus, pair, SOURCE), reach(corpus, pair, TARGET)
        for u in range(len(columns)):
            low, high = 1 << 30, 0
            for v in range(u + 1, min(u + longest, len(columns)) + 1):
                low, high = min(low, columns[v - 1, START]), max(high, columns[v - 1, STOP])
                closed = 0 < high <= low + longest
                for i in range(low, high if closed else 0):
                    closed &= rows[i, START] >= u and rows[i, STOP] <= v
                for s in range(low if closed else -1, max(high - longest, 0) - 1, -1):
                    if s < low and rows[s, STOP]:
                        break
                    for t in range(high, min(s + longest, len(rows)) + 1):
                        if t > high and rows[t - 1, STOP]:
                            break
                        row = add_row(spans)
                        for column, value in enumerate((pair, s, t, u, v)):
                            spans[row, column] = value
    return contents(spans)


@kernel
def describe(corpus: Linked, spans: np.ndarray, rows: np.ndarray, orientations: np.ndarray) -> None:
    """Fill in the padded row of each phrase pair, and its (spans, 2) orientations to what precedes
    and follows it.

    The neighbour is the nearest linked target word. Unaligned source words between do not count.
    """
    longest = rows.shape[1] // 3
    pair = -1
    across = down = np.zeros((0, 2), np.int64)
    for index in range(len(spans)):
        if spans[index, PAIR] != pair:
            pair = spans[index, PAIR]
            across, down = reach(corpus, pair, SOURCE), reach(corpus, pair, TARGET)
        _, s, t, u, v = spans[index]
        for i in range(s, t):
            rows[index, i - s] = corpus.source[corpus.source_offsets[pair] + i]
        for j in range(u, v):
            rows[index, longest + j - u] = corpus.target[corpus.target_offsets[pair] + j]
        for link in range(corpus.link_offsets[pair], corpus.link_offsets[pair + 1]):
            i, j = corpus.links[link]
            if s <= i < t and u <= j < v:
                rows[index, 2 * longest + j - u] |= 1 << (i - s)
        while s and not across[s - 1, STOP]:
            s -= 1
        while t < len(across) and not across[t, STOP]:
            t += 1
        while u and not down[u - 1, STOP]:
            u -= 1
        while v < len(down) and not down[v, STOP]:
            v += 1
        before = (down[u - 1, START], down[u - 1, STOP]) if u else (-1, 0)
        after = (down[v, START], down[v, STOP]) if v < len(down) else (len(across), len(across) + 1)
        orientations[index, _TO_PREVIOUS] = orientation(before[START], before[STOP], s, t)
        orientations[index, _TO_NEXT] = orientation(s, t, after[START], after[STOP])


@helper
def _by_corners(links: np.ndarray, n: int, m: int, s: int, t: int, j: int) -> int:
    """Find the orientation of source words s .. t - 1 to the partners of target word j, or to a
    sentence's end.
    """
    at_left, at_right = j < 0 and s == 0, j == m and t == n
    on_left, on_right = j < 0, j == m
    for link in range(len(links)):
        i = links[link, SOURCE]
        if links[link, TARGET] == j:
            at_left, at_right = at_left or i == s - 1, at_right or i == t
            on_left, on_right = on_left or i < s, on_right or i >= t
    if at_left != at_right:
        return NEXT if at_left else SWAPPED
    if on_left != on_right:
        return FURTHER_ON if on_left else FURTHER_BACK
    return UNTOLD


@kernel
def orient_by_words(corpus: Linked, spans: np.ndarray, orientations: np.ndarray) -> None:
    """Find the orientations from the links at each pair's corners (Koehn et al. 2005)."""
    for index in range(len(spans)):
        pair, s, t, u, v = spans[index]
        links = corpus.links[corpus.link_offsets[pair] : corpus.link_offsets[pair + 1]]
        n = corpus.source_offsets[pair + 1] - corpus.source_offsets[pair]
        m = corpus.target_offsets[pair + 1] - corpus.target_offsets[pair]
        orientations[index, _TO_PREVIOUS] = _by_corners(links, n, m, s, t, u - 1)
        after = _by_corners(links, n, m, s, t, v)
        orientations[index, _TO_NEXT] = UNTOLD if after == UNTOLD else (after + 2) % 4  # mirrored


@kernel
def index_keys(keys: np.ndarray) -> np.ndarray:
    table = new_table(len(keys))
    for index, key in enumerate(keys):
        set_default(table, key, index)
    return table.storage


@kernel
def lexical_weights(
    given: np.ndarray,
    generated: np.ndarray,
    masks: np.ndarray,
    pad: int,
    table: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """Compute the product, over generated words, of their mean probability given their links or the
    null word.

    The table's keys are (given << 32) | generated, with `pad` for null.
    """
    weights = np.ones(len(given))
    for row in range(len(given)):
        for j in range(generated.shape[1]):
            word = generated[row, j]
            mask = masks[row, j]
            total = 0.0
            links = 0
            for i in range(given.shape[1] if mask else 1):
                if word != pad and (not mask or mask >> i & 1):
                    at = look_up(table, ((given[row, i] if mask else pad) << 32) | word)
                    total, links = total + (values[at] if at != ABSENT else 0.0), links + 1
            weights[row] *= total / links if links else 1.0
    return weights
