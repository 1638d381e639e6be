"""Phrase-based beam search. Tests hold it to enumeration, to the exact programs and to Moses.

The input is a lattice, and a sentence the lattice of one path. Coverage, jumps and constraints
count the lattice's levels. Each uncovered gap runs from one lattice node to another, and a phrase
may go in it only if paths lead from the one to the phrase and on to the other.

Stacks hold the hypotheses that cover the same number of levels. To fill one, every earlier
hypothesis offers each span that it may translate next, with the best option after its last word.
The best offers are scored in full, each making way for its span's next option: cube pruning.
Hypotheses that the future cannot tell apart are merged, and stay as arcs for the n-best list.
"""

from typing import NamedTuple

import numpy as np

from itg_torch.decode.phrase import constraints
from itg_torch.decode.phrase.constraints import IBM, ITG, ITG_COVERAGE, LIMIT, bits
from itg_torch.decode.phrase.options import Options, extend, rank_after
from itg_torch.jit.decorators import borrowing, helper, int64, kernel
from itg_torch.jit.hash_table import ABSENT, FULL, Heap, find, mix, new_heap, new_table, pop, push
from itg_torch.lm.automaton import Language, advance, foresee
from itg_torch.phrases.phrase_pairs import orientation
from itg_torch.runtime.signals import heed_signals

# A hypothesis's columns. Its block is the top of the ITG's stack, which goes on in hypothesis
# BELOW. MEMORY is a digest of that stack, or the IBM constraint's skipped phrases. ENDS is a digest
# of the lattice nodes at which the gaps end.
COVERAGE, WORD_STATE, CLASS_STATE, SPAN, OPTION, START, STOP = range(7)
BLOCK_START, BLOCK_STOP, BELOW, MEMORY, ENDS, BEFORE, ARC = range(7, 14)
_FROM, _TAKEN, _NEXT_ARC = range(3)
_LEAST_RUN = 16  # places that a run takes, so that there are no more runs than the capacity


class Spans(NamedTuple):
    """The lattice's paths that have options, sorted by their levels."""

    range: np.ndarray  # (n + 1, n + 1, 2) the spans from one level to another
    nodes: np.ndarray  # (spans, 2) in the lattice
    options: np.ndarray  # (spans, 2) each one's range
    score: np.ndarray  # of its arcs
    level: np.ndarray  # by lattice node
    widest: int  # in levels


class Search(NamedTuple):
    constraint: int
    size: int  # the constraint's D or K
    distortion: float  # the score of each level jumped
    straight: float
    inverted: float
    oriented: bool  # whether any option scores its orientations
    pops: int  # hypotheses scored for each stack
    stack: int  # and kept
    capacity: int  # of offers


class _Graph(NamedTuple):
    """The hypotheses, and every way in which each was reached."""

    state: np.ndarray  # (hypotheses, 14)
    score: np.ndarray
    ahead: np.ndarray  # the promise of the gaps
    arc: np.ndarray  # (arcs, 3)
    arc_score: np.ndarray
    kept: np.ndarray  # (n + 1, stack)
    sizes: np.ndarray  # of the stacks; then the numbers of hypotheses and of arcs


class _Offers(NamedTuple):
    heap: Heap
    what: np.ndarray  # (offers, 4) hypothesis, span, place in `ranked`, memory
    values: np.ndarray  # (offers, 2) the score without the option, and the promise of the gaps
    ranked: tuple[np.ndarray, np.ndarray]  # runs of promises and options, from `rank_after`
    runs: np.ndarray  # where each one starts, by last word and source phrase
    used: np.ndarray  # one number: how much of `ranked`
    skips: np.ndarray  # room for `ways_to_skip`
    node_at: np.ndarray  # by level: where the gaps of the hypothesis in hand end
    merged: np.ndarray  # the table of a stack's hypotheses


@helper
def _future(options: Options, spans: Spans, ends: int) -> np.ndarray:
    """At [last - b, a], the best promise from lattice node a to b, for the last `ends` nodes b."""
    future = np.full((ends, len(spans.level)), -np.inf)
    for row in range(ends):
        future[row, len(spans.level) - 1 - row] = 0
        for span in range(len(spans.score) - 1, -1, -1):
            a, b = spans.nodes[span, 0], spans.nodes[span, 1]
            promise = spans.score[span] + options.promise[spans.options[span, 0]]
            future[row, a] = max(future[row, a], promise + future[row, b])
    return future


