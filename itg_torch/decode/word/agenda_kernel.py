"""ITG decoding under a bigram or trigram model. Tests hold it to enumeration and `decode.word.tensor`.

A hypothesis translates a source span, and is known by its *left* and *right* boundaries: its first
and last words, one each for bigrams and two for trigrams. Its score leaves out the language
model's view of the left boundary. One agenda serves A*, which orders by score plus estimate, and
CYK, which orders by span width first.

A *hook* is a hypothesis with the language model's score for a left boundary that is to follow, in
place of its own right boundary. Hooks are built only for boundaries that a neighbour has.
"""

from typing import NamedTuple

import numpy as np

from itg_torch.jit.decorators import helper, inline, int64, kernel
from itg_torch.jit.hash_table import ABSENT, FULL, find, has_room, new_heap, new_table, pop, push
from itg_torch.runtime.signals import heed_signals

START, END = 0, 1  # the first words of the sentence's own vocabulary
NONE = 1023  # no word; a boundary is (earlier << 10) | later, and a lone word is at the edge
SILENT = (NONE << 10) | NONE
HYPOTHESIS, HOOK, GROUP = range(3)
# The columns of an item. A leaf has its option as FIRST; other children are in output order.
KIND, FROM, TO, LEFT, RIGHT, FIRST, SECOND, POPPED = range(8)
AT_PORT, IN_GROUP = 8, 10  # next in a list, by the side that the item faces
# Port 2 p holds the items that end at position p, and 2 p + 1 those that start there. A group is
# a port's hypotheses with one left boundary (from FIRST), and the hooks for it (from SECOND).
_COLUMNS = 12


class Options(NamedTuple):
    """A sentence's choices. An option of no words deletes its source word."""

    position: np.ndarray
    stop: np.ndarray  # of the source words that it translates
    words: np.ndarray  # (options, longest), padded with NONE
    score: np.ndarray
    length: int  # of the source
    straight: float  # for joining two hypotheses that both have words
    inverted: float


class Language(NamedTuple):
    """The model among the sentence's words, from `ngrams.tabulate`, with no score above 0."""

    row: np.ndarray
    table: np.ndarray
    trigram: bool


class Estimate(NamedTuple):
    """Bounds on what a hypothesis has yet to pay."""

    into: np.ndarray  # by its first word
    second: np.ndarray  # by its first two words
    out_of: np.ndarray  # by its last word
    hooked: np.ndarray  # by a hook's next word: what `outside` charges for reaching that word
    outside: np.ndarray  # by its span


class Strategy(NamedTuple):
    by_width: bool
    hooks: bool
    beam: float  # drop what is this much worse than the best of its span
    capacity: int


@inline
def _next(language: Language, earlier: int, later: int, word: int) -> float:
    return language.table[language.row[min(earlier, len(language.row) - 1), later], word]


@inline
def _is_full(language: Language, left: int) -> bool:
    """Whether a hypothesis has a whole history's worth of words."""
    return (left & NONE if language.trigram else left >> 10) != NONE


@inline
def _join(language: Language, right: int, left: int) -> float:
    """The scores of a left boundary's words that a right boundary settles."""
    earlier, later, first, second = right >> 10, right & NONE, left >> 10, left & NONE
    score = (
        _next(language, earlier, later, first) if earlier != NONE or not language.trigram else 0.0
    )
    return score + _next(language, later, first, second) if second != NONE else score


@inline
def concatenate(
    language: Language, a: tuple[int, int], b: tuple[int, int]
) -> tuple[float, int, int]:
    """The score that joining adds, and the new boundaries."""
    if a[0] == SILENT or b[0] == SILENT:
        return 0.0, min(a[0], b[0]), min(a[1], b[1])
    left, right = a[0], b[1]
    if language.trigram and left & NONE == NONE:
        left = left - NONE + (b[0] >> 10)
    if language.trigram and right >> 10 == NONE:
        right = ((a[1] & NONE) << 10) | (right & NONE)
    return _join(language, a[1], b[0]), left, right


@inline
def _word(word: int) -> tuple[int, int]:
    return (word << 10) | NONE, (NONE << 10) | word


@kernel
def leaves(options: Options, language: Language) -> tuple[np.ndarray, np.ndarray]:
    """Each option as a hypothesis: its score, and (options, 2) its boundaries."""
    scores, edges = options.score.copy(), np.empty((len(options.score), 2), np.int64)
    for option in range(len(scores)):
        left, right = int64(SILENT), int64(SILENT)
        for word in options.words[option]:
            if word != NONE:
                score, left, right = concatenate(language, (left, right), _word(word))
                scores[option] += score
        edges[option, 0], edges[option, 1] = left, right
    return scores, edges


@helper
def _as_sentence(language: Language, left: int, right: int) -> float:
    opening = (START << 10) | START if language.trigram else _word(START)[1]
    score, left, right = concatenate(language, (int64(0), opening), (left, right))
    return score + _join(language, right, _word(END)[0])


