"""The jumps and orientations between the phrases of finished paths, as padded rows of spans."""

import numpy as np

from itg_torch.jit.decorators import kernel
from itg_torch.translate.decode.phrase.beam_search import Spans
from itg_torch.translate.phrases.phrase_pairs import START, STOP, block_orientation, orientation


def jumps_of(spans: Spans, span: np.ndarray, is_early: bool) -> np.ndarray:
    """Count the arcs that each path jumps.

    As in Moses, the early cost counts nodes instead, and includes a last jump to the end.
    """
    last = len(spans.level) - 1
    nodes = np.where(span[..., None] >= 0, spans.nodes[span], last)
    origins = np.pad(nodes[..., STOP], ((0, 0), (1, 0)))
    goals = np.pad(nodes[..., START], ((0, 0), (0, 1)), constant_values=last)
    if is_early:
        return abs(origins - goals).sum(1)
    if len(spans.distances):
        jumps = spans.distances[origins, goals].astype(np.int64)
    else:
        jumps = abs(spans.level[origins] - spans.level[goals])
    return (jumps * (goals < last)).sum(1)


@kernel
def to_blocks(levels: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find each step's orientation to the block before it, and to the block after it."""
    before, after = np.zeros(used.shape, np.int64), np.zeros(used.shape, np.int64)
    for path in range(len(used)):
        stack = [(0, 0)]
        coverage = 0
        for step in range(used[path].sum()):
            s, t = levels[path, step]
            before[path, step] = orientation(stack[-1][START], stack[-1][STOP], s, t)
            if step:
                start, stop = levels[path, step - 1]
                after[path, step - 1] = block_orientation(coverage, start, stop, s, t)
            coverage |= (1 << t) - (1 << s)
            while len(stack) > 1 and (stack[-1][STOP] == s or stack[-1][START] == t):
                low, high = stack.pop()
                s, t = min(s, low), max(t, high)
            stack.append((s, t))
    return before, after
