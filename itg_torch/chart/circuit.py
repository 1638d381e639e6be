"""Inside and outside for any chart whose recursion is given as layers of gathered terms.

This is the tensor back end of the charts that are no matrix products. A chart is an arithmetic
circuit (Darwiche 2003): each node of a layer sums its options, and an option multiplies a few
earlier nodes. The outside pass hands each node's marginal down to its options, by their share.

Scores stay logarithms, in two planes: a whole number, which adds exactly, and a small rest. So no
range is lost even in float32, and the host never waits.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart import traceback
from itg_torch.chart.dense.reference import Log
from itg_torch.chart.method import Footprint, Job, Method, Moments, Task
from itg_torch.chart.scores import NEVER, Problem, Scores, runs

ZERO, ONE = 0, 1  # the first nodes
_FAR_OUTSIDE = -(1 << 56)


class Table(NamedTuple):
    """Nodes with several indices."""

    first: int
    shape: tuple[int, ...]

    def __call__(self, *indices: Tensor | int) -> Tensor:
        """The nodes at indices that broadcast; ZERO where one is out of range."""
        node: Tensor | int = self.first
        for axis, index in enumerate(indices):
            step = index * math.prod(self.shape[axis + 1 :])
            if isinstance(index, Tensor):
                step = torch.where((index >= 0) & (index < self.shape[axis]), step, _FAR_OUTSIDE)
            node = node + step
        assert isinstance(node, Tensor)
        return node.clamp(min=ZERO)

    def of(self, values: Tensor) -> Tensor:
        """Its part of (batch, nodes)."""
        return values[:, self.first : self.first + math.prod(self.shape)].unflatten(1, self.shape)


class Layer(NamedTuple):
    """Indices of nodes. Each has the same number of axes, of which the first is for the batch."""

    nodes: Tensor  # (1, ..., 1) the same for all pairs
    factors: Sequence[Tensor]  # they broadcast to (batch, ..., options)


class Circuit(ABC):
    """The tables of a chart, of which the first hold its scores, and its layers."""

    def __init__(self, problem: Problem, cells_shape: tuple[int, ...]) -> None:
        self.problem = problem
        self.size = 2
        n, m = problem.n, problem.m
        self.leaf = self.table(n, m, problem.p, problem.q)
        self.source_runs = self.table(n + 1, n + 1)
        self.target_runs = self.table(m + 1, m + 1)
        self.rules = self.table(3)  # by the rule's number; a leaf's is 1
        self.cells = self.table(*cells_shape)
        self.total = self.table(1)

    def table(self, *shape: int) -> Table:
        self.size += math.prod(shape)
        return Table(self.size - math.prod(shape), shape)

    def axes(self, *ranges: int | range) -> list[Tensor]:
        """A grid, after an axis for the batch."""
        device = self.problem.lengths.device
        spans = [(x.start, x.stop) if isinstance(x, range) else (0, x) for x in ranges]
        return [
            torch.arange(*span, device=device).view(1, *[1] * at, -1, *[1] * (len(spans) - at - 1))
            for at, span in enumerate(spans)
        ]

    @abstractmethod
    def layers(self) -> list[Callable[[], Layer]]:
        """Children first. Their indices are large, and so made anew in each pass."""

    @abstractmethod
    def largest_layer(self) -> int:
        """Its terms, for one pair."""

    @abstractmethod
    def cell_inputs(self, cells: Tensor | None, like: Tensor, absent: float) -> Tensor:
        """(batch, *cells_shape) from the caller's cells, or their tangents."""

    def cell_outputs(self, marginals: Tensor) -> Tensor:
        """The adjoint of `cell_inputs`."""
        return marginals

    @abstractmethod
    def chart(self, values: Tensor, scores: Scores) -> traceback.Chart:
        """From (batch, nodes) log-scores."""

    def inputs(
        self, scores: Scores, part: Callable[[Tensor], Tensor], absent: float = NEVER
    ) -> Tensor:
        """(batch, nodes) with a `part` of each score, and `absent` for what has no weight yet."""
        leaf = part(scores.leaf)
        batch = len(leaf)
        tables = [
            leaf.new_full((batch, 1), absent),
            leaf.new_zeros(batch, 1),
            leaf,
            runs(part(scores.source_null), absent),
            runs(part(scores.target_null), absent),
            torch.nn.functional.pad(part(scores.rules), (1, 0)),
            part(self.cell_inputs(scores.cells, leaf, absent)),
            leaf.new_full((batch, self.size - self.total.first), absent),
        ]
        return torch.cat([table.flatten(1) for table in tables], 1)


def _flat_index(index: Tensor, values: Tensor) -> Tensor:
    return index.flatten(1).expand(*values.shape[:-1], -1)


def _terms(values: Tensor, layer: Layer) -> Tensor:
    """(planes, batch, ..., options) from (planes, batch, nodes)."""
    first, *rest = (
        values.gather(2, _flat_index(index, values)).unflatten(2, index.shape[1:])
        for index in layer.factors
    )
    return sum(rest, first)


