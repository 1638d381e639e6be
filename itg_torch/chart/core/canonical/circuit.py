"""Inside and outside for any chart whose recursion is given as layers of gathered terms.

This is the tensor back end of the charts that are not matrix products. A chart is an arithmetic
circuit (Darwiche 2003): each node of a layer sums its options, and an option multiplies a few
earlier nodes. The outside pass divides each node's marginal among its options, by their posteriors.

Scores stay logarithms, in two components: a whole number, which adds exactly, and a small rest. So
no range is lost even in float32, and the host never waits.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.core.canonical import traceback
from itg_torch.chart.core.canonical.marginals import flat_marginals, wants_cells
from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.memory import Footprint
from itg_torch.chart.core.method import ChartMethod, Job, Result, Task
from itg_torch.chart.core.scores import NEVER, runs
from itg_torch.chart.core.semirings import Log

ZERO, ONE = 0, 1  # the first nodes
_FAR_OUTSIDE = -(1 << 56)


class Table(NamedTuple):
    """A range of a circuit's nodes, addressed by several indices."""

    first: int
    shape: tuple[int, ...]

    def __call__(self, *indices: Tensor | int) -> Tensor:
        """Return the nodes at indices that broadcast, or ZERO where an index is out of range."""
        node: Tensor | int = self.first
        for axis, index in enumerate(indices):
            step = index * math.prod(self.shape[axis + 1 :])
            if isinstance(index, Tensor):
                step = torch.where((index >= 0) & (index < self.shape[axis]), step, _FAR_OUTSIDE)
            node = node + step
        assert isinstance(node, Tensor)
        return node.clamp(min=ZERO)

    def of(self, values: Tensor) -> Tensor:
        """View this table's part of (batch, nodes) values."""
        return values[:, self.first : self.first + math.prod(self.shape)].unflatten(1, self.shape)


class Layer(NamedTuple):
    """Nodes and the factors of their options, as indices with a leading axis for the batch."""

    nodes: Tensor  # (1, ..., 1) the same for all pairs
    factors: Sequence[Tensor]  # they broadcast to (batch, ..., options)


class Circuit(ABC):
    """A chart's recursion. Its first tables hold the scores, and its layers fill the others."""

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
        """Return one index tensor for each range, shaped to broadcast to a grid behind a batch
        axis.
        """
        device = self.problem.lengths.device
        spans = [(x.start, x.stop) if isinstance(x, range) else (0, x) for x in ranges]
        return [
            torch.arange(*span, device=device).view(1, *[1] * at, -1, *[1] * (len(spans) - at - 1))
            for at, span in enumerate(spans)
        ]

    @abstractmethod
    def layers(self) -> list[Callable[[], Layer]]:
        """List the layers, children first.

        Their indices are large, so each pass builds them anew.
        """

    @abstractmethod
    def largest_layer(self) -> int:
        """Return the number of terms in the largest layer, for one pair."""

    @abstractmethod
    def cell_inputs(self, cells: Tensor | None, like: Tensor, absent: float) -> Tensor:
        """Lay out the caller's cells, or their tangents, as this circuit's table of cells."""

    def cell_outputs(self, marginals: Tensor) -> Tensor:
        """Lay out the marginals of that table like the caller's cells."""
        return marginals

    @abstractmethod
    def chart(self, values: Tensor, scores: Scores) -> traceback.Chart:
        """Wrap (batch, nodes) log-scores for a traceback."""

    def inputs(
        self, scores: Scores, part: Callable[[Tensor], Tensor], absent: float = NEVER
    ) -> Tensor:
        """Build (batch, nodes) values from a `part` of each score. The other nodes get `absent`."""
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
    """Gather (components, batch, ..., options) log-scores from (components, batch, nodes)."""
    first, *rest = (
        values.gather(2, _flat_index(index, values)).unflatten(2, index.shape[1:])
        for index in layer.factors
    )
    return sum(rest, first)


