"""The exact dynamic program Q(j, S, e) for the IBM constraints (Zens et al. 2004).

j is the first word that is neither translated nor skipped, S the skipped phrases, and e the
language model's state. Tests hold it to enumeration.
"""

import numpy as np

from itg_torch.decode.phrase.options import Options, extend
from itg_torch.jit.decorators import int64, kernel
from itg_torch.jit.hash_table import ABSENT, FULL, find, new_heap, new_table, pop, push
from itg_torch.lm.automaton import Language, advance
from itg_torch.runtime.signals import heed_signals

MAX_SKIPS = 4
_PHRASE_BITS = 12  # S is a stack of 64 * start + stop, in order of position


@kernel
def search(
    options: Options,
    ranges: np.ndarray,
    language: Language,
    skips: int,
    capacity: int,
    path: np.ndarray,
) -> tuple[int, int]:
    """Write the best path's options, last first. `ranges[s, t]` holds each span's options.

    Returns:
        Their number or FULL, and the steps tried.
    """
    n = len(ranges) - 1
    heap, table = new_heap(capacity), new_table(capacity)
    sets, steps = new_table(capacity), 0  # numbers each S, to fit in a key
    item, score = np.zeros((capacity, 5), np.int64), np.zeros(capacity)  # j, S, e, from, option
    item[0, 2], item[0, 3], items, known = (
        advance(language.model, int64(0), language.start)[1],
        ABSENT,
        1,
        0,
    )
    best, last = -np.inf, 0
    push(heap, 0.0, 0)
    while heap.size[0]:
        own = pop(heap)
        heed_signals(own, 1024)
        j, waiting, state = item[own, 0], item[own, 1], item[own, 2]
        if j == n and not waiting:
            total = score[own] + language.weight * advance(language.model, state, language.end)[0]
            best, last = (total, own) if total > best else (best, last)
        # Each move is the new j and S, and the span to translate, which is empty for a skip.
        moves, count = [(t, waiting, j, t) for t in range(j + 1, n + 1)], 0
        while waiting >> (_PHRASE_BITS * count):
            below, span = _PHRASE_BITS * count, waiting >> (_PHRASE_BITS * count) & 4095
            others = (waiting >> (below + _PHRASE_BITS) << below) | (waiting & ((1 << below) - 1))
            moves.append((j, others, span >> 6, span & 63))
            count += 1
        for t in range(j + 1, n if count < skips else 0):
            if ranges[j, t, 0] < ranges[j, t, 1]:
                moves.append((t, waiting << _PHRASE_BITS | 64 * j + t, j, j))
        for to, left, s, t in moves:
            for option in range(
                ranges[s, t, 0] if t > s else ABSENT, ranges[s, t, 1] if t > s else 0
            ):
                total, after, steps = score[own], state, steps + 1
                if option != ABSENT:
                    added, after = extend(
                        language, state, options.words, int64(0), option, options.length[option]
                    )
                    total += added + options.score[option]
                if max(items, known) == capacity:
                    return FULL, steps
                row = find(sets, left << 6 | to)
                if sets[row, 1] == ABSENT:
                    sets[row, 0], sets[row, 1], known = left << 6 | to, known, known + 1
                key = sets[row, 1] << 32 | after
                row = find(table, key)
                if table[row, 1] == ABSENT:
                    table[row, 0], table[row, 1], score[items] = key, items, -np.inf
                    # A move raises j or else empties a place of S, so this order is topological.
                    size = sum([left >> (_PHRASE_BITS * k) != 0 for k in range(MAX_SKIPS)])
                    push(heap, float(size - 8 * to), items)
                    items += 1
                if total > score[table[row, 1]]:
                    score[table[row, 1]] = total
                    for column, value in enumerate((to, left, after, own, option)):
                        item[table[row, 1], column] = value
    count = 0
    while item[last, 3] != ABSENT:
        if item[last, 4] != ABSENT:
            path[count], count = item[last, 4], count + 1
        last = item[last, 3]
    return count, steps
