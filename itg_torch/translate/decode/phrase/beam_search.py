"""Phrase-based beam search under a reordering constraint (Zens et al. 2004, sections 2 and 3).

The input is a lattice (Zhang, Zens and Ney 2007, section 3.2), and a sentence the lattice of one
path. Coverage counts the lattice's levels, and a jump the fewest arcs between its nodes, as in
Moses. Each uncovered gap runs from one lattice node to another, and a phrase may go in it only if
paths lead from the one to the phrase and on to the other.

A node's level is the most arcs that lead to it, and a stack holds the hypotheses that cover the
same number of levels. A candidate for a stack is an earlier hypothesis with a span that it may
translate next, and that span's best option after the hypothesis's last word. The best candidates
are scored in full, each making way for its span's next option. That is cube pruning (Huang and
Chiang 2007), which the papers do not have. Hypotheses that the future cannot tell apart are
recombined, and stay as arcs for the n-best list.

Tests hold the search to enumeration, to the exact programs and to Moses.
"""

from typing import Any, NamedTuple

import numpy as np

from itg_torch.jit.buffer import Buffer, add_row, new_buffer
from itg_torch.jit.decorators import borrowing, helper, inline, int64
from itg_torch.jit.hash_table import ABSENT, HashTable, clear, mix, new_table, set_default
from itg_torch.jit.heap import Heap, new_heap, pop, push, top_item, top_priority
from itg_torch.jit.signals import interruptible, stop_at
from itg_torch.translate.decode.phrase import constraints
from itg_torch.translate.decode.phrase.constraints import ITG, ITG_COVERAGE, LIMIT, bits
from itg_torch.translate.decode.phrase.hypotheses import Graph, best_paths, new_graph
from itg_torch.translate.decode.phrase.options import (
    AFTER,
    AT_END,
    BLOCK_AFTER,
    BLOCK_BEFORE,
    CLASSES,
    RANKED,
    WORDS,
    Options,
    extend,
    rank_after,
)
from itg_torch.translate.lm.automaton import Language, advance, prefetch
from itg_torch.translate.phrases.phrase_pairs import START, STOP, block_orientation, orientation

MAX_CANDIDATES = 1 << 23  # for one stack
# A candidate's score leaves out its option, which is in row `rank` of `ranked`. Its future cost is
# that of the gaps that it leaves.
_CANDIDATE = np.dtype(
    [("score", np.float64), ("future_cost", np.float64)]
    + [(name, np.int64) for name in ("hypothesis", "span", "rank", "memory")],
    align=True,
)


class Spans(NamedTuple):
    """The lattice's paths that have options, sorted by their levels."""

    range: np.ndarray  # (n + 1, n + 1, 2) the spans from one level to another
    nodes: np.ndarray  # (spans, 2) in the lattice
    options: np.ndarray  # (spans, 2) each one's range
    score: np.ndarray  # of its arcs
    level: np.ndarray  # by lattice node
    widest: int  # in levels
    distances: np.ndarray  # from `search.lattices.distances`


class Search(NamedTuple):
    constraint: int
    size: int  # the constraint's D or K
    distortion: float  # the score of each arc jumped
    is_early: bool  # whether jumps count nodes, and the one to the end too (Moore and Quirk 2007)
    straight: float
    inverted: float
    oriented: bool  # whether any option scores its orientations
    hierarchical: bool  # and those to blocks
    pops: int  # hypotheses scored for each stack
    stack: int  # and kept


class _Work(NamedTuple):
    agenda: Heap
    candidates: Buffer
    ranked: Buffer  # runs of options, from `rank_after`
    runs: HashTable  # where each one starts, by last word and source phrase
    ways: Buffer  # from `_list_ways`
    node_at: np.ndarray  # by level: where the gaps of the hypothesis in hand end
    recombined: HashTable  # a stack's hypotheses


@helper
def _future_costs(options: Options, spans: Spans, ends: int) -> np.ndarray:
    """Tabulate the future cost from node a to each of the last `ends` nodes b, at [last - b, a]."""
    future = np.full((ends, len(spans.level)), -np.inf)
    for row in range(ends):
        future[row, len(spans.level) - 1 - row] = 0
        for span in range(len(spans.score) - 1, -1, -1):
            a, b = spans.nodes[span, START], spans.nodes[span, STOP]
            best = spans.score[span] + options.future_cost[spans.options[span, START]]
            future[row, a] = max(future[row, a], best + future[row, b])
    return future