def _posteriors(terms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each option's probability given its node, and the node's whole part and rest."""
    whole = terms[0].amax(-1, keepdim=True)
    rest = terms[0] - whole.nan_to_num(neginf=0.0) + terms[1]
    top = rest.amax(-1, keepdim=True).nan_to_num(neginf=0.0)
    weights = ((rest - top) / math.log(2)).exp2()  # `exp` takes a slow path for -inf
    total = weights.sum(-1, keepdim=True).clamp(min=1)
    rest = top + total.log()
    return weights / total, whole + rest.round(), rest - rest.round()


def _inside(circuit: Circuit, scores: Scores, tangents: Scores | None) -> Tensor:
    """Compute (components, batch, nodes): whole parts, rests, and tangents if there are any."""
    components = [
        circuit.inputs(scores, torch.round),
        circuit.inputs(scores, lambda x: (x - x.round()).nan_to_num(0.0), 0.0),
    ]
    if tangents is not None:
        components.append(circuit.inputs(tangents, lambda x: x, 0.0))
    values = torch.stack(components)
    del components
    for make in circuit.layers():
        layer = make()
        terms = _terms(values, layer)
        posteriors, *sums = _posteriors(terms)
        if tangents is not None:
            sums.append((posteriors * terms[2]).sum(-1, keepdim=True))
        values.index_copy_(2, layer.nodes.flatten(), torch.stack(sums).flatten(2))
    return values


def _outside(circuit: Circuit, values: Tensor) -> Tensor:
    """Compute (batch, nodes) the marginals, or their tangents."""
    marginals = torch.zeros_like(values[1:])
    marginals[0, :, circuit.total.first] = 1.0
    for make in reversed(circuit.layers()):
        layer = make()
        terms = _terms(values, layer)
        posteriors = _posteriors(terms)[0]
        above = marginals.index_select(2, layer.nodes.flatten()).view(
            len(marginals), *posteriors.shape[:-1], 1
        )
        handed = above * posteriors
        if len(handed) == 2:
            handed[1] += handed[0] * (terms[2] - (posteriors * terms[2]).sum(-1, keepdim=True))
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
    """Compute log Z in plain logarithms. This is the reference, differentiable to any order."""
    values = circuit.inputs(scores, lambda x: x)[None]
    for make in circuit.layers():
        layer = make()
        sums = Log().sum(_terms(values, layer)).flatten(2)
        values = values.scatter(2, _flat_index(layer.nodes, values), sums)
    return values[0, :, circuit.total.first]


def reference_bytes(circuit: Circuit, outside: bool) -> int:
    """Estimate the memory that `log_partition` takes for one pair."""
    return (
        8
        * (3 * circuit.size + 12 * circuit.largest_layer())
        * (len(circuit.layers()) if outside else 1)
    )


class CircuitMethod(ChartMethod):
    """Runs a circuit on any device."""

    def __init__(self, build: Callable[[Problem], Circuit]) -> None:
        self._build = build

    def footprint(self, job: Job) -> Footprint:
        circuit = self._build(job.problem)
        components = 3 if job.task == Task.TANGENTS else 2
        numbers = 2 * components * circuit.size + (4 * components + 2) * circuit.largest_layer()
        indices = 8 * 6 * circuit.largest_layer()
        cells = 4 * job.problem.cell_count if wants_cells(job) else 0
        return Footprint(0, job.scores.leaf.element_size() * (numbers + cells) + indices)

    def sums(self, job: Job) -> Result:
        circuit = self._build(job.problem)
        values = _inside(circuit, job.scores, job.tangents)
        log_z = values[:2, :, circuit.total.first].sum(0)
        if not job.outside:
            return Result([log_z])
        marginals = _outside(circuit, values)
        tables = circuit.leaf, circuit.source_runs, circuit.target_runs, circuit.rules
        leaf, source, target, rules = (table.of(marginals) for table in tables)
        cells = circuit.cell_outputs(circuit.cells.of(marginals)) if wants_cells(job) else None
        return Result([log_z, flat_marginals(job, leaf, source, target, rules[:, 1:], cells)])

    def chart(self, job: Job) -> tuple[traceback.Chart, None]:
        circuit = self._build(job.problem)
        values = (
            _viterbi(circuit, job.scores)
            if job.maximises
            else _inside(circuit, job.scores, None).sum(0)
        )
        return circuit.chart(values, job.scores), None


def kinds_layer(
    circuit: Circuit,
    by_kind: Table,
    by_rule: Table,
    place: Sequence[Tensor | int],
    cell: Tensor | None,
) -> Layer:
    """Build the layer that sums C, A and B into X, B + C and A + C, with their rules' and cells'
    scores.

    `place` is a grid of indices into both tables, followed by two axes of size 1.
    """
    kind, rule = circuit.axes(3, 3)
    lead = (None,) * (max(x.dim() for x in place if isinstance(x, Tensor)) - 3)
    kind, rule = kind[lead], rule[lead]
    allowed = (kind == 0) | (kind != rule)
    factors = [by_rule(*place, rule), torch.where(allowed, circuit.rules(rule), ZERO)]
    return Layer(by_kind(*place, kind), factors if cell is None else [*factors, cell])
