"""Building the one tree of some links, by shift-reduce parsing (Zhang, Huang, Gildea and Knight
2006).

Tests hold it to enumeration.
"""

import numpy as np

from itg_torch.jit.decorators import helper, kernel

LEAF, STRAIGHT, INVERTED = 0, 1, 2
# The kinds of item: X, B + C and A + C. A rule's right child has the kind with the rule's number.
ANY, NOT_STRAIGHT, NOT_INVERTED = 0, 1, 2
# The columns of a node. Only a derivation has the last two: the node's label, and its index in the
# last two axes of the binary rules.
RULE, S, T, U, V, LABEL, CHOICE = range(7)
COLUMNS = CHOICE + 1
NO_NODE = -1
UNALIGNED = -1
NO_TREE = -1


@helper
def parse(partner: np.ndarray, m: int, nodes: np.ndarray) -> int:
    """Write the tree's nodes as (rule, s, t, u, v), children first.

    Args:
        partner: (n,) distinct target positions below m, or UNALIGNED.
        m: the target length.
        nodes: room for twice as many nodes as there are links.

    Returns:
        The number of nodes, or NO_TREE if no ITG can produce the order.
    """
    n = len(partner)
    end = np.zeros(m, np.int64)  # a linked word holds the unaligned words after it
    for i in range(n):
        if partner[i] >= 0:
            end[partner[i]] = 1
    following = m
    for j in range(m - 1, -1, -1):
        if end[j]:
            end[j], following = following, j
    stack = np.empty(n, np.int64)  # of nodes
    count = depth = 0
    for i in range(n):
        if partner[i] < 0:
            continue
        t = i + 1
        while t < n and partner[t] < 0:
            t += 1
        rule = LEAF
        s = i
        u = np.int64(partner[i])
        v = end[partner[i]]
        while True:
            for column, value in enumerate((rule, s, t, u, v)):
                nodes[count, column] = value
            count += 1
            if depth == 0:
                break
            left = stack[depth - 1]
            if nodes[left, V] != u and nodes[left, U] != v:
                break
            depth -= 1
            rule = STRAIGHT if nodes[left, V] == u else INVERTED
            s = nodes[left, S]
            u, v = min(u, nodes[left, U]), max(v, nodes[left, V])
        stack[depth] = count - 1
        depth += 1
    return count if depth <= 1 else NO_TREE


@kernel
def parse_all(
    partners: np.ndarray, lengths: np.ndarray, nodes: np.ndarray, counts: np.ndarray
) -> None:
    """Parse each row of padded partners, given the (rows, 2) lengths of its sentences."""
    for row in range(len(partners)):
        n, m = lengths[row]
        counts[row] = parse(partners[row, :n], m, nodes[row])