@borrowing
def _offer(
    options: Options,
    spans: Spans,
    future: np.ndarray,
    words: Language,
    settings: Search,
    graph: _Graph,
    offers: _Offers,
    covered: int,
) -> bool:
    """Put up all that would cover so many levels. False if there is no room."""
    n, last, kind, state = len(spans.range) - 1, len(spans.level) - 1, settings.constraint, graph[0]
    heap, skips, node_at, count = offers.heap, offers.skips, offers.node_at, 0
    heap.size[0] = 0
    (promises, ranked), runs, used = offers.ranked, offers.runs, offers.used
    for width in range(1, min(covered, spans.widest) + 1):
        for own in graph.kept[covered - width, : graph.sizes[covered - width]]:
            earlier = own if last > n else 0
            while earlier:
                node_at[state[earlier, START]] = spans.nodes[state[earlier, SPAN], 0]
                node_at[state[earlier, STOP]] = spans.nodes[state[earlier, SPAN], 1]
                earlier = state[earlier, BEFORE]
            coverage, memory = state[own, COVERAGE], state[own, MEMORY]
            last_start, last_stop = state[own, START], state[own, STOP]
            low, high = state[own, BLOCK_START], state[own, BLOCK_STOP]
            gap_stop, first_gap, word = 0, ABSENT, words.start
            if own and options.length[state[own, OPTION]]:
                word = options.words[0, state[own, OPTION], options.length[state[own, OPTION]] - 1]
            while gap_stop < n:
                gap = gap_stop
                while gap < n and coverage >> gap & 1:
                    gap += 1
                gap_stop, first_gap = gap, gap if first_gap == ABSENT else first_gap
                while gap_stop < n and not coverage >> gap_stop & 1:
                    gap_stop += 1
                left, row = node_at[gap], last - node_at[gap_stop]
                for s in range(gap, gap_stop - width + 1):
                    t, ways, skips[0] = s + width, 1, 0
                    if spans.range[s, t, 0] == spans.range[s, t, 1]:
                        continue
                    if kind == LIMIT:
                        ways = constraints.within_limit(settings.size, first_gap, last_stop, s, t)
                    elif kind == ITG and own:
                        ways = constraints.beside_block(coverage, low, high, s, t)
                    elif kind == ITG_COVERAGE:
                        ways = constraints.passes_coverage_test(
                            coverage, last_start, last_stop, s, t
                        )
                    elif kind == IBM and gap_stop < n:
                        ways, skips[0] = constraints.is_skipped(coverage, memory, s, t), 1 << s
                    elif kind == IBM:
                        ways = constraints.ways_to_skip(
                            spans.range, gap, s, settings.size, memory, skips
                        )
                    if ways == FULL:
                        return False
                    if not ways:
                        continue
                    turn = orientation(last_start, last_stop, s, t)
                    base = graph.score[own] + settings.distortion * abs(s - last_stop)
                    if own:
                        base += options.turns[state[own, OPTION], 4 + turn]
                        base += settings.straight if s >= last_stop else settings.inverted
                    others = graph.ahead[own] - future[row, left]
                    due = constraints.jumps_left(coverage | bits(s, t), n, covered, t)
                    for span in range(spans.range[s, t, 0], spans.range[s, t, 1]):
                        a, b = spans.nodes[span, 0], spans.nodes[span, 1]
                        if s == gap and a != left:
                            continue
                        rest = others + future[row, b] + (future[last - a, left] if s > gap else 0)
                        if rest == -np.inf:
                            continue
                        first, stop = spans.options[span, 0], spans.options[span, 1]
                        run, at = find(runs, word << 32 | first), used[0]
                        if count + ways > settings.capacity or at + stop - first >= len(promises):
                            return False
                        if runs[run, 1] == ABSENT:
                            rank_after(options, words, word, first, stop, offers.ranked, at)
                            runs[run, 0], runs[run, 1] = word << 32 | first, at
                            used[0] += max(stop - first + 1, _LEAST_RUN)
                        at, score = runs[run, 1], base + spans.score[span]
                        promise = promises[at] + options.turns[ranked[at], turn]
                        for way in range(ways):
                            for column, x in enumerate((own, span, at, memory ^ skips[way])):
                                offers.what[count, column] = x
                            offers.values[count, 0], offers.values[count, 1] = score, rest
                            push(heap, score + rest + promise + settings.distortion * due, count)
                            count += 1
    return True


