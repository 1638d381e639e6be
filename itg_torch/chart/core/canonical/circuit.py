"""Inside and outside for any chart whose recursion is given as layers of gathered terms.

This is the tensor back end of the charts that are not matrix products. A chart is an arithmetic
circuit (Darwiche 2003): each node of a layer sums its options, and an option multiplies a few
earlier nodes. The outside pass divides each node's marginal among its options, by their posteriors.

Scores stay logarithms, in two components: a whole number of nats, which adds exactly, and a small
rest in bits. So no range is lost even in float32, and the host never waits.

A device pays for each operation, so a circuit has few layers, and finds a layer's indices by moving
some that it computed once.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core.canonical import traceback
from itg_torch.chart.core.canonical.marginals import flat_marginals, wants_cells
from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.memory import Footprint
from itg_torch.chart.core.method import ChartMethod, Job, Result, Task
from itg_torch.chart.core.scores import NEVER, runs
from itg_torch.chart.core.semirings import Log
from itg_torch.chart.core.shift_reduce import ANY, UNALIGNED

ZERO, ONE = 0, 1  # the first nodes
_FAR_OUTSIDE = -(1 << 56)
_BITS_IN_A_NAT = 1 / math.log(2)


class Table(NamedTuple):
    """A range of a circuit's nodes, addressed by several indices."""

    first: int
    shape: tuple[int, ...]

    def __call__(self, *indices: Tensor | int) -> Tensor:
        """Return the nodes at indices that broadcast, or ZERO where an index is out of range."""
        node: Tensor | int = self.first
        for axis, index in enumerate(indices):
            stride = math.prod(self.shape[axis + 1 :])
            if isinstance(index, Tensor):
                is_inside = index.clamp(0, self.shape[axis] - 1) == index
                node = torch.where(is_inside, index * stride, _FAR_OUTSIDE) + node
            elif index:
                node = node + index * stride
        assert isinstance(node, Tensor)
        return node.clamp(min=ZERO)

    def offset(self, *indices: Tensor | int) -> Any:
        """Return how far a node moves if its indices change by so much. Nothing is checked."""
        steps = [index * math.prod(self.shape[axis + 1 :]) for axis, index in enumerate(indices)]
        steps = [step for step in steps if isinstance(step, Tensor) or step]
        return sum(steps[1:], steps[0]) if steps else 0

    def nodes(self, device: torch.device) -> Tensor:
        """Return all of this table's nodes, as (1, *shape)."""
        last = self.first + math.prod(self.shape)
        return torch.arange(self.first, last, device=device).view(1, *self.shape)

    def of(self, values: Tensor) -> Tensor:
        """View this table's part of (batch, nodes) values."""
        return values[:, self.first : self.first + math.prod(self.shape)].unflatten(1, self.shape)


class Layer(NamedTuple):
    """Nodes and the factors of their options, as indices with a leading axis for the batch."""

    nodes: Tensor  # (1, ..., 1) the same for all pairs
    # They broadcast to (batch, ..., options). Only the first two may be leaves or earlier layers'.
    factors: Sequence[Tensor]