@inline
def _jump(spans: Spans, a: int, b: int) -> int:
    """Count the fewest arcs between two nodes of a path."""
    if len(spans.distances):
        return int64(spans.distances[a, b])
    return abs(spans.level[a] - spans.level[b])


@inline
def _entering(options: Options, settings: Search, last: Any, option: int, s: int, t: int) -> float:
    """Score an option's orientation to the phrase and the block before it."""
    score = options.orientations[option, orientation(last.start, last.stop, s, t)]
    if settings.hierarchical:
        oriented = orientation(last.block_start, last.block_stop, s, t)
        score += options.orientations[option, BLOCK_BEFORE + oriented]
    return score


@inline
def _leaving(options: Options, settings: Search, last: Any, s: int, t: int) -> float:
    """Score the orientation of a hypothesis's last phrase to the next span, s .. t - 1."""
    score = options.orientations[last.option, AFTER + orientation(last.start, last.stop, s, t)]
    if settings.hierarchical:
        oriented = block_orientation(last.coverage, last.start, last.stop, s, t)
        score += options.orientations[last.option, BLOCK_AFTER + oriented]
    return score + (settings.straight if s >= last.stop else settings.inverted)


@inline
def _list_ways(
    spans: Spans,
    settings: Search,
    last: Any,
    gap: tuple[int, int, int],
    s: int,
    t: int,
    ways: Buffer,
) -> None:
    """List how the constraint lets s .. t - 1 follow a hypothesis, as changes to its memory.

    `gap` is the start of the first gap, and the start and the stop of the one with the span.
    """
    first_gap, gap_start, gap_stop = gap
    kind = settings.constraint
    ways.size = 0
    change = 0
    if kind == LIMIT:  # where levels are no distances, each span is tried later
        allowed = (settings.size > 0 and len(spans.distances) > 0) or constraints.within_limit(
            settings.size, abs(s - last.stop), t - first_gap, s == first_gap
        )
    elif kind == ITG:
        allowed = constraints.beside_block(last.coverage, last.block_start, last.block_stop, s, t)
    elif kind == ITG_COVERAGE:
        allowed = constraints.passes_coverage_test(last.coverage, last.start, last.stop, s, t)
    elif gap_stop < len(spans.range) - 1:
        allowed = constraints.is_skipped(last.coverage, last.memory, s, t)
        change = 1 << s
    else:
        constraints.ways_to_skip(spans.range, gap_start, s, settings.size, last.memory, ways)
        return
    if allowed:
        ways[add_row(ways)] = change