@borrowing
def _fill(
    options: Options,
    spans: Spans,
    words: Language,
    classes: Language,
    settings: Search,
    graph: _Graph,
    offers: _Offers,
    covered: int,
) -> None:
    """Score the best offers, and keep the best of the hypotheses that they give."""
    n, state, heap, what = len(spans.range) - 1, graph.state, offers.heap, offers.what
    table = offers.merged
    for row in range(len(table)):
        table[row, 1] = ABSENT
    first = size = graph.sizes[-2]
    promises, ranked = offers.ranked
    for _ in range(settings.pops):
        if not heap.size[0]:
            break
        priority, offer = heap.priority[0], heap.item[0]
        own, span, rank, memory = what[offer, 0], what[offer, 1], what[offer, 2], what[offer, 3]
        option, base, rest = ranked[rank], offers.values[offer, 0], offers.values[offer, 1]
        a, b, length = spans.nodes[span, 0], spans.nodes[span, 1], options.length[option]
        s, t = spans.level[a], spans.level[b]
        turn = orientation(state[own, START], state[own, STOP], s, t)
        word_state, class_state = state[own, WORD_STATE], state[own, CLASS_STATE]
        foresee(words.model, word_state, options.words[0, option, 0])
        foresee(words.model, words.model.suffix[word_state], options.words[0, option, 0])
        if classes.weight:
            foresee(classes.model, class_state, options.words[1, option, 0])
        pop(heap)  # while those are fetched
        if ranked[rank + 1] != ABSENT:
            what[offer, 2] += 1
            priority += promises[rank + 1] + options.turns[ranked[rank + 1], turn]
            push(heap, priority - promises[rank] - options.turns[option, turn], offer)
        by_words, word_state = extend(words, word_state, options.words, int64(0), option, length)
        by_class, class_state = extend(
            classes, class_state, options.words, int64(1), option, length
        )
        total = base + options.score[option] + options.turns[option, turn] + by_words + by_class
        low, high, below = s, t, own
        if settings.constraint == ITG:
            while below and (state[below, BLOCK_STOP] == low or state[below, BLOCK_START] == high):
                low, high = min(low, state[below, BLOCK_START]), max(high, state[below, BLOCK_STOP])
                below = state[below, BELOW]
            memory = mix(state[below, MEMORY], 64 * low + high)
        coverage, key = state[own, COVERAGE] | bits(s, t), int64(0)
        ends = (
            state[own, ENDS] ^ mix(int64(-1), a) ^ mix(int64(-1), b)
        )  # where two phrases meet, they cancel
        if covered == n:
            total += words.weight * advance(words.model, word_state, words.end)[0]
            total += classes.weight * advance(classes.model, class_state, classes.end)[0]
            total += options.turns[option, 4 + orientation(s, t, n, n + 1)]
        else:
            place = (64 * option + s) * 64 * settings.oriented + t
            for value in (coverage, word_state, class_state, memory, ends, place):
                key = mix(key + 1, value)
        row = find(table, key)
        if table[row, 1] == ABSENT:
            table[row, 0], table[row, 1] = key, size
            state[size, ARC], graph.score[size], size = ABSENT, -np.inf, size + 1
        at, arc = table[row, 1], graph.sizes[-1]
        for column, value in enumerate((own, span << 32 | option, state[at, ARC])):
            graph.arc[arc, column] = value
        graph.arc_score[arc], state[at, ARC], graph.sizes[-1] = total, arc, arc + 1
        if total > graph.score[at]:
            graph.score[at], graph.ahead[at] = total, rest
            step = (coverage, word_state, class_state, span, option, s, t)
            for column, value in enumerate((*step, low, high, below, memory, ends, own)):
                state[at, column] = value
    heap.size[0], graph.sizes[-2] = 0, size
    for at in range(first, size):
        due = constraints.jumps_left(state[at, COVERAGE], n, covered, state[at, STOP])
        push(heap, graph.score[at] + graph.ahead[at] + settings.distortion * due, at)
    graph.sizes[covered] = min(size - first, settings.stack)
    for place in range(graph.sizes[covered]):
        graph.kept[covered, place] = pop(heap)


