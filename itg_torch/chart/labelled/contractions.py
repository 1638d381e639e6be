"""What a grammar does at a cell and along an edge, as contractions under a semiring.

A finished cell `offer`s a vector for each role that it can play in an edge. An edge `join`s its
children's, and the parent `close`s the sums. Each of the three has an adjoint, for the outside.
A level's numbers are (planes, cells, ...).
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.semirings import Real, rows_of


class Rules(NamedTuple):
    """Weights as in `chart.labelled.scores`, or their outside weights."""

    binary: Tensor
    arcs: Tensor | None = None  # (planes, batch, m, m) by modifier and head


class Cells(NamedTuple):
    """Those of a level, and their products with each pair's own matrix."""

    semiring: Real
    rows: slice
    pair: Tensor
    slot: Tensor  # as in `forest.Rows`
    width: int

    def _padded(self, a: Tensor, batch: int) -> Tensor:
        table = self.semiring.zeros(a, batch * self.width, *a.shape[2:])
        return table.index_copy_(1, self.slot, a).view(len(a), batch, -1, a.shape[3])

    def product(self, a: Tensor, matrix: Tensor) -> Tensor:
        """(planes, cells, i, k) times (planes, batch, k, j)."""
        semiring = self.semiring
        if matrix.shape[2] == 1:
            return semiring.mul(a, rows_of(matrix, self.pair))
        if matrix.shape[3] == 1:
            return semiring.sum(semiring.mul(a, rows_of(matrix.mT, self.pair)), -1)[..., None]
        padded = semiring.product(self._padded(a, matrix.shape[1]), matrix)
        return rows_of(padded.view(len(a), -1, a.shape[2], matrix.shape[3]), self.slot)

    def add_outer(self, out: Tensor, a: Tensor, b: Tensor) -> None:
        """Add (planes, cells, i, k) by (planes, cells, i, j) to (planes, batch, k, j)."""
        if a.shape[2:] == (1, 1):
            self.semiring.add_rows(out[:, :, 0], self.pair, self.semiring.mul(b, a)[:, :, 0])
        else:
            batch = out.shape[1]
            self.semiring.add_product(out, self._padded(a, batch).mT, self._padded(b, batch))


class Grammar(ABC):
    labels: int  # the length of a cell's vector, and of each that it offers
    joined: int  # the length of an edge's
    roles: int

    def __init__(self, semiring: Real) -> None:
        self.semiring = semiring

    def role(self, children: Tensor, parent: Tensor) -> Tensor:
        """The rows of the offers, for `Edges.children` and `Edges.parent`."""
        return children

    def leaves(self, leaf: Tensor) -> Tensor:
        """(planes, rows, labels) from the rows' leaves."""
        return leaf

    def leaves_outside(self, outside: Tensor) -> Tensor:
        return outside

    def offer(self, inside: Tensor, cells: Cells) -> Tensor:
        """(planes, cells, roles, labels)."""
        return inside[:, :, None]

    def offer_outside(self, outside: Tensor, inside: Tensor, cells: Cells) -> Tensor:
        return outside[:, :, 0]

    @abstractmethod
    def join(self, first: Tensor, second: Tensor) -> Tensor:
        """(planes, blocks, joined) from each child's (planes, blocks, BLOCK, labels)."""

    @abstractmethod
    def join_outside(self, outside: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """Of both children."""

    @abstractmethod
    def close(self, sums: Tensor, cells: Cells) -> Tensor:
        """(planes, cells, labels) from (planes, cells, orientation, joined)."""

    @abstractmethod
    def close_outside(self, outside: Tensor, cells: Cells) -> Tensor:
        """Levels come in the reverse of their order in `close`."""

    @abstractmethod
    def rules_outside(self) -> Rules:
        """Once every level's adjoints have run."""

    @abstractmethod
    def choices(self, label: Tensor, orientation: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """(paths, batch, edges, ., .) the log-scores of the ways to derive a label.

        Args:
            label: (paths, batch).
            orientation: (paths, batch, edges).
            first: (paths, batch, edges, labels) the children's inside log-scores.
            second: likewise.
        """

    @abstractmethod
    def chosen(self, label: Tensor, choice: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The children's labels; and the label and the choice as `Scores.binary` numbers them."""


class Nonterminals(Grammar):
    """Sánchez and Benedí (2006, section 3). Rules apply to the sums of pairs of children."""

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