@borrowing
def _list_candidates(
    options: Options,
    spans: Spans,
    future: np.ndarray,
    words: Language,
    settings: Search,
    graph: Graph,
    work: _Work,
    covered: int,
) -> bool:
    """List the candidates that would cover so many levels. Return False if there are too many."""
    agenda, candidates, ranked, runs, ways, node_at, _ = work
    hypotheses = graph.hypotheses
    n = len(spans.range) - 1
    last_node = len(spans.level) - 1
    limit = settings.size if settings.constraint == LIMIT else constraints.MAX_WORDS
    agenda.size = candidates.size = 0
    for width in range(1, min(covered, spans.widest) + 1):
        for number in graph.stacks[covered - width, : graph.sizes[covered - width]]:
            earlier = number if last_node > n else 0
            while earlier:
                step = hypotheses[earlier]
                node_at[step.start] = spans.nodes[step.span, START]
                node_at[step.stop] = spans.nodes[step.span, STOP]
                earlier = step.before
            last = hypotheses[number]
            coverage = last.coverage
            word = words.start
            if number and options.length[last.option]:
                word = options.words[WORDS, last.option, options.length[last.option] - 1]
            first_gap = ABSENT
            gap_stop = 0
            while gap_stop < n:
                gap = gap_stop
                while gap < n and coverage >> gap & 1:
                    gap += 1
                first_gap = gap if first_gap == ABSENT else first_gap
                gap_stop = gap
                while gap_stop < n and not coverage >> gap_stop & 1:
                    gap_stop += 1
                left = node_at[gap]
                row = last_node - node_at[gap_stop]
                for s in range(gap, gap_stop - width + 1):
                    t = s + width
                    if spans.range[s, t, START] == spans.range[s, t, STOP]:
                        continue
                    _list_ways(spans, settings, last, (first_gap, gap, gap_stop), s, t, ways)
                    if not ways.size:
                        continue
                    base = last.score + (_leaving(options, settings, last, s, t) if number else 0.0)
                    other_gaps = last.future_cost - future[row, left]
                    jumps = constraints.jumps_left(coverage | bits(s, t), n, covered, t)
                    for span in range(spans.range[s, t, START], spans.range[s, t, STOP]):
                        a, b = spans.nodes[span, START], spans.nodes[span, STOP]
                        if s == gap and a != left:
                            continue
                        there = abs(s - last.stop)
                        if len(spans.distances):
                            there = _jump(spans, node_at[last.stop], a)
                            back = _jump(spans, node_at[first_gap], b)
                            if not constraints.within_limit(limit, there, back, s == first_gap):
                                continue
                        rest = other_gaps + future[row, b]
                        rest += future[last_node - a, left] if s > gap else 0
                        if rest == -np.inf:
                            continue
                        if candidates.size + ways.size > MAX_CANDIDATES:
                            return False
                        first, stop = spans.options[span, START], spans.options[span, STOP]
                        rank = set_default(runs, word << 32 | first, ranked.size)
                        if rank == ranked.size:
                            rank_after(options, words, word, first, stop, ranked)
                        if settings.is_early:
                            there = abs(node_at[last.stop] - a)
                        score = base + settings.distortion * there + spans.score[span]
                        best = ranked[rank]
                        phrase = best.future_cost + _entering(
                            options, settings, last, best.item, s, t
                        )
                        priority = score + rest + phrase + settings.distortion * jumps
                        for way in range(ways.size):
                            candidate = candidates[add_row(candidates)]
                            candidate.hypothesis, candidate.span, candidate.rank = (
                                number,
                                span,
                                rank,
                            )
                            candidate.memory = last.memory ^ ways[way]
                            candidate.score, candidate.future_cost = score, rest
                            push(agenda, priority, candidates.size - 1)
    return True