@inline
def _pending(estimate: Estimate, into: np.ndarray, left: int) -> float:
    second = estimate.second[left >> 10, left & NONE] if left & NONE != NONE else 0.0
    return into[left >> 10] + second


class _Chart(NamedTuple):
    item: np.ndarray
    score: np.ndarray
    merit: np.ndarray
    table: np.ndarray
    best: np.ndarray  # by span, the highest merit of a hypothesis
    counts: np.ndarray  # items used, combinations, and the width in hand


@inline
def _key(kind: int, start: int, stop: int, left: int, right: int) -> int:
    return (kind << 60) | (start << 50) | (stop << 40) | (left << 20) | right


@helper
def _claim(chart: _Chart, row: int, key: int) -> int:
    """A new item for a key. Past the capacity, the last one is overwritten and the search ends."""
    own = min(chart.counts[0], len(chart.score) - 1)
    chart.counts[0] += 1
    if chart.counts[0] < len(chart.score):
        chart.table[row, 0], chart.table[row, 1] = key, own
    chart.item[own, FIRST] = chart.item[own, SECOND] = ABSENT
    chart.item[own, POPPED] = 0
    return own


@kernel
def search(
    options: Options, language: Language, estimate: Estimate, strategy: Strategy, chosen: np.ndarray
) -> tuple[int, float, int]:
    """Write the best translation's options in output order.

    Returns:
        Their number, or FULL; the score; and how many combinations were scored.
    """
    n, capacity = options.length, strategy.capacity
    heap, counts = new_heap(2 * capacity), np.zeros(3, np.int64)
    item, score, merits = (
        np.empty((capacity, _COLUMNS), np.int32),
        np.empty(capacity),
        np.empty(capacity),
    )
    table, best = new_table(capacity), np.full((n + 1, n + 1), -np.inf)
    chart = _Chart(item, score, merits, table, best, counts)
    plain, full, groups = np.full((3, 2 * n + 2), ABSENT)  # by port; full ones are those that hook

    def offer(
        kind: int, span: tuple[int, int], left: int, right: int, value: float, a: int, b: int
    ) -> None:
        merit = value + estimate.outside[span]
        if left != SILENT:
            merit += _pending(estimate, estimate.into, left)
            if kind == HOOK:
                merit -= _pending(estimate, estimate.hooked, right)
            else:
                merit += estimate.out_of[right & NONE]
        if kind == HYPOTHESIS:
            if merit < best[span] - strategy.beam:
                return
            best[span] = max(best[span], merit)
        key = _key(kind, span[0], span[1], left, right)
        row = find(table, key)
        own = table[row, 1]
        if own == ABSENT:
            own = _claim(chart, row, key)
            item[own, KIND], item[own, LEFT], item[own, RIGHT] = kind, left, right
            item[own, FROM], item[own, TO] = span
        elif score[own] >= value or item[own, POPPED]:
            return
        score[own], merits[own], item[own, FIRST], item[own, SECOND] = value, merit, a, b
        if strategy.by_width:
            merit = -(counts[2] + 0.5) if kind == HOOK else float(span[0] - span[1])
        if has_room(heap):
            push(heap, merit, own)
        else:
            counts[0] = capacity

    def combine(a: int, b: int) -> None:
        """Put b's words after those of a, which may be a hook."""
        in_order = item[a, FROM] < item[b, FROM]
        value, left, right = 0.0, int64(item[a, LEFT]), int64(item[b, RIGHT])
        if SILENT not in (item[a, LEFT], item[b, LEFT]):
            value = options.straight if in_order else options.inverted
        elif not in_order:
            return
        if item[a, KIND] == HYPOTHESIS:
            edges = (left, int64(item[a, RIGHT])), (int64(item[b, LEFT]), right)
            added, left, right = concatenate(language, edges[0], edges[1])
            value += added
        counts[1] += 1
        span = int64(min(item[a, FROM], item[b, FROM])), int64(max(item[a, TO], item[b, TO]))
        offer(HYPOTHESIS, span, left, right, value + score[a] + score[b], a, b)

    def hook(a: int, following: int) -> None:
        counts[1] += 1
        span = int64(item[a, FROM]), int64(item[a, TO])
        value = score[a] + _join(language, item[a, RIGHT], following)
        offer(HOOK, span, int64(item[a, LEFT]), following, value, a, ABSENT)

    def group_of(port: int, left: int) -> int:
        key = _key(GROUP, port, 0, left, 0)
        row = find(table, key)
        return table[row, 1] if table[row, 1] != ABSENT else _claim(chart, row, key)

    def meet_directly(own: int, other: int, side: int) -> None:
        while other != ABSENT:
            for a, b in ((own, other), (other, own)):
                combine(a, b)
            other = item[other, AT_PORT + side]

    def meet_by_hooks(own: int, port: int, side: int) -> None:
        left, group = int64(item[own, LEFT]), groups[port ^ 1]
        while group != ABSENT:
            hook(own, int64(item[group, LEFT]))
            group = item[group, AT_PORT]
        group = group_of(port, left)
        if item[group, FIRST] == ABSENT:
            item[group, LEFT], item[group, AT_PORT], groups[port] = left, groups[port], group
            other = full[port ^ 1]
            while other != ABSENT:
                hook(other, left)
                other = item[other, AT_PORT + 1 - side]
        item[own, IN_GROUP + side], item[group, FIRST] = item[group, FIRST], own

    values, edges = leaves(options, language)
    for option, at in enumerate(options.position):
        offer(
            HYPOTHESIS,
            (at, options.stop[option]),
            edges[option, 0],
            edges[option, 1],
            values[option],
            option,
            ABSENT,
        )
    root, total = ABSENT, -np.inf
    steps = 0
    while heap.size[0] and counts[0] < capacity and (strategy.by_width or heap.priority[0] > total):
        own, steps = pop(heap), steps + 1
        heed_signals(steps, 2048)
        start, stop, is_hook = item[own, FROM], item[own, TO], item[own, KIND] == HOOK
        if item[own, POPPED] or (not is_hook and merits[own] < best[start, stop] - strategy.beam):
            continue
        item[own, POPPED], counts[2] = 1, max(counts[2], stop - start)
        if stop - start == n:
            whole = score[own] + _as_sentence(
                language, int64(item[own, LEFT]), int64(item[own, RIGHT])
            )
            if whole > total:
                root, total = own, whole
            continue
        hooks = strategy.hooks and _is_full(language, item[own, LEFT])
        for side, port in enumerate((2 * stop, 2 * start + 1)):
            if counts[0] + 2 >= capacity:
                return FULL, total, counts[1]
            if not is_hook:
                for heads in range(1 if hooks else 2):
                    meet_directly(own, full[port ^ 1] if heads else plain[port ^ 1], 1 - side)
                listed = full if hooks else plain
                item[own, AT_PORT + side], listed[port] = listed[port], own
            if hooks:
                group = group_of(
                    port ^ 1 if is_hook else port, int64(item[own, RIGHT if is_hook else LEFT])
                )
                if counts[0] >= capacity:
                    return FULL, total, counts[1]
                other = int64(item[group, FIRST if is_hook else SECOND])
                while other != ABSENT:
                    combine(own if is_hook else other, other if is_hook else own)
                    other = item[other, IN_GROUP + 1 - side]
                if is_hook:
                    item[own, IN_GROUP + side], item[group, SECOND] = item[group, SECOND], own
                else:
                    meet_by_hooks(own, port, side)
    if counts[0] >= capacity or root == ABSENT:
        return FULL, total, counts[1]
    return _write_options(item, root, chosen), total, counts[1]


