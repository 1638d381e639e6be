"""Finding reordering rules, and the lattice of the orders that they give.

Tests hold both to their definitions. A *unit* is a chunk, or a word outside any. A *block* is a
permutation of a run of units that does not fall into smaller ones, written as four bits a place,
from the lowest, counting units from 1. Every order is a sequence of blocks in just one way.
"""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.jit.decorators import helper, int64, kernel
from itg_torch.jit.hash_table import ABSENT, FULL, find, mix, new_table
from itg_torch.lm.automaton import Language, advance
from itg_torch.phrases.phrase_pairs import Linked, reach

_UNIT, _TO, _SIBLING = range(3)


class Blocks(NamedTuple):
    start: np.ndarray
    stop: np.ndarray
    code: np.ndarray
    score: np.ndarray


@kernel
def rule_lengths(corpus: Linked, longest: int) -> np.ndarray:
    """(units, longest) whether the run from a unit holds a link, cuts none, and has no cross."""
    allowed = np.zeros((len(corpus.source), longest), np.bool_)
    for pair in range(len(corpus.source_offsets) - 1):
        units, words = reach(corpus, pair, int64(0)), reach(corpus, pair, int64(1))
        for s in range(len(units)):
            low, high, crossed = 1 << 30, 0, False
            for t in range(s + 1, min(s + longest, len(units)) + 1):
                for k in range(s, t - 1):
                    crossed |= units[k, 0] < units[t - 1, 1] and units[t - 1, 0] < units[k, 1]
                low, high = min(low, units[t - 1, 0]), max(high, units[t - 1, 1])
                closed = high > 0 and not crossed
                for j in range(low, high if closed else 0):
                    closed &= words[j, 0] >= s and words[j, 1] <= t
                allowed[corpus.source_offsets[pair] + s, t - s - 1] = closed
    return allowed


@kernel
def best_through(blocks: Blocks, units: int) -> np.ndarray:
    """For blocks sorted by start, the score of the best order with each."""
    before, after = np.full(units + 1, -np.inf), np.full(units + 1, -np.inf)
    before[0] = after[units] = 0
    start, stop, _, score = blocks
    for b in range(len(score)):
        before[stop[b]] = max(before[stop[b]], before[start[b]] + score[b])
    for b in range(len(score) - 1, -1, -1):
        after[start[b]] = max(after[start[b]], score[b] + after[stop[b]])
    return before[start] + score + after[stop]


@helper
def _unit_graph(blocks: Blocks, units: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's first arc, the arcs and their scores. The first nodes lie between blocks.

    Blocks come best first and share their beginnings, so each arc scores what is lost by taking
    it. Then nodes with the same continuations become one.
    """
    room = (blocks.stop - blocks.start).sum() + units + 1
    head, arc, score = np.full(room, ABSENT), np.empty((room, 3), np.int64), np.empty(room)
    table, so_far, nodes, arcs = new_table(room), np.zeros(room), units + 1, 0
    for b in range(len(blocks.code)):
        node, code = blocks.start[b], blocks.code[b]
        while code:
            unit, code = blocks.start[b] + (code & 15) - 1, code >> 4
            row = find(table, node << 20 | unit)
            if table[row, 1] == ABSENT:
                to = nodes if code else blocks.stop[b]
                table[row, 0], table[row, 1] = node << 20 | unit, to
                arc[arcs, _UNIT], arc[arcs, _TO], arc[arcs, _SIBLING] = unit, to, head[node]
                score[arcs], head[node], arcs = blocks.score[b] - so_far[node], arcs, arcs + 1
                if code:
                    so_far[nodes], nodes = blocks.score[b], nodes + 1
            node = table[row, 1]
    same, table = np.arange(nodes), new_table(nodes)
    for node in range(nodes - 1, -1, -1):
        at, key = head[node], int64(0)
        while at != ABSENT:
            arc[at, _TO] = same[arc[at, _TO]]
            key += mix(mix(mix(int64(-1), arc[at, _UNIT]), arc[at, _TO]), int64(score[at] * 1e9))
            at = arc[at, _SIBLING]
        if node > units:
            row = find(table, key)
            if table[row, 1] == ABSENT:
                table[row, 0], table[row, 1] = key, node
            same[node] = table[row, 1]
    return head, arc, score


@kernel
def build(
    blocks: Blocks,
    bounds: np.ndarray,
    words: np.ndarray,
    language: Language,
    arcs: np.ndarray,
    scores: np.ndarray,
    level: np.ndarray,
) -> tuple[int, int]:
    """Write a lattice of words, with a node for each state of the language model.

    Args:
        blocks: best first.
        bounds: where each unit starts, and the last one ends.
        words: in the language model's numbers.
        language: with weight 0, it is left out.
        arcs: gets start, stop and the word's position.
        scores: gets the log-probabilities by the language model and by the rules.
        level: gets each node's.

    Returns:
        The numbers of arcs, or FULL, and of nodes.
    """
    units = len(bounds) - 1
    head, arc, score = _unit_graph(blocks, units)
    table, count, nodes, level[0] = new_table(len(arcs) + 1), 0, 1, 0
    waiting = [(int64(0), int64(0), advance(language.model, int64(0), language.start)[1])]
    while waiting:
        origin, node, history = waiting.pop()
        at = head[node]
        while at != ABSENT:
            unit, to, start, state = arc[at, _UNIT], arc[at, _TO], origin, history
            for place in range(bounds[unit], bounds[unit + 1]):
                if count == len(arcs):
                    return FULL, nodes
                inside, (gain, state) = (
                    place + 1 < bounds[unit + 1],
                    advance(language.model, state, words[place]),
                )
                if to == units and not inside:
                    gain, state = gain + advance(language.model, state, language.end)[0], 0
                key = mix(mix(to + 1, (place + 1) * inside), state if language.weight else 0)
                row = find(table, key)
                new = table[row, 1] == ABSENT
                if new:
                    table[row, 0], table[row, 1], level[nodes] = key, nodes, level[start] + 1
                    nodes += 1
                arcs[count, 0], arcs[count, 1], arcs[count, 2] = start, table[row, 1], place
                scores[count, 0] = gain * language.weight * math.log(10)
                scores[count, 1] = score[at] if start == origin else 0.0
                start, count = table[row, 1], count + 1
                if not new:
                    break
                if not inside:
                    waiting.append((start, to, state))
            at = arc[at, _SIBLING]
    return count, nodes
