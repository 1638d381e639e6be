"""Grammars with heads, as contractions with hooks (Zhang and Gildea 2006b, section 3, Figure 2).

A cell's hook is its weight as the modifier of a head outside it: one product with the rules, for
all such heads at once. No head is both inside and outside. So as a child, a cell is one vector: of
inside weights for the heads within it, and of hooks for the rest. An edge multiplies its children's
vectors term by term. That takes O(n^7) in all, against O(n^8) if each edge summed over modifiers.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.core.hypergraph.contractions import Cells, Grammar, Rules
from itg_torch.chart.core.hypergraph.levels import Forest
from itg_torch.chart.core.semirings import Real


class HeadList(NamedTuple):
    """The heads that each pair can use. The last is ε."""

    label: Tensor  # (batch, heads) as the scores number it
    word: Tensor  # (batch, heads) its source word; for ε and for padding, `words`
    group: Tensor | None  # (batch, heads); None if each is a group of its own
    of_leaf: Tensor  # (leaf rows, heads) bool
    words: int  # in the source, with the padding


class Heads(Grammar):
    """A grammar whose labels are heads. They form a (copies, heads) table, here with one copy."""

    roles = 4  # by orientation, and first or second child
    _copies = 1

    def __init__(self, semiring: Real, rules: Rules, heads: HeadList, forest: Forest) -> None:
        super().__init__(semiring)
        self._heads, self._binary = heads, rules.binary
        _, _, self._size, _, _, groups = rules.binary.shape
        self.labels = self.joined = self._copies * self._size
        # The first child is the modifier where the second is the head.
        self._attach = self._for_hooks(rules.binary).flip(4).permute(0, 1, 5, 3, 4, 2).flatten(3)
        self._outside = semiring.zeros(self._attach, *self._attach.shape[1:])
        self._grouping = None
        if heads.group is not None:
            grouping = heads.group[..., None] == self._count(groups)
            self._grouping = semiring.encode_mask(grouping, rules.binary)
        self._within, self._heading = self._masks(forest)

    def _count(self, size: int) -> Tensor:
        return torch.arange(size, device=self._binary.device)

    def _for_hooks(self, binary: Tensor) -> Tensor:
        """Merge the two rules whose children both have the head ε, as one vector cannot tell them
        apart.
        """
        binary = binary.clone()
        binary[:, :, -1, :, 0] = self.semiring.sum(binary[:, :, -1], -2)
        return binary

    def _masks(self, forest: Forest) -> tuple[Tensor, Tensor]:
        """Mask the labels that each cell can have, and those for which it is the head child.

        Returns:
            (rows, copies, heads), and (rows, 1, child, copies, heads).
        """
        before = self._heads.word[:, None] < self._count(self._heads.words + 1)[:, None]
        s, t, _, _ = forest.cell.unbind(1)
        within = before[forest.pair, t] & ~before[forest.pair, s]
        as_second = within.clone()
        within[:, -1] = s == t
        return within[:, None], torch.stack([within, as_second], 1)[:, None, :, None]

    def _as_modifier(self, inside: Tensor, cells: Cells) -> Tensor:
        """Sum a cell's weights by group, which gives (components, cells, copies, groups)."""
        inside = inside.unflatten(2, (-1, self._size))
        return inside if self._grouping is None else cells.product(inside, self._grouping)

    def _as_modifier_outside(self, outside: Tensor, inside: Tensor, cells: Cells) -> Tensor:
        if self._grouping is not None:
            outside = cells.product(outside, self._grouping.mT)
        return outside.flatten(2)

    def role(self, children: Tensor, parent: Tensor) -> Tensor:
        return torch.add((2 * (parent & 1) + self._count(2)[:, None])[..., None], children, alpha=4)

    def leaves(self, leaf: Tensor) -> Tensor:
        return self.semiring.where(self._heads.of_leaf, leaf)

    def leaves_outside(self, outside: Tensor) -> Tensor:
        return self.semiring.sum(self.leaves(outside), -1)[..., None]

    def as_child(self, inside: Tensor, cells: Cells) -> Tensor:
        semiring = self.semiring
        heading = self._heading[cells.rows]
        hooks = cells.product(self._as_modifier(inside, cells), self._attach)
        hooks = semiring.where(~heading, hooks.unflatten(3, (2, 2, -1)).movedim(2, 4))
        inside = semiring.where(heading, inside.unflatten(2, (1, 1, self._copies, -1)))
        return semiring.add(hooks, inside).flatten(4).flatten(2, 3)

    def as_child_outside(self, outside: Tensor, inside: Tensor, cells: Cells) -> Tensor:
        semiring = self.semiring
        outside = outside.view(*inside.shape[:2], 2, 2, self._copies, self._size)
        heading = self._heading[cells.rows]
        as_head = semiring.add(*outside.unbind(2))
        as_head = semiring.add(*semiring.where(heading[:, 0], as_head).unbind(2)).flatten(2)
        hooks = semiring.where(~heading, outside).movedim(4, 2).flatten(3)
        cells.add_outer(self._outside, self._as_modifier(inside, cells), hooks)
        as_modifier = cells.product(hooks, self._attach.mT)
        return semiring.add(as_head, self._as_modifier_outside(as_modifier, inside, cells))

    def join(self, first: Tensor, second: Tensor) -> Tensor:
        return self.semiring.sum(self.semiring.mul(first, second), -2)

    def join_outside(self, outside: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        outside = outside[:, :, None]
        return self.semiring.mul(second, outside), self.semiring.mul(first, outside)

    def close(self, sums: Tensor, cells: Cells) -> Tensor:
        total = self.semiring.add(*sums.unbind(2))
        return self.semiring.where(self._within[cells.rows].flatten(1), total)

    def close_outside(self, outside: Tensor, cells: Cells) -> Tensor:
        outside = self.semiring.where(self._within[cells.rows].flatten(1), outside)
        return torch.stack([outside, outside], 2)

    def _binary_outside(self) -> Tensor:
        return self._outside.unflatten(3, (2, 2, self._size)).permute(0, 1, 5, 3, 4, 2).flip(4)

    def rules_outside(self) -> Rules:
        binary = self._binary_outside()
        binary[:, :, -1, :, 1] = binary[:, :, -1, :, 0]
        return Rules(binary)

    def _group(self, head: Tensor) -> Tensor:
        """Return the groups of (paths, batch) heads."""
        return head if self._heads.group is None else self._heads.group.T.gather(0, head)

    def choices(self, label: Tensor, orientation: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Score each edge by which child is the head, and by the modifier's head."""
        pair = self._count(label.shape[1])
        rules = self.semiring.log(self._binary[:, pair, label])
        if self._heads.group is not None:
            rules = rules.take_along_dim(self._heads.group[None, :, None, None], 4)
        rules = torch.where(orientation[..., None, None] > 0, rules[:, :, 1:], rules[:, :, :1])
        head = label[..., None, None].expand(*orientation.shape, 1)
        heads = torch.stack([first.gather(3, head), second.gather(3, head)], 3)
        return rules.add_(heads).add_(torch.stack([second, first], 3))

    def chosen(self, label: Tensor, choice: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        side, modifier = choice // self._size, choice % self._size
        first = torch.where(side == 0, label, modifier)
        second = torch.where(side == 0, modifier, label)
        choice = side * self._binary.shape[-1] + self._group(modifier)
        return first, second, self._heads.label.T.gather(0, label), choice


class TargetHeads(Heads):
    """Each head has a copy for each target word, which is then the cell's head in the target.

    That is the head child's. If the head child has no target word, it is the modifier's. So a cell
    with no target word has all copies alike, and a modifier passes on its own copy for a word
    within it. For a word outside it, it sums its copies with the arcs to that word.
    """

    def __init__(self, semiring: Real, rules: Rules, heads: HeadList, forest: Forest) -> None:
        assert rules.arcs is not None
        self._arcs = rules.arcs
        self._copies = rules.arcs.shape[-1]
        self._arcs_outside = semiring.zeros(rules.arcs, *rules.arcs.shape[1:])
        _, _, u, v = forest.cell[..., None].unbind(1)
        word = torch.arange(self._copies, device=u.device)
        self._in_target = (((u <= word) & (word < v)) | (u == v))[..., None]
        self._of_leaf = self._in_target[: forest.leaf_rows] & heads.of_leaf[:, None]
        super().__init__(semiring, rules, heads, forest)

    def _for_hooks(self, binary: Tensor) -> Tensor:
        return binary

    def _masks(self, forest: Forest) -> tuple[Tensor, Tensor]:
        """Among two children with the head ε, take the one that has the target word as the head."""
        in_source = super()._masks(forest)[0]
        within = in_source & self._in_target
        heading = torch.where(self._count(self._size) == self._size - 1, within, in_source)
        return within, heading[:, None, None].expand(-1, -1, 2, -1, -1)

    def _as_modifier(self, inside: Tensor, cells: Cells) -> Tensor:
        grouped = super()._as_modifier(inside, cells)
        attached = cells.product(grouped.mT, self._arcs).mT
        return torch.where(self._in_target[cells.rows], grouped, attached)

    def _as_modifier_outside(self, outside: Tensor, inside: Tensor, cells: Cells) -> Tensor:
        semiring = self.semiring
        passed = self._in_target[cells.rows]
        attached = semiring.where(~passed, outside).mT
        cells.add_outer(self._arcs_outside, super()._as_modifier(inside, cells).mT, attached)
        attached = cells.product(attached, self._arcs.mT).mT
        outside = semiring.add(semiring.where(passed, outside), attached)
        return super()._as_modifier_outside(outside, inside, cells)

    def leaves(self, leaf: Tensor) -> Tensor:
        return self.semiring.where(self._of_leaf.flatten(1), leaf)

    def rules_outside(self) -> Rules:
        return Rules(self._binary_outside(), self._arcs_outside)