@helper
def _write_options(item: np.ndarray, root: int, chosen: np.ndarray) -> int:
    stack, count = [root], 0
    while stack:
        own = stack.pop()
        if item[own, KIND] == HYPOTHESIS and item[own, SECOND] == ABSENT:
            chosen[count], count = item[own, FIRST], count + 1
            continue
        if item[own, SECOND] != ABSENT:
            stack.append(item[own, SECOND])
        stack.append(item[own, FIRST])
    return count


@kernel
def split_bigrams(
    bigram: np.ndarray, position: np.ndarray, ends: np.ndarray, score: np.ndarray, rounds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Prices with out_of[v] + into[w] >= bigram[v, w] that make the sentence's bound low.

    Every output word is entered once and left once, so any such prices bound the language model.
    These come from subgradient descent: a word that many would like to follow gets dearer.

    Args:
        bigram: (words, words).
        position: of each option, in order.
        ends: (options, 2) its first and last words, or NONE.
        score: its score.
        rounds: of descent.
    """
    size = len(bigram)
    out_of, into, after = np.zeros(size), np.empty(size), np.zeros(size, np.int64)
    least, best = np.inf, (out_of.copy(), into.copy())
    for step in range(rounds):
        into[:] = -np.inf
        for v in range(size):
            for w in range(size if v != END else 0):
                if bigram[v, w] - out_of[v] > into[w]:
                    into[w], after[w] = bigram[v, w] - out_of[v], v
        slope, bound = np.zeros(size), out_of[START] + into[END]
        slope[START] += 1
        slope[after[END]] -= 1
        top, choice = -np.inf, 0
        for option in range(len(score)):
            first, last = ends[option, 0], ends[option, 1]
            value = score[option] + (into[first] + out_of[last] if first != NONE else 0.0)
            if value > top:
                top, choice = value, option
            if option + 1 == len(score) or position[option + 1] != position[option]:
                bound, top = bound + top, -np.inf
                if ends[choice, 0] != NONE:
                    slope[ends[choice, 1]] += 1
                    slope[after[ends[choice, 0]]] -= 1
        if bound < least:
            least, best = bound, (out_of.copy(), into.copy())
        out_of -= slope * (1.0 - step / rounds) ** 2 * 0.5
    return best
