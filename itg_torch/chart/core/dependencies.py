"""Reading both languages' dependencies off a tree's head children (Zhang and Gildea 2006b, section
4).
"""

from collections.abc import Sequence

from itg_torch.chart.core.tree import Tree


def dependencies(tree: Tree, side: int, head_children: Sequence[int] | int) -> list[int]:
    """Return each word's head, counted from 1, with 0 for the root.

    Args:
        tree: the tree.
        side: 0 for the source, 1 for the target.
        head_children: for each node, 0 if its head child is first in the source and else 1. Or one
            number for all nodes, which then counts in this side's own order.

    A head child with no word on this side leaves the other child's word as the head. The other
    words in a leaf depend on its first, and those outside the tree on the root.
    """
    heads = [0] * (tree.source_length, tree.target_length)[side]
    stack = []
    for index, node in enumerate(tree.nodes):
        if node.rule == "leaf":
            start, stop = (node.source, node.target)[side]
            heads[start + 1 : stop] = [start + 1] * max(stop - start - 1, 0)
            stack.append(start + 1 if stop > start else 0)
            continue
        children = stack.pop(), stack.pop()
        if isinstance(head_children, int):
            second = head_children ^ (side and node.rule == "inverted")
        else:
            second = head_children[index]
        head, modifier = children if second else children[::-1]
        if head and modifier:
            heads[modifier - 1] = head
        stack.append(head or modifier)
    root = stack[0] if stack else 1
    return [head or (0 if word == root else root) for word, head in enumerate(heads, 1)]
