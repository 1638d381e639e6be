"""Trees, their notation and their dependencies."""

import numpy as np
import pytest

from itg_torch import Tree
from itg_torch.chart.core.dependencies import dependencies


def test_tree_notation():
    tree = Tree.from_links([(1, 0), (2, 3), (3, 2), (5, 4)], 6, 5)
    assert str(tree) == "[ 0/ε 1/0 ε/1 < 2/3 [ 3/2 4/ε ] > 5/4 ]"
    assert Tree.from_links([(0, 1), (1, 0)], 2, 2).bracketed(["a/b", "ε"], ["<", "\\"]) == (
        r"< a\/b/\\ \ε/\< >"
    )
    assert [str(Tree.from_links([], *size)) for size in ((0, 0), (1, 1))] == ["", "[ 0/ε ε/0 ]"]


def test_a_long_tree_needs_no_recursion():
    links = [(i, 4999 - i) for i in range(5000)]
    tree = Tree.from_links(links, 5000, 5000)
    assert tree.links == links
    assert str(tree) == f"< {' '.join(f'{i}/{j}' for i, j in links)} >"


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ([(0, 1), (1, 3), (2, 0), (3, 2)], "no ITG"),
        ([(0, 0), (1, 0)], "one-to-one"),
        ([(4, 0)], "outside"),
    ],
)
def test_links_without_a_tree_are_refused(links, message):
    with pytest.raises(ValueError, match=message):
        Tree.from_links(links, 4, 4)


def test_dependencies_of_a_worked_example():
    # [ I/Je < see/vois them/les > ], then an inserted word; `see` heads everything
    rows = [
        [0, 0, 1, 0, 1],
        [0, 1, 2, 2, 3],
        [0, 2, 3, 1, 2],
        [2, 1, 3, 1, 3],
        [1, 0, 3, 0, 3],
        [0, 0, 0, 3, 4],
        [1, 0, 3, 0, 4],
    ]
    tree = Tree.from_derivation(np.array(rows))
    assert str(tree) == "[ [ 0/0 < 1/2 2/1 > ] ε/3 ]"
    assert [dependencies(tree, side, [0, 0, 0, 0, 1, 0, 0]) for side in range(2)] == [
        [2, 0, 2],
        [3, 3, 0, 3],
    ]
    assert [dependencies(tree, side, 0) for side in range(2)] == [[0, 1, 2], [0, 1, 2, 1]]
    assert [dependencies(tree, side, 1) for side in range(2)] == [[3, 3, 0], [3, 3, 4, 0]]
    assert dependencies(Tree.from_links([(1, 0)], 3, 1), 0, 0) == [2, 0, 2]


PHRASAL = [(0, 3), (1, 3), (3, 0), (3, 1), (3, 2), (4, 4)]


def test_a_block_of_links_is_one_leaf():
    tree = Tree.from_links(PHRASAL, 5, 5, phrases=True)
    assert tree.links == PHRASAL
    assert tree.leaves == [((0, 2), (3, 4)), ((3, 4), (0, 3)), ((4, 5), (4, 5))]
    assert tree.bracketed("ab{de", "vwxyz") == r"[ < [ {a b}/y \{/ε ] d/{v w x} > e/z ]"


@pytest.mark.parametrize(
    "links", [[(0, 0), (0, 2)], [(0, 0), (0, 1), (1, 0)], [(0, 0), (0, 1), (1, 1), (1, 2)]]
)
def test_links_that_are_no_whole_blocks_have_no_tree(links):
    with pytest.raises(ValueError, match="whole block"):
        Tree.from_links(links, 3, 3, phrases=True)