@borrowing
def _fill(
    options: Options,
    spans: Spans,
    words: Language,
    classes: Language,
    settings: Search,
    graph: Graph,
    work: _Work,
    covered: int,
) -> None:
    """Score the best candidates, and keep the best of the hypotheses that they give."""
    agenda, candidates, ranked, _, _, _, recombined = work
    hypotheses, arcs, stacks, sizes = graph
    n = len(spans.range) - 1
    first = hypotheses.size
    has_blocks = settings.constraint == ITG or settings.hierarchical
    clear(recombined)
    for _ in range(settings.pops):
        if not agenda.size:
            break
        priority = top_priority(agenda)
        candidate = candidates[top_item(agenda)]
        last = hypotheses[candidate.hypothesis]
        taken, following = ranked[candidate.rank], ranked[candidate.rank + 1]
        option = taken.item
        length = options.length[option]
        a, b = spans.nodes[candidate.span, START], spans.nodes[candidate.span, STOP]
        s, t = spans.level[a], spans.level[b]
        entering = _entering(options, settings, last, option, s, t)
        prefetch(words.model, last.word_state, options.words[WORDS, option, 0])
        prefetch(words.model, words.model.suffix[last.word_state], options.words[WORDS, option, 0])
        if classes.weight:
            prefetch(classes.model, last.class_state, options.words[CLASSES, option, 0])
        popped = pop(agenda)  # the language models' entries are fetched meanwhile
        if following.item != ABSENT:
            candidate.rank += 1
            priority += following.future_cost + _entering(
                options, settings, last, following.item, s, t
            )
            priority = priority - taken.future_cost - entering
            push(agenda, priority, popped)
        by_words, word_state = extend(
            words, last.word_state, options.words, int64(WORDS), option, length
        )
        by_class, class_state = extend(
            classes, last.class_state, options.words, int64(CLASSES), option, length
        )
        total = candidate.score + options.score[option] + entering
        total = total + by_words + by_class
        low, high = s, t
        below = candidate.hypothesis
        memory = candidate.memory
        blocks = int64(0)
        if has_blocks:  # shift, and reduce with each block that it touches
            while below:
                block = hypotheses[below]
                if block.block_stop != low and block.block_start != high:
                    break
                low, high = min(low, block.block_start), max(high, block.block_stop)
                below = block.below
            blocks = mix(hypotheses[below].blocks, 64 * low + high)
        coverage = last.coverage | bits(s, t)
        ends = last.ends ^ mix(int64(-1), a) ^ mix(int64(-1), b)  # where phrases meet, they cancel
        key = int64(0)
        if covered == n:
            total += words.weight * advance(words.model, word_state, words.end)[0]
            total += classes.weight * advance(classes.model, class_state, classes.end)[0]
            total += options.orientations[option, AT_END + orientation(s, t, n, n + 1)]
            total += settings.distortion * settings.is_early * (len(spans.level) - 1 - b)
        else:
            place = (64 * option + s) * 64 * settings.oriented + t
            place ^= mix(int64(-2), b) if len(spans.distances) or settings.is_early else 0
            for value in (coverage, word_state, class_state, memory ^ blocks, ends, place):
                key = mix(key + 1, value)
        number = set_default(recombined, key, hypotheses.size)
        if number == hypotheses.size:
            add_row(hypotheses)
            hypotheses[number].last_arc = ABSENT
            hypotheses[number].score = -np.inf
        new = hypotheses[number]
        arc = arcs[add_row(arcs)]
        arc.origin = candidate.hypothesis
        arc.phrase = candidate.span << 32 | option
        arc.score = total
        arc.next = new.last_arc
        new.last_arc = arcs.size - 1
        if total > new.score:
            new.score, new.future_cost = total, candidate.future_cost
            new.coverage = coverage
            new.word_state, new.class_state = word_state, class_state
            new.span, new.option = candidate.span, option
            new.start, new.stop = s, t
            new.block_start, new.block_stop = low, high
            new.below, new.before = below, candidate.hypothesis
            new.blocks, new.memory, new.ends = blocks, memory, ends
    agenda.size = 0
    for number in range(first, hypotheses.size):
        new = hypotheses[number]
        jumps = constraints.jumps_left(new.coverage, n, covered, new.stop)
        push(agenda, new.score + new.future_cost + settings.distortion * jumps, number)
    sizes[covered] = min(agenda.size, settings.stack)
    for place in range(sizes[covered]):
        stacks[covered, place] = pop(agenda)


@interruptible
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
        The number of paths, or ABSENT past MAX_CANDIDATES; and how many hypotheses were scored.
    """
    n = len(spans.range) - 1
    monotone = settings.constraint == LIMIT and not settings.size
    future = _future_costs(options, spans, 1 if monotone else len(spans.level))
    graph = new_graph(n, settings.stack)
    work = _Work(
        agenda=new_heap(),
        candidates=new_buffer(np.empty(4096, _CANDIDATE)),
        ranked=new_buffer(np.empty(4096, RANKED)),
        runs=new_table(1024),
        ways=new_buffer(np.empty(16, np.int64)),
        node_at=np.append(np.arange(n), len(spans.level) - 1),
        recombined=new_table(min(settings.pops, 4096)),
    )
    empty = graph.hypotheses[0]
    empty.word_state = advance(words.model, int64(0), words.start)[1]
    empty.class_state = advance(classes.model, int64(0), classes.start)[1]
    empty.future_cost = future[0, 0]
    for covered in range(1, n + 1):
        if stop_at(covered, max(100_000 // settings.pops, 1)):
            return ABSENT, graph.arcs.size
        if not _list_candidates(options, spans, future, words, settings, graph, work, covered):
            return ABSENT, graph.arcs.size
        _fill(options, spans, words, classes, settings, graph, work, covered)
    return best_paths(graph, graph.stacks[n, 0], paths) if graph.sizes[n] else 0, graph.arcs.size
