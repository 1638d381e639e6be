"""The exact dynamic program Q(j, S, e) for the IBM constraints (Zens et al. 2004, section 3.1).

j is the first word that is neither translated nor skipped, S the skipped phrases, and e the
language model's state, where the paper has a bigram's last word. Only items that can be reached are
built. Tests hold it to enumeration.
"""

import numpy as np

from itg_torch.jit.buffer import Buffer, add_row, new_buffer
from itg_torch.jit.decorators import helper, int64
from itg_torch.jit.hash_table import ABSENT, new_table, set_default
from itg_torch.jit.heap import new_heap, pop, push
from itg_torch.jit.signals import interruptible, stop_at
from itg_torch.translate.decode.phrase.options import WORDS, Options, extend
from itg_torch.translate.lm.automaton import Language, advance
from itg_torch.translate.phrases.phrase_pairs import START, STOP

MAX_SKIPS = 4
_PHRASE_BITS = 12  # S is a stack of 64 * start + stop, in order of position
_ITEM = np.dtype(
    [("score", np.float64)]
    + [(name, np.int64) for name in ("j", "skipped", "state", "before", "option")],
    align=True,
)


@helper
def _moves(ranges: np.ndarray, j: int, skipped: int, skips: int) -> list[tuple[int, int, int, int]]:
    """List the moves from (j, S): each has the new j and S, and the span to translate, which is
    empty for a skip.
    """
    n = len(ranges) - 1
    moves = [(t, skipped, j, t) for t in range(j + 1, n + 1)]
    count = 0
    while skipped >> (_PHRASE_BITS * count):
        below = _PHRASE_BITS * count
        span = skipped >> below & 4095
        others = (skipped >> (below + _PHRASE_BITS) << below) | (skipped & ((1 << below) - 1))
        moves.append((j, others, span >> 6, span & 63))
        count += 1
    for t in range(j + 1, n if count < skips else 0):
        if ranges[j, t, START] < ranges[j, t, STOP]:
            moves.append((t, skipped << _PHRASE_BITS | 64 * j + t, j, j))
    return moves


@interruptible
def search(
    options: Options,
    ranges: np.ndarray,
    language: Language,
    skips: int,
    max_items: int,
    path: np.ndarray,
) -> tuple[int, int]:
    """Write the best path's options, last first. `ranges[s, t]` holds each span's options.

    Returns:
        Their number, or ABSENT at the budget; and the steps tried.
    """
    n = len(ranges) - 1
    agenda = new_heap()
    table = new_table(1024)
    places = new_table(1024)  # numbers each j and S, to fit in a key
    items = new_buffer(np.empty(1024, _ITEM))
    start = items[add_row(items)]
    start.score = start.j = start.skipped = 0
    start.state = advance(language.model, int64(0), language.start)[1]
    start.before = ABSENT
    push(agenda, 0.0, int64(0))
    best = -np.inf
    last = steps = 0
    while agenda.size:
        current = pop(agenda)
        if items.size > max_items or stop_at(current, 1024):
            return ABSENT, steps
        item = items[current]
        score, j, skipped, state = item.score, item.j, item.skipped, item.state
        if j == n and not skipped:
            total = score + language.weight * advance(language.model, state, language.end)[0]
            if total > best:
                best = total
                last = current
        for to, left, s, t in _moves(ranges, j, skipped, skips):
            first, stop = (ranges[s, t, START], ranges[s, t, STOP]) if t > s else (ABSENT, 0)
            for option in range(first, stop):
                total = score
                after = state
                steps += 1
                if option != ABSENT:
                    length = options.length[option]
                    added, after = extend(
                        language, state, options.words, int64(WORDS), option, length
                    )
                    total += added + options.score[option]
                place = set_default(places, left << 6 | to, places.size)
                number = set_default(table, place << 32 | after, items.size)
                if number == items.size:
                    items[add_row(items)].score = -np.inf
                    # A move raises j or else empties a place of S, so this order is topological.
                    size = sum([left >> (_PHRASE_BITS * k) != 0 for k in range(MAX_SKIPS)])
                    push(agenda, float(size - 8 * to), number)
                reached = items[number]
                if total > reached.score:
                    reached.score = total
                    reached.j, reached.skipped, reached.state = to, left, after
                    reached.before, reached.option = current, option
    return _write_path(items, last, path), steps


@helper
def _write_path(items: Buffer, last: int, path: np.ndarray) -> int:
    count = 0
    while items[last].before != ABSENT:
        if items[last].option != ABSENT:
            path[count] = items[last].option
            count += 1
        last = items[last].before
    return count