@kernel
def search(
    options: Options,
    spans: Spans,
    words: Language,
    classes: Language,
    settings: Search,
    paths: np.ndarray,
) -> tuple[int, int]:
    """Write the best paths in rows filled with ABSENT: `span << 32 | option`, in output order.

    Returns:
        The number of paths, or FULL; and how many hypotheses were scored.
    """
    n, capacity = len(spans.range) - 1, settings.capacity
    monotone = settings.constraint == LIMIT and not settings.size
    future, room = (
        _future(options, spans, 1 if monotone else len(spans.level)),
        n * settings.pops + 2,
    )
    graph = _Graph(
        np.empty((room, 14), np.int64), np.empty(room), np.empty(room),
        np.empty((room, 3), np.int64), np.empty(room),
        np.zeros((n + 1, settings.stack), np.int64), np.zeros(n + 3, np.int64),
    )  # fmt: skip
    offers = _Offers(
        new_heap(capacity),
        np.empty((capacity, 4), np.int64),
        np.empty((capacity, 2)),
        (np.empty(_LEAST_RUN * capacity), np.empty(_LEAST_RUN * capacity, np.int64)),
        new_table(capacity),
        np.zeros(1, np.int64),
        np.empty(capacity, np.int64),
        np.append(np.arange(n), len(spans.level) - 1),
        new_table(settings.pops),
    )
    graph.state[0], graph.state[0, START] = 0, ABSENT
    graph.state[0, WORD_STATE] = advance(words.model, int64(0), words.start)[1]
    graph.state[0, CLASS_STATE] = advance(classes.model, int64(0), classes.start)[1]
    graph.score[0], graph.ahead[0], graph.sizes[0], graph.sizes[-2] = 0, future[0, 0], 1, 1
    for covered in range(1, n + 1):
        heed_signals(covered, max(100_000 // settings.pops, 1))
        if not _offer(options, spans, future, words, settings, graph, offers, covered):
            return FULL, graph.sizes[-1]
        _fill(options, spans, words, classes, settings, graph, offers, covered)
    return _best_paths(graph, graph.kept[n, 0], paths) if graph.sizes[n] else 0, graph.sizes[-1]


@helper
def _best_paths(graph: _Graph, goal: int, paths: np.ndarray) -> int:
    """Grow paths backwards, best first. A hypothesis's score is the exact estimate of the rest."""
    room, longest = graph.sizes[-1] + 60 * paths.size, paths.shape[1]
    heap, step = new_heap(room), np.empty((room, 3), np.int64)  # hypothesis, phrase, next step
    step[0, 0], step[0, 2], steps, found = goal, ABSENT, 1, 0
    push(heap, graph.score[goal], 0)
    while heap.size[0] and found < len(paths):
        total, own = heap.priority[0], pop(heap)
        while step[own, 0]:  # follow the best arcs to the start, and leave the others waiting
            at, following = step[own, 0], ABSENT
            arc = graph.state[at, ARC]
            while arc != ABSENT:
                loss = graph.score[at] - graph.arc_score[arc]
                best = following == ABSENT and loss == 0
                if best or steps + paths.size + longest < room:
                    for column, value in enumerate(
                        (graph.arc[arc, _FROM], graph.arc[arc, _TAKEN], own)
                    ):
                        step[steps, column] = value
                    if best:
                        following = steps
                    else:
                        push(heap, total - loss, steps)
                    steps += 1
                arc = graph.arc[arc, _NEXT_ARC]
            own = following
        taken = 0
        while step[own, 2] != ABSENT:
            paths[found, taken], own, taken = step[own, 1], step[own, 2], taken + 1
        found += 1
    return found
