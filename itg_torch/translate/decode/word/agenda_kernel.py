"""ITG decoding under a bigram or trigram model (Zhang and Gildea 2006a, section 4, Figure 3).

Unlike the paper's, a hypothesis may have no words, and then has no boundaries. A word is inserted
only before a translated one. Tests hold the search to enumeration and to
`tensor.py`.

A hypothesis translates a source span, and is known by its *left* and *right* boundaries: its first
and last words, one each for bigrams and two for trigrams. Its score leaves out the language model's
view of the left boundary. One agenda serves A*, which orders by score plus estimate, and CYK, which
orders by span width first.

A *hook* (section 4.2) is a hypothesis with the language model's score for a left boundary that is
to follow, in place of its own right boundary. Hooks are built only for boundaries that a neighbour
has.
"""

from typing import NamedTuple

import numpy as np

from itg_torch.jit.buffer import Buffer, add_row, new_buffer, put
from itg_torch.jit.decorators import helper, inline, int64, kernel
from itg_torch.jit.hash_table import ABSENT, HashTable, new_table, set_default
from itg_torch.jit.heap import new_heap, pop, push, top_priority
from itg_torch.jit.signals import interruptible, stop_at

START, END = 0, 1  # the first words of the sentence's own vocabulary
NONE = 1023  # no word; a boundary is (earlier << 10) | later, and a lone word is at the edge
EMPTY = (NONE << 10) | NONE
LEFT, RIGHT = range(2)  # the columns of boundaries
HYPOTHESIS, HOOK, GROUP = range(3)
# Port 2 p holds the items that end at position p, and 2 p + 1 those that start there. A group is
# a port's hypotheses with one left boundary (from `first`), and the hooks for it (from `second`).
# A leaf has its option as `first`; other children are in output order. `at_port` and `in_group` go
# on in those lists, by the side that the item faces.
_ITEM = np.dtype(
    [("score", np.float64), ("priority", np.float64)]
    + [(name, np.int32) for name in ("kind", "start", "stop", "left", "right")]
    + [(name, np.int32) for name in ("first", "second", "popped")]
    + [("at_port", np.int32, 2), ("in_group", np.int32, 2)],
    align=True,
)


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
    """The model among the sentence's words, from `automaton.tabulate`, with no score above 0."""

    row: np.ndarray
    table: np.ndarray
    trigram: bool


class Estimate(NamedTuple):
    """Upper bounds on the score that the rest of the translation can add to a hypothesis."""

    into: np.ndarray  # by its first word
    second: np.ndarray  # by its first two words
    out_of: np.ndarray  # by its last word
    hooked: np.ndarray  # by a hook's next word: what `outside` charges for reaching that word
    outside: np.ndarray  # by its span


class Strategy(NamedTuple):
    by_width: bool
    hooks: bool
    beam: float  # drop what is this much worse than the best of its span
    max_items: int


@inline
def _next(language: Language, earlier: int, later: int, word: int) -> float:
    return language.table[language.row[min(earlier, len(language.row) - 1), later], word]


@inline
def _is_full(language: Language, left: int) -> bool:
    """Tell whether a hypothesis has at least as many words as the model's history."""
    return (left & NONE if language.trigram else left >> 10) != NONE


@inline
def _join(language: Language, right: int, left: int) -> float:
    """Score the words of a left boundary whose history a right boundary completes."""
    earlier = right >> 10
    later = right & NONE
    first = left >> 10
    second = left & NONE
    score = (
        _next(language, earlier, later, first) if earlier != NONE or not language.trigram else 0.0
    )
    return score + _next(language, later, first, second) if second != NONE else score


@inline
def concatenate(
    language: Language, a: tuple[int, int], b: tuple[int, int]
) -> tuple[float, int, int]:
    """Join two hypotheses' boundaries. Return the score that this adds, and the new boundaries."""
    if a[0] == EMPTY or b[0] == EMPTY:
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
    """Turn each option into a hypothesis: its score, and (options, 2) its boundaries."""
    scores = options.score.copy()
    boundaries = np.empty((len(options.score), 2), np.int64)
    for option in range(len(scores)):
        left, right = int64(EMPTY), int64(EMPTY)
        for word in options.words[option]:
            if word != NONE:
                score, left, right = concatenate(language, (left, right), _word(word))
                scores[option] += score
        boundaries[option, LEFT], boundaries[option, RIGHT] = left, right
    return scores, boundaries


@helper
def _as_sentence(language: Language, left: int, right: int) -> float:
    opening = (START << 10) | START if language.trigram else _word(START)[1]
    score, left, right = concatenate(language, (int64(0), opening), (left, right))
    return score + _join(language, right, _word(END)[0])


@inline
def _pending(estimate: Estimate, into: np.ndarray, left: int) -> float:
    second = estimate.second[left >> 10, left & NONE] if left & NONE != NONE else 0.0
    return into[left >> 10] + second


@inline
def _key(kind: int, start: int, stop: int, left: int, right: int) -> int:
    return (kind << 60) | (start << 50) | (stop << 40) | (left << 20) | right


@inline
def _item_for(items: Buffer, table: HashTable, key: int) -> int:
    """Find or add the item with this key. A new one has no children and no score."""
    number = set_default(table, key, items.size)
    if number == items.size:
        item = items[add_row(items)]
        item.first = item.second = ABSENT
        item.popped = False
        item.score = -np.inf
    return number


