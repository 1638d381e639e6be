"""The inner loops of `rules.py` and `reorderer.py`, which cite the sources of the algorithms.

Tests hold both to their definitions. A *unit* is a chunk, or a word outside any. A *block* is a
permutation of a run of units that does not fall into smaller ones, written as four bits a place,
from the lowest, counting units from 1. Every order is a sequence of blocks in just one way.
"""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.jit.decorators import helper, int64, kernel
from itg_torch.jit.hash_table import ABSENT, mix, new_table, set_default
from itg_torch.translate.lm.automaton import Language, advance
from itg_torch.translate.phrases.phrase_pairs import START, STOP, Linked, reach

WORD = 2  # the column of a lattice's arcs after START and STOP
_BY_LANGUAGE, _BY_RULES = range(2)  # of their scores
_UNIT, _TO, _SIBLING = range(3)  # of an arc between units


class Blocks(NamedTuple):
    start: np.ndarray
    stop: np.ndarray
    code: np.ndarray
    score: np.ndarray


@kernel
def rule_lengths(corpus: Linked, longest: int) -> np.ndarray:
    """Tell, as (units, longest), whether each run of units holds a link, cuts none, and is no cross
    phrase.
    """
    allowed = np.zeros((len(corpus.source), longest), np.bool_)
    for pair in range(len(corpus.source_offsets) - 1):
        units, words = reach(corpus, pair, int64(0)), reach(corpus, pair, int64(1))
        for s in range(len(units)):
            low = 1 << 30
            high = 0
            crossed = False
            for t in range(s + 1, min(s + longest, len(units)) + 1):
                for k in range(s, t - 1):
                    crossed |= (
                        units[k, START] < units[t - 1, STOP]
                        and units[t - 1, START] < units[k, STOP]
                    )
                low, high = min(low, units[t - 1, START]), max(high, units[t - 1, STOP])
                closed = high > 0 and not crossed
                for j in range(low, high if closed else 0):
                    closed &= words[j, START] >= s and words[j, STOP] <= t
                allowed[corpus.source_offsets[pair] + s, t - s - 1] = closed
    return allowed


@kernel
def best_through(blocks: Blocks, units: int) -> np.ndarray:
    """Compute the score of the best order through each block. The blocks are sorted by start."""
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
    """Build the graph of orders over units: each node's first arc, the arcs, and their
    scores.\n\nThe first nodes lie between blocks.

    Blocks come best first and share their beginnings, so each arc scores what is lost by taking it.
    Nodes with the same continuations are then merged.
    """
    room = (blocks.stop - blocks.start).sum() + units + 1
    head = np.full(room, ABSENT)
    arc = np.empty((room, 3), np.int64)
    score = np.empty(room)
    table = new_table(room)
    so_far = np.zeros(room)
    nodes = units + 1
    arcs = 0
    for b in range(len(blocks.code)):
        node, code = blocks.start[b], blocks.code[b]
        while code:
            unit = blocks.start[b] + (code & 15) - 1
            code = code >> 4
            to = set_default(table, node << 20 | unit, nodes if code else blocks.stop[b])
            if table.size > arcs:
                arc[arcs, _UNIT] = unit
                arc[arcs, _TO] = to
                arc[arcs, _SIBLING] = head[node]
                score[arcs] = blocks.score[b] - so_far[node]
                head[node] = arcs
                arcs = arcs + 1
                if code:
                    so_far[nodes] = blocks.score[b]
                    nodes = nodes + 1
            node = to
    same = np.arange(nodes)
    table = new_table(nodes)
    for node in range(nodes - 1, -1, -1):
        at = head[node]
        key = int64(0)
        while at != ABSENT:
            arc[at, _TO] = same[arc[at, _TO]]
            key += mix(mix(mix(int64(-1), arc[at, _UNIT]), arc[at, _TO]), int64(score[at] * 1e9))
            at = arc[at, _SIBLING]
        if node > units:
            same[node] = set_default(table, key, node)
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
        level: gets each node's level.

    Returns:
        The numbers of arcs, or ABSENT if they do not fit, and of nodes.
    """
    units = len(bounds) - 1
    head, arc, score = _unit_graph(blocks, units)
    table = new_table(len(arcs) + 1)
    count = 0
    nodes = 1
    level[0] = 0
    waiting = [(int64(0), int64(0), advance(language.model, int64(0), language.start)[1])]
    while waiting:
        origin, node, history = waiting.pop()
        at = head[node]
        while at != ABSENT:
            unit = arc[at, _UNIT]
            to = arc[at, _TO]
            start = origin
            state = history
            for place in range(bounds[unit], bounds[unit + 1]):
                if count == len(arcs):
                    return ABSENT, nodes
                inside = place + 1 < bounds[unit + 1]
                gain, state = advance(language.model, state, words[place])
                if to == units and not inside:
                    gain = gain + advance(language.model, state, language.end)[0]
                    state = 0
                key = mix(mix(to + 1, (place + 1) * inside), state if language.weight else 0)
                stop = set_default(table, key, nodes)
                new = stop == nodes
                if new:
                    level[nodes] = level[start] + 1
                    nodes += 1
                arcs[count, START], arcs[count, STOP], arcs[count, WORD] = start, stop, place
                scores[count, _BY_LANGUAGE] = gain * language.weight * math.log(10)
                scores[count, _BY_RULES] = score[at] if start == origin else 0.0
                start = stop
                count += 1
                if not new:
                    break
                if not inside:
                    waiting.append((start, to, state))
            at = arc[at, _SIBLING]
    return count, nodes
