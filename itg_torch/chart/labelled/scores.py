"""The scores of a grammar with labels, as one flat vector a pair.

A table of leaves has a last row for no source word, and a last column for no target word. A label
is a nonterminal or a head. Heads are numbered in source order, and the last is ε.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.core.canonical.balance import less_levels, total_level, word_levels
from itg_torch.chart.core.scores import NEVER

# The logarithm of the factor by which one more word can multiply the number of derivations.
_GROWTH = 3.2
_GROWTH_WITH_HEADS = _GROWTH + math.log(2)


class Scores(NamedTuple):
    """Log-potentials, or anything else that has a value for each. Padding is -inf."""

    leaf: Tensor  # (batch, n + 1, m + 1, K), or with heads (batch, n + 1, m + 1, 1)
    # (batch, labels, 2, ...) by parent and orientation. Then by the two children's nonterminals,
    # or by which child is the head and by the modifier's group. Children are in source order.
    binary: Tensor
    root: Tensor  # (batch, labels)
    source_spans: Tensor  # (batch, n + 1, n + 1)
    target_spans: Tensor  # (batch, m + 1, m + 1)
    # These two are there only for their marginals, and are 0.
    cells: Tensor | None = None  # (batch, n + 1, n + 1, m + 1, m + 1)
    arcs: Tensor | None = None  # (batch, m, m + 1) a target word's head; column 0 is the root


class Problem(NamedTuple):
    """What a back end needs besides the flat scores, as `chart.core.problem` describes."""

    lengths: Tensor  # (batch, 2) source, target
    kept: Tensor | None  # (batch, source spans, target spans) the beam, by `span_number`
    odds: Tensor | None  # (batch, n, m) for tic-tac-toe pruning
    n: int
    m: int
    grammar: str  # sitg, litg or blitg
    labels: int
    by_modifier: bool  # a modifier's group is its source word; else there is one group
    source_positions: bool  # an empty span has a position; else [0, 0) stands for them all
    target_positions: bool
    has_cells: bool
    has_arcs: bool
    threshold: float  # the beam of tic-tac-toe pruning
    backend: str
    max_memory: int  # 0 for the default

    @property
    def has_heads(self) -> bool:
        return self.grammar != "sitg"

    @property
    def choices(self) -> tuple[int, int]:
        """The sizes of the last two axes of `Scores.binary`."""
        if not self.has_heads:
            return self.labels, self.labels
        return 2, self.n + 1 if self.by_modifier else 1

    @property
    def leaf_labels(self) -> int:
        return 1 if self.has_heads else self.labels

    @property
    def word_features(self) -> int:
        """How many scores of leaves lead the flat scores."""
        return (self.n + 1) * (self.m + 1) * self.leaf_labels

    @property
    def cell_count(self) -> int:
        return ((self.n + 1) * (self.m + 1)) ** 2

    @property
    def decisions(self) -> int:
        """The most choices of a traceback: the root's label, and then one for each node."""
        return 2 * (self.n + self.m) + 1

    @property
    def remedy(self) -> str:
        return (
            "Split the pair into shorter ones, raise max_memory, or give a small beam or masks of"
            " spans."
        )

    def split(self, flat: Tensor) -> Scores:
        """View (batch, features) as tables."""
        rows, columns = self.n + 1, self.m + 1
        shapes = {
            "leaf": (rows, columns, self.leaf_labels),
            "binary": (self.labels, 2, *self.choices),
            "root": (self.labels,),
            "source_spans": (rows, rows),
            "target_spans": (columns, columns),
        }
        if self.has_cells:
            shapes["cells"] = rows, rows, columns, columns
        if self.has_arcs:
            shapes["arcs"] = self.m, columns
        parts = flat.split_with_sizes([math.prod(shape) for shape in shapes.values()], 1)
        named = zip(shapes.items(), parts, strict=True)
        return Scores(**{name: part.unflatten(1, shape) for (name, shape), part in named})

    def arange(self, size: int) -> Tensor:
        return torch.arange(size, device=self.lengths.device)

    def words(self) -> tuple[Tensor, Tensor]:
        """Return (batch, n + 1) and (batch, m + 1) masks of the rows and columns that are not
        padding.
        """
        rows, columns = self.arange(self.n + 1), self.arange(self.m + 1)
        return (
            (rows < self.lengths[:, :1]) | (rows == self.n),
            (columns < self.lengths[:, 1:]) | (columns == self.m),
        )

    def unpadded(self, flat: Tensor) -> Tensor:
        return flat > NEVER

    def head_of_leaf(self) -> Tensor:
        """Return (n + 1, m + 1) the number of each leaf's head."""
        i, j = self.arange(self.n + 1)[:, None], self.arange(self.m + 1)
        if self.grammar == "blitg":
            return i.expand(-1, self.m + 1)
        return torch.where(i < self.n, i * (self.m + 1) + j, self.labels - 1)

    def word_of_head(self) -> Tensor:
        """Return (labels,) the source word of each head, which is n for ε."""
        return self.arange(self.labels) // (1 if self.grammar == "blitg" else self.m + 1)

    def group_of_head(self) -> Tensor:
        """Return (labels,) each head's *group*: all that a rule can see of it as a modifier."""
        return self.word_of_head() * int(self.by_modifier)


def _finite(level: Tensor) -> Tensor:
    return level.nan_to_num(neginf=0.0)


def balance(scores: Scores, problem: Problem) -> tuple[Scores, Tensor]:
    """Rescale so that no weight is above 1.

    Also returns (batch,) the fall in every derivation's score.

    A derivation has one leaf more than it has binary nodes, and each leaf's head is either the
    root's or once a modifier. So the leaves can carry the rules' and the spans' highest scores.
    Then each word gives up a constant, as in `chart.core.canonical.balance`.
    """
    leaf, binary, root, source_spans, target_spans, *rest = scores
    if problem.has_heads:
        by_group = _finite(binary.amax((1, 2, 3)))
        binary = binary - by_group[:, None, None, None]
        by_label = by_group[:, problem.group_of_head()]
        leaf = leaf + by_label[:, problem.head_of_leaf(), None]
    else:
        by_label = _finite(binary.flatten(3).logsumexp(3).amax((1, 2)))[:, None]
        binary = binary - by_label[..., None, None, None]
        leaf = leaf + by_label[..., None, None]
    root = root - by_label
    of_root = _finite(root.amax(1) if problem.has_heads else root.logsumexp(1))
    of_source, of_target = (_finite(x.amax((1, 2), True)) for x in (source_spans, target_spans))
    of_node = of_source + of_target
    leaf = leaf + 2 * of_node[..., None]
    best = leaf.amax(3)
    is_link = (problem.arange(problem.n + 1) < problem.n)[:, None]
    is_link = is_link & (problem.arange(problem.m + 1) < problem.m)
    source, target = word_levels(torch.where(is_link, best, NEVER), best[:, :, -1], best[:, -1])
    leaf = less_levels(leaf, source[:, :, None, None], target[:, None, :, None])
    shift = total_level(source, target) + of_root - of_node[:, 0, 0]
    spans = source_spans - of_source, target_spans - of_target
    balanced = Scores(leaf, binary, root - of_root[:, None], *spans, *rest)
    return balanced, torch.where(problem.lengths.sum(1) > 0, shift, 0.0)


def ceiling(problem: Problem, dtype: torch.dtype) -> Tensor:
    """Bound (batch,) the log of any inside or outside weight, under balanced scores."""
    growth = _GROWTH_WITH_HEADS if problem.has_heads else _GROWTH
    return growth * problem.lengths.sum(1).to(dtype)