def _shares(terms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each option's share of its node, and the node's whole part and rest."""
    whole = terms[0].amax(-1, keepdim=True)
    rest = terms[0] - whole.nan_to_num(neginf=0.0) + terms[1]
    top = rest.amax(-1, keepdim=True).nan_to_num(neginf=0.0)
    weights = ((rest - top) / math.log(2)).exp2()  # `exp` takes a slow path for -inf
    total = weights.sum(-1, keepdim=True).clamp(min=1)
    rest = top + total.log()
    return weights / total, whole + rest.round(), rest - rest.round()


def _inside(circuit: Circuit, scores: Scores, tangents: Scores | None) -> Tensor:
    """(planes, batch, nodes): whole parts, rests, and tangents if there are any."""
    planes = [
        circuit.inputs(scores, torch.round),
        circuit.inputs(scores, lambda x: (x - x.round()).nan_to_num(0.0), 0.0),
    ]
    if tangents is not None:
        planes.append(circuit.inputs(tangents, lambda x: x, 0.0))
    values = torch.stack(planes)
    del planes
    for make in circuit.layers():
        layer = make()
        terms = _terms(values, layer)
        shares, *sums = _shares(terms)
        if tangents is not None:
            sums.append((shares * terms[2]).sum(-1, keepdim=True))
        values.index_copy_(2, layer.nodes.flatten(), torch.stack(sums).flatten(2))
    return values


def _outside(circuit: Circuit, values: Tensor) -> Tensor:
    """(batch, nodes) marginals, or their tangents."""
    marginals = torch.zeros_like(values[1:])
    marginals[0, :, circuit.total.first] = 1.0
    for make in reversed(circuit.layers()):
        layer = make()
        terms = _terms(values, layer)
        shares = _shares(terms)[0]
        above = marginals.index_select(2, layer.nodes.flatten()).view(
            len(marginals), *shares.shape[:-1], 1
        )
        handed = above * shares
        if len(handed) == 2:
            handed[1] += handed[0] * (terms[2] - (shares * terms[2]).sum(-1, keepdim=True))
        for index in layer.factors:
            part = handed.sum_to_size(*handed.shape[:2], *index.shape[1:])
            marginals.scatter_add_(2, _flat_index(index, marginals), part.flatten(2))
    return marginals[-1]


def _viterbi(circuit: Circuit, scores: Scores) -> Tensor:
    values = circuit.inputs(scores, lambda x: x)[None]
    for make in circuit.layers():
        layer = make()
        values.index_copy_(2, layer.nodes.flatten(), _terms(values, layer).amax(-1).flatten(2))
    return values[0]


def log_partition(circuit: Circuit, scores: Scores) -> Tensor:
    """The reference implementation: plain logarithms, and differentiable to any order."""
    values = circuit.inputs(scores, lambda x: x)[None]
    for make in circuit.layers():
        layer = make()
        sums = Log().sum(_terms(values, layer)).flatten(2)
        values = values.scatter(2, _flat_index(layer.nodes, values), sums)
    return values[0, :, circuit.total.first]


def reference_bytes(circuit: Circuit, outside: bool) -> int:
    """What `log_partition` takes for one pair, about."""
    return (
        8
        * (3 * circuit.size + 12 * circuit.largest_layer())
        * (len(circuit.layers()) if outside else 1)
    )


class CircuitMethod(Method):
    def __init__(self, build: Callable[[Problem], Circuit]) -> None:
        self._build = build

    def footprint(self, job: Job) -> Footprint:
        circuit = self._build(job.problem)
        planes = 3 if job.task == Task.TANGENTS else 2
        numbers = 2 * planes * circuit.size + (4 * planes + 2) * circuit.largest_layer()
        indices = 8 * 6 * circuit.largest_layer()
        cells = 4 * job.problem.cell_count if job.wants_cells else 0
        return Footprint(0, job.scores.leaf.element_size() * (numbers + cells) + indices)

    def moments(self, job: Job) -> Moments:
        circuit = self._build(job.problem)
        values = _inside(circuit, job.scores, job.tangents)
        log_total = values[:2, :, circuit.total.first].sum(0)
        if not job.outside:
            return Moments(log_total)
        marginals = _outside(circuit, values)
        cells = circuit.cell_outputs(circuit.cells.of(marginals)) if job.wants_cells else None
        return Moments(
            log_total, circuit.leaf.of(marginals), circuit.rules.of(marginals)[:, 1:], cells
        )

    def chart(self, job: Job, best: bool) -> tuple[traceback.Chart, None]:
        circuit = self._build(job.problem)
        values = (
            _viterbi(circuit, job.scores) if best else _inside(circuit, job.scores, None).sum(0)
        )
        return circuit.chart(values, job.scores), None


def kinds_layer(
    circuit: Circuit,
    by_kind: Table,
    by_rule: Table,
    place: Sequence[Tensor | int],
    cell: Tensor | None,
) -> Layer:
    """X, B + C and A + C from C, A and B, with their rules and the score of their `cell`.

    `place` is a grid of indices, with two more axes of size 1.
    """
    kind, rule = circuit.axes(3, 3)
    lead = (None,) * (max(x.dim() for x in place if isinstance(x, Tensor)) - 3)
    kind, rule = kind[lead], rule[lead]
    allowed = (kind == 0) | (kind != rule)
    factors = [by_rule(*place, rule), torch.where(allowed, circuit.rules(rule), ZERO)]
    return Layer(by_kind(*place, kind), factors if cell is None else [*factors, cell])