@interruptible
def search(
    options: Options, language: Language, estimate: Estimate, strategy: Strategy, chosen: np.ndarray
) -> tuple[int, float, int]:
    """Write the best translation's options in output order.

    Returns:
        Their number, or ABSENT at the budget; the score; and how many combinations were scored.
    """
    n = options.length
    agenda = new_heap()
    table = new_table(1024)
    items = new_buffer(np.empty(1024, _ITEM))
    best = np.full((n + 1, n + 1), -np.inf)  # by span, the highest priority of a hypothesis
    plain, full, groups = np.full((3, 2 * n + 2), ABSENT)  # by port; full ones are those that hook
    combinations = np.zeros(1, np.int64)
    width = np.zeros(1, np.int64)  # the widest that was popped

    def relax(
        kind: int, span: tuple[int, int], left: int, right: int, score: float, a: int, b: int
    ) -> None:
        priority = score + estimate.outside[span]
        if left != EMPTY:
            priority += _pending(estimate, estimate.into, left)
            if kind == HOOK:
                priority -= _pending(estimate, estimate.hooked, right)
            else:
                priority += estimate.out_of[right & NONE]
        if kind == HYPOTHESIS:
            if priority < best[span] - strategy.beam:
                return
            best[span] = max(best[span], priority)
        number = _item_for(items, table, _key(kind, span[0], span[1], left, right))
        item = items[number]
        if item.popped or (item.first != ABSENT and item.score >= score):
            return
        item.kind = kind
        item.start, item.stop = span
        item.left, item.right = left, right
        item.first, item.second = a, b
        item.score, item.priority = score, priority
        if strategy.by_width:
            priority = -(width[0] + 0.5) if kind == HOOK else float(span[0] - span[1])
        push(agenda, priority, number)

    def combine(a: int, b: int) -> None:
        """Put b's words after those of a, which may be a hook."""
        one, other = items[a], items[b]
        in_order = one.start < other.start
        left, right = int64(one.left), int64(other.right)
        score = 0.0
        if one.left != EMPTY and other.left != EMPTY:
            score = options.straight if in_order else options.inverted
        elif not in_order:
            return
        if one.kind == HYPOTHESIS:
            added, left, right = concatenate(
                language, (left, int64(one.right)), (int64(other.left), right)
            )
            score += added
        combinations[0] += 1
        span = int64(min(one.start, other.start)), int64(max(one.stop, other.stop))
        relax(HYPOTHESIS, span, left, right, score + one.score + other.score, a, b)

    def hook(a: int, following: int) -> None:
        combinations[0] += 1
        item = items[a]
        score = item.score + _join(language, item.right, following)
        span = int64(item.start), int64(item.stop)
        relax(HOOK, span, int64(item.left), following, score, a, ABSENT)

    def group_of(port: int, left: int) -> int:
        return _item_for(items, table, _key(GROUP, port, 0, left, 0))

    def meet_directly(current: int, other: int, side: int) -> None:
        while other != ABSENT:
            for a, b in ((current, other), (other, current)):
                combine(a, b)
            other = items[other].at_port[side]

    def meet_by_hooks(current: int, port: int, side: int) -> None:
        left = int64(items[current].left)
        group = groups[port ^ 1]
        while group != ABSENT:
            hook(current, int64(items[group].left))
            group = items[group].at_port[0]
        group = group_of(port, left)
        if items[group].first == ABSENT:
            items[group].left = left
            put(items[group].at_port, 0, groups[port])
            groups[port] = group
            other = full[port ^ 1]
            while other != ABSENT:
                hook(other, left)
                other = items[other].at_port[1 - side]
        put(items[current].in_group, side, items[group].first)
        items[group].first = current

    scores, boundaries = leaves(options, language)
    for option in range(len(scores)):
        left, right = boundaries[option]
        span = options.position[option], options.stop[option]
        relax(HYPOTHESIS, span, left, right, scores[option], option, ABSENT)
    root = ABSENT
    total = -np.inf
    steps = 0
    while agenda.size and (strategy.by_width or top_priority(agenda) > total):
        steps += 1
        over_budget = items.size > strategy.max_items or agenda.size > 2 * strategy.max_items
        if over_budget or stop_at(steps, 2048):
            return ABSENT, total, combinations[0]
        current = pop(agenda)
        item = items[current]
        start, stop = int64(item.start), int64(item.stop)
        left, right = int64(item.left), int64(item.right)
        is_hook = item.kind == HOOK
        if item.popped or (not is_hook and item.priority < best[start, stop] - strategy.beam):
            continue
        item.popped = True
        width[0] = max(width[0], stop - start)
        if stop - start == n:
            whole = item.score + _as_sentence(language, left, right)
            if whole > total:
                root = current
                total = whole
            continue
        hooks = strategy.hooks and _is_full(language, left)
        for side, port in enumerate((2 * stop, 2 * start + 1)):
            if not is_hook:
                for heads in range(1 if hooks else 2):
                    meet_directly(current, full[port ^ 1] if heads else plain[port ^ 1], 1 - side)
                listed = full if hooks else plain
                put(items[current].at_port, side, listed[port])
                listed[port] = current
            if hooks:
                group = group_of(port ^ 1 if is_hook else port, right if is_hook else left)
                other = int64(items[group].first if is_hook else items[group].second)
                while other != ABSENT:
                    combine(current if is_hook else other, other if is_hook else current)
                    other = items[other].in_group[1 - side]
                if is_hook:
                    put(items[current].in_group, side, items[group].second)
                    items[group].second = current
                else:
                    meet_by_hooks(current, port, side)
    return ABSENT if root == ABSENT else _write_options(items, root, chosen), total, combinations[0]


@helper
def _write_options(items: Buffer, root: int, chosen: np.ndarray) -> int:
    stack = [root]
    count = 0
    while stack:
        item = items[stack.pop()]
        if item.kind == HYPOTHESIS and item.second == ABSENT:
            chosen[count] = item.first
            count += 1
            continue
        if item.second != ABSENT:
            stack.append(item.second)
        stack.append(item.first)
    return count