class Circuit(ABC):
    """A chart's recursion. Its first tables hold the scores, and its layers fill the others."""

    def __init__(self, problem: Problem, cells_shape: tuple[int, ...]) -> None:
        self.problem, self.device = problem, problem.lengths.device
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
        device = self.device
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
        """Build (batch, nodes) the first tables from a `part` of each score. ZERO gets `absent`."""
        leaf = part(scores.leaf)
        tables = [
            leaf.new_full((len(leaf), 1), absent),
            leaf.new_zeros(len(leaf), 1),
            leaf,
            runs(part(scores.source_null), absent),
            runs(part(scores.target_null), absent),
            pad(part(scores.rules), (1, 0)),
            part(self.cell_inputs(scores.cells, leaf, absent)),
        ]
        return torch.cat([table.flatten(1) for table in tables], 1)

    def plain_values(self, scores: Scores) -> Tensor:
        """Build (1, batch, nodes) log-scores, with -inf at the nodes that the layers will fill."""
        inputs = self.inputs(scores, lambda x: x)
        return pad(inputs, (0, self.size - self.total.first), value=NEVER)[None]

    @cached_property
    def _rules_by_kind(self) -> tuple[Tensor, Tensor]:
        """The numbers 0 to 2, and by (kind, rule) a rule's node, or ZERO if the kind lacks it."""
        rule = torch.arange(3, device=self.device)
        kind = rule[:, None]
        return rule, (self.rules.first + rule) * ((kind == ANY) | (kind != rule))

    def kinds_layer(self, by_rule: Tensor, to_kinds: int, cell: Tensor | None) -> Layer:
        """Build the layer that sums C, A and B into X, B + C and A + C, with their scores.

        Args:
            by_rule: (1, ..., 1, 1) each cell's node for C, which those for A and B follow.
            to_kinds: how far from there the three sums are.
            cell: the nodes of the cells' own scores, if they have any.
        """
        rule, allowed = self._rules_by_kind
        parts = by_rule + rule
        factors = [parts, allowed[(None,) * (parts.dim() - 2)]]
        return Layer(parts.mT + to_kinds, factors if cell is None else [*factors, cell])


Build = Callable[[Problem, bool], Circuit]  # from a problem, and whether its scores have cells


def _flat_index(index: Tensor, values: Tensor) -> Tensor:
    return index.flatten(1).expand(*values.shape[:-1], -1)


def _terms(values: Tensor, layer: Layer) -> Tensor:
    """Gather (components, batch, ..., options) log-scores from (components, batch, nodes)."""
    total = None
    for index in layer.factors:
        factor = values.gather(2, _flat_index(index, values)).unflatten(2, index.shape[1:])
        total = factor if total is None else total + factor
    assert total is not None
    return total


