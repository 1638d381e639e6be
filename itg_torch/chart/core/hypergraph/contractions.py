"""What a grammar does at a cell and along an edge, as contractions under a semiring.

`as_child` turns a finished cell into a vector for each role that it can have in an edge. `join`
multiplies the vectors of an edge's two children, and `close` applies the parent's rules to the
sums. Each of the three has an adjoint, for the outside pass. A level's numbers are (components,
cells, ...).
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.core.semirings import Real, rows_of


class Rules(NamedTuple):
    """The weights of a grammar's rules in a semiring, or their outside weights."""

    binary: Tensor
    arcs: Tensor | None = None  # (components, batch, m, m) by modifier and head


class Cells(NamedTuple):
    """The cells of one level, and products that apply to each cell its own pair's matrix."""

    semiring: Real
    rows: slice
    pair: Tensor
    slot: Tensor  # as in `forest.Rows`
    width: int

    def _padded(self, a: Tensor, batch: int) -> Tensor:
        table = self.semiring.zeros(a, batch * self.width, *a.shape[2:])
        return table.index_copy_(1, self.slot, a).view(len(a), batch, -1, a.shape[3])

    def product(self, a: Tensor, matrix: Tensor) -> Tensor:
        """Multiply (components, cells, i, k) by (components, batch, k, j)."""
        semiring = self.semiring
        if matrix.shape[2] == 1:
            return semiring.mul(a, rows_of(matrix, self.pair))
        if matrix.shape[3] == 1:
            return semiring.sum(semiring.mul(a, rows_of(matrix.mT, self.pair)), -1)[..., None]
        padded = semiring.product(self._padded(a, matrix.shape[1]), matrix)
        return rows_of(padded.view(len(a), -1, a.shape[2], matrix.shape[3]), self.slot)

    def add_outer(self, out: Tensor, a: Tensor, b: Tensor) -> None:
        """Add the products of (components, cells, i, k) and (..., i, j), over i, to (..., batch, k,
        j).
        """
        if a.shape[2:] == (1, 1):
            self.semiring.add_rows(out[:, :, 0], self.pair, self.semiring.mul(b, a)[:, :, 0])
        else:
            batch = out.shape[1]
            self.semiring.add_product(out, self._padded(a, batch).mT, self._padded(b, batch))


class Grammar(ABC):
    labels: int  # the length of a cell's vector
    joined: int  # the length of an edge's
    roles: int

    def __init__(self, semiring: Real) -> None:
        self.semiring = semiring

    def role(self, children: Tensor, parent: Tensor) -> Tensor:
        """Return the rows of the children's vectors, given `Edges.children` and `Edges.parent`."""
        return children

    def leaves(self, leaf: Tensor) -> Tensor:
        """Spread the rows' leaves over the labels, which gives (components, rows, labels)."""
        return leaf

    def leaves_outside(self, outside: Tensor) -> Tensor:
        return outside

    def as_child(self, inside: Tensor, cells: Cells) -> Tensor:
        """Return (components, cells, roles, labels) the vectors that the cells bring to their
        parents.
        """
        return inside[:, :, None]

    def as_child_outside(self, outside: Tensor, inside: Tensor, cells: Cells) -> Tensor:
        return outside[:, :, 0]

    @abstractmethod
    def join(self, first: Tensor, second: Tensor) -> Tensor:
        """Combine two (components, blocks, BLOCK, labels) children into (components, blocks,
        joined).
        """

    @abstractmethod
    def join_outside(self, outside: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """Return the outside weights of both children."""

    @abstractmethod
    def close(self, sums: Tensor, cells: Cells) -> Tensor:
        """Apply the rules to (components, cells, orientation, joined), which gives (...,
        labels).
        """

    @abstractmethod
    def close_outside(self, outside: Tensor, cells: Cells) -> Tensor:
        """Return the outside of the sums.

        Levels must come in the reverse of their order in `close`.
        """

    @abstractmethod
    def rules_outside(self) -> Rules:
        """Return the outside weights of the rules, once every level's adjoints have run."""

    @abstractmethod
    def choices(self, label: Tensor, orientation: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Score (paths, batch, edges, ., .) the ways to derive a label.

        Args:
            label: (paths, batch).
            orientation: (paths, batch, edges).
            first: (paths, batch, edges, labels) the children's inside log-scores.
            second: likewise.
        """

    @abstractmethod
    def chosen(self, label: Tensor, choice: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Decode a choice into the children's labels, and the rule's label and index in the
        scores.
        """


class Nonterminals(Grammar):
    """The grammar of Sánchez and Benedí (2006, section 3).

    Rules apply to sums of pairs of children.
    """

    roles = 1

    def __init__(self, semiring: Real, rules: Rules) -> None:
        super().__init__(semiring)
        self.labels = rules.binary.shape[2]
        self.joined = self.labels**2
        self._binary = rules.binary
        self._outside = semiring.zeros(rules.binary, *rules.binary.flatten(3).shape[1:])
        self._sums: list[Tensor] = []

    def join(self, first: Tensor, second: Tensor) -> Tensor:
        return self.semiring.product(first.mT, second).flatten(2)

    def join_outside(self, outside: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        outside = outside.unflatten(2, (self.labels, self.labels))
        return self.semiring.product(second, outside.mT), self.semiring.product(first, outside)

    def close(self, sums: Tensor, cells: Cells) -> Tensor:
        self._sums.append(sums.flatten(2)[:, :, None])
        return cells.product(self._sums[-1], self._binary.flatten(3).mT)[:, :, 0]

    def close_outside(self, outside: Tensor, cells: Cells) -> Tensor:
        outside = outside[:, :, None]
        cells.add_outer(self._outside, outside, self._sums.pop())
        return cells.product(outside, self._binary.flatten(3)).view(*outside.shape[:2], 2, -1)

    def rules_outside(self) -> Rules:
        return Rules(self._outside.view_as(self._binary))

    def choices(self, label: Tensor, orientation: Tensor, first: Tensor, second: Tensor) -> Tensor:
        pair = torch.arange(label.shape[1], device=label.device)[:, None]
        rule = self.semiring.log(self._binary)[pair, label[..., None], orientation]
        return rule.add_(first[..., :, None]).add_(second[..., None, :])

    def chosen(self, label: Tensor, choice: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return choice // self.labels, choice % self.labels, label, choice
