"""The search graph of a beam search, and its best paths (Ueffing, Och and Ney 2002)."""

from typing import NamedTuple

import numpy as np

from itg_torch.jit.buffer import Buffer, add_row, new_buffer
from itg_torch.jit.decorators import helper
from itg_torch.jit.hash_table import ABSENT
from itg_torch.jit.heap import new_heap, pop, push, top_priority

# `start` and `stop` are the levels of the last phrase. The block is the top of the ITG's stack,
# which goes on in hypothesis `below`. `blocks` is a digest of that stack, and `memory` the IBM
# constraint's skipped phrases. `ends` is a digest of the lattice nodes at which the gaps end.
_HYPOTHESIS = np.dtype(
    [("score", np.float64), ("future_cost", np.float64)]
    + [(name, np.int64) for name in ("coverage", "word_state", "class_state", "span", "option")]
    + [(name, np.int64) for name in ("start", "stop", "block_start", "block_stop", "below")]
    + [(name, np.int64) for name in ("blocks", "memory", "ends", "before", "last_arc")],
    align=True,
)
# One way to reach a hypothesis. `phrase` is span << 32 | option.
_ARC = np.dtype(
    [("score", np.float64), ("origin", np.int64), ("phrase", np.int64), ("next", np.int64)],
    align=True,
)
_STEP = np.dtype([(name, np.int64) for name in ("hypothesis", "phrase", "next")], align=True)


class Graph(NamedTuple):
    """The hypotheses, and every way in which each was reached. Hypothesis 0 is the empty one."""

    hypotheses: Buffer
    arcs: Buffer
    stacks: np.ndarray  # (n + 1, stack) those kept, by the number of levels that they cover
    sizes: np.ndarray  # of the stacks


@helper
def new_graph(n: int, stack: int) -> Graph:
    hypotheses = new_buffer(np.empty(4096, _HYPOTHESIS))
    arcs = new_buffer(np.empty(4096, _ARC))
    empty = hypotheses[add_row(hypotheses)]
    empty.score = empty.coverage = empty.blocks = empty.memory = empty.ends = 0
    empty.start, empty.stop = ABSENT, 0
    empty.block_start = empty.block_stop = empty.option = 0
    sizes = np.zeros(n + 1, np.int64)
    sizes[0] = 1
    return Graph(hypotheses, arcs, np.zeros((n + 1, stack), np.int64), sizes)


@helper
def best_paths(graph: Graph, goal: int, paths: np.ndarray) -> int:
    """Find the best paths by A* from the goal backwards, with each hypothesis's score as the exact
    estimate of the rest.
    """
    agenda = new_heap()
    steps = new_buffer(np.empty(1024, _STEP))
    last = steps[add_row(steps)]
    last.hypothesis = goal
    last.next = ABSENT
    push(agenda, graph.hypotheses[goal].score, steps.size - 1)
    found = 0
    while agenda.size and found < len(paths):
        total = top_priority(agenda)
        current = pop(agenda)
        while steps[current].hypothesis:  # follow the best arcs, and leave the others waiting
            hypothesis = graph.hypotheses[steps[current].hypothesis]
            following = ABSENT
            at = hypothesis.last_arc
            while at != ABSENT:
                arc = graph.arcs[at]
                loss = hypothesis.score - arc.score
                number = add_row(steps)
                step = steps[number]
                step.hypothesis, step.phrase, step.next = arc.origin, arc.phrase, current
                if following == ABSENT and loss == 0:
                    following = number
                else:
                    push(agenda, total - loss, number)
                at = arc.next
            current = following
        taken = 0
        while steps[current].next != ABSENT:
            paths[found, taken] = steps[current].phrase
            current = steps[current].next
            taken += 1
        found += 1
    return found