def _weights(terms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each node's largest whole part, its options' weights over that, and their sum.

    This overwrites the first two components of the terms.
    """
    limits = torch.finfo(terms.dtype)
    whole = terms[0].amax(-1, keepdim=True)
    below = terms[0].sub_(whole.clamp(min=limits.min))
    weights = terms[1].add_(below, alpha=_BITS_IN_A_NAT).exp2_()  # `exp` is slow for -inf
    return whole, weights, weights.sum(-1, keepdim=True).clamp_(min=limits.eps)


def _carried(whole: Tensor, rest: Tensor) -> list[Tensor]:
    """Move the whole nats of a rest to the whole part, and convert the remainder to bits."""
    carry = rest.round()
    return [whole + carry, (rest - carry).mul_(_BITS_IN_A_NAT)]


def _inside(circuit: Circuit, scores: Scores, tangents: Scores | None) -> Tensor:
    """Compute (components, batch, nodes): whole parts, rests, and tangents if there are any."""
    rests = circuit.inputs(scores, lambda x: (x - x.round()).nan_to_num(0.0), 0.0)
    inputs = _carried(circuit.inputs(scores, torch.round), rests)
    if tangents is not None:
        inputs.append(circuit.inputs(tangents, lambda x: x, 0.0))
    values = pad(torch.stack(inputs), (0, circuit.size - circuit.total.first))
    values[0, :, circuit.total.first :] = NEVER
    for make in circuit.layers():
        layer = make()
        terms = _terms(values, layer)
        whole, weights, total = _weights(terms)
        sums = _carried(whole, total.log())
        if tangents is not None:
            sums.append(terms[2].mul_(weights).sum(-1, keepdim=True) / total)
        values.index_copy_(2, layer.nodes.flatten(), torch.stack(sums).flatten(2))
        del terms, weights  # before the next layer's are made
    return values


def _logarithms(values: Tensor) -> Tensor:
    return values[0].add(values[1], alpha=1 / _BITS_IN_A_NAT)


def _outside(circuit: Circuit, values: Tensor) -> Tensor:
    """Compute (batch, nodes) the marginals, or their tangents."""
    marginals = torch.zeros_like(values[1:])
    marginals[0, :, circuit.total.first] = 1.0
    for make in reversed(circuit.layers()):
        layer = make()
        terms = _terms(values, layer)
        _, weights, total = _weights(terms)
        nodes = layer.nodes.flatten()
        above = marginals.index_select(2, nodes).view(len(marginals), *total.shape)
        handed = above.div_(total) * weights
        if len(handed) == 2:
            mean = values[2].index_select(1, nodes).view(total.shape)
            handed[1].addcmul_(handed[0], terms[2].sub_(mean))
        for index in layer.factors:
            part = handed.sum_to_size(*handed.shape[:2], *index.shape[1:])
            marginals.scatter_add_(2, _flat_index(index, marginals), part.flatten(2))
        del terms, weights, handed, part
    return marginals[-1]


def _viterbi(circuit: Circuit, scores: Scores, pointers: list[Layer] | None = None) -> Tensor:
    """Compute (batch, nodes) best scores. `pointers` gets each layer with only its best options."""
    values = circuit.plain_values(scores)
    for make in circuit.layers():
        layer = make()
        terms = _terms(values, layer)[0]
        best, option = terms.max(-1, keepdim=True)
        values[0].index_copy_(1, layer.nodes.flatten(), best.flatten(1))
        if pointers is not None:
            children = [x.expand_as(terms).gather(-1, option) for x in layer.factors[:2]]
            pointers.append(Layer(layer.nodes, children))
    return values[0]


def _best_leaves(circuit: Circuit, scores: Scores) -> Tensor:
    """Mark the nodes of the best tree from the top down, and return its (batch, n) leaves."""
    pointers: list[Layer] = []
    values = _viterbi(circuit, scores, pointers)
    in_tree = torch.zeros_like(values, dtype=torch.bool)
    in_tree[:, circuit.total.first] = values[:, circuit.total.first] > NEVER
    for nodes, children in reversed(pointers):
        is_parent = in_tree.index_select(1, nodes.flatten())
        for child in children:
            in_tree.scatter_(1, child.flatten(1) * is_parent, True)
    has_leaf, leaf = circuit.leaf.of(in_tree).flatten(2).to(torch.int8).max(2)
    return torch.where(has_leaf > 0, leaf, UNALIGNED)


def log_partition(circuit: Circuit, scores: Scores) -> Tensor:
    """Compute log Z in plain logarithms. This is the reference, differentiable to any order."""
    values = circuit.plain_values(scores)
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

    def __init__(self, build: Build) -> None:
        self._build = build

    def _circuit(self, job: Job) -> Circuit:
        return self._build(job.problem, job.scores.cells is not None)

    def footprint(self, job: Job) -> Footprint:
        circuit = self._circuit(job)
        components = {Task.TANGENTS: 3, Task.BEST: 4}.get(job.task, 2)
        numbers = 2 * components * circuit.size + (4 * components + 2) * circuit.largest_layer()
        indices = 8 * 6 * circuit.largest_layer()
        cells = 4 * job.problem.cell_count if wants_cells(job) else 0
        return Footprint(0, job.scores.leaf.element_size() * (numbers + cells) + indices)

    def sums(self, job: Job) -> Result:
        circuit = self._circuit(job)
        values = _inside(circuit, job.scores, job.tangents)
        log_z = _logarithms(values[:, :, circuit.total.first])
        if not job.outside:
            return Result([log_z])
        marginals = _outside(circuit, values)
        tables = circuit.leaf, circuit.source_runs, circuit.target_runs, circuit.rules
        leaf, source, target, rules = (table.of(marginals) for table in tables)
        cells = circuit.cell_outputs(circuit.cells.of(marginals)) if wants_cells(job) else None
        return Result([log_z, flat_marginals(job, leaf, source, target, rules[:, 1:], cells)])

    def best(self, job: Job) -> Result:
        return Result([_best_leaves(self._circuit(job), job.scores)])

    def chart(self, job: Job) -> tuple[traceback.Chart, None]:
        circuit = self._circuit(job)
        values = (
            _viterbi(circuit, job.scores)
            if job.maximises
            else _logarithms(_inside(circuit, job.scores, None))
        )
        return circuit.chart(values, job.scores), None
