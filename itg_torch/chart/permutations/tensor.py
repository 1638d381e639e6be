"""The chart of `chart.permutations.reference` as tensor operations, with a hand-written outside.

The inside pass gives each node's posterior given its parent's span. The outside pass multiplies
those from the root down, so it follows each span to every place at which it may land. That takes
O(n^4) time and O(n^3) memory, and O(n) calls that never wait for the device.
"""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.core.memory import Footprint
from itg_torch.chart.core.method import ChartMethod, Job, Result
from itg_torch.chart.core.scores import NEVER, flatten_parts
from itg_torch.chart.core.semirings import Log, Max
from itg_torch.chart.permutations.scores import Problem, Scores
from itg_torch.chart.permutations.traceback import PermutationChart

_LEFT, _RIGHT = range(2)


class _Children:
    """A number for each span and place, once for each side and rule that it can be a child of.

    A child shares its first or its last word with its parent, and likewise a place. It is stored
    under those two, so all the children of the spans of one width are a view.
    """

    def __init__(self, like: Tensor, problem: Problem, has_places: bool, fill: float = 0.0) -> None:
        n = problem.n
        self._n, self._starts, self._has_places = n, problem.starts, has_places
        self._tables = like.new_full((2, 2, len(like), n, n, n if has_places else 1), fill)

    def _view(self, side: int, rule: int, width: int, widths: slice) -> Tensor:
        first, last = slice(self._starts(width)), slice(width - 1, width - 1 + self._starts(width))
        places = last if side != rule and self._has_places else first
        return self._tables[side, rule, :, last if side else first, widths, places]

    def under(self, side: int, rule: int, width: int) -> Tensor:
        """View (batch, s, split, place) the children of the spans of one width."""
        widths = slice(self._n - width + 1, None) if side else slice(width - 1)
        return self._view(side, rule, width, widths)

    def own(self, side: int, rule: int, width: int) -> Tensor:
        """View (batch, s, place) the spans of one width themselves."""
        index = self._n - width if side else width - 1
        return self._view(side, rule, width, slice(index, index + 1))[:, :, 0]

    def write(self, width: int, of_any_rule: Tensor, by_rule: Tensor) -> None:
        for rule in range(2):
            self.own(_LEFT, rule, width).copy_(of_any_rule)
            self.own(_RIGHT, rule, width).copy_(by_rule[:, :, 1 - rule])

    def terms(self, width: int, scores: Scores) -> Tensor:
        """Add up (batch, s, rule, split, place) both children's numbers and their parent's."""
        sums = [self.under(_LEFT, r, width) + self.under(_RIGHT, r, width) for r in range(2)]
        return torch.stack(sums, 2).add_(
            scores.of_width(width)[:, : self._starts(width), ..., None]
        )

    def receive(self, width: int) -> tuple[Tensor, Tensor]:
        """Collect what parents have added: for a free choice of rule, and for each rule."""
        own = {(side, r): self.own(side, r, width) for side, r in product(range(2), repeat=2)}
        return own[_LEFT, 0] + own[_LEFT, 1], torch.stack([own[_RIGHT, 1], own[_RIGHT, 0]], 2)

    def pass_down(self, width: int, of_nodes: Tensor) -> None:
        for side, rule in product(range(2), repeat=2):
            self.under(side, rule, width).add_(of_nodes[:, :, rule])


class _Width(NamedTuple):
    of_any_rule: Tensor  # (batch, s, place)
    by_rule: Tensor  # (batch, s, rule, place)


def _words(scores: Scores, n: int, has_places: bool) -> _Width:
    words = scores.nodes.new_zeros(len(scores.nodes), n, 1)
    words = scores.places if has_places and scores.places is not None else words
    return _Width(words, words[:, :, None].expand(-1, -1, 2, -1))


def _posterior(part: Tensor, whole: Tensor, axis: int) -> Tensor:
    return (part - whole.nan_to_num(neginf=0.0).unsqueeze(axis)).exp_()


class _Chart:
    """The inside scores of a batch."""

    def __init__(self, scores: Scores, problem: Problem, semiring: Max) -> None:
        self.scores, self.problem = scores, problem
        self.children = _Children(scores.nodes, problem, problem.scores_places, NEVER)
        self.widths = {1: _words(scores, problem.n, problem.scores_places)}
        self.children.write(1, *self.widths[1])
        for width in range(2, problem.n + 1):
            by_rule = semiring.sum(self.children.terms(width, scores).mT)
            self.widths[width] = _Width(semiring.sum(by_rule.mT), by_rule)
            self.children.write(width, *self.widths[width])
        roots = [x.of_any_rule[:, 0, 0] for x in self.widths.values()]
        roots.insert(0, torch.zeros_like(roots[0]))
        self.total = torch.stack(roots, 1).gather(1, problem.lengths[:, :1])[:, 0]

    def _posteriors(self, width: int) -> tuple[Tensor, Tensor]:
        """Return the probabilities of each rule given its span, and of each split given its
        rule.
        """
        of_any_rule, by_rule = self.widths[width]
        terms = self.children.terms(width, self.scores)
        return _posterior(by_rule, of_any_rule, 2), _posterior(terms, by_rule, 3)

    def _expectations(self, direction: Scores) -> tuple[_Children, dict[int, _Width]]:
        """Compute the expected score along a direction within each item (Li and Eisner 2009)."""
        n, has_places = self.problem.n, self.problem.has_places
        children = _Children(direction.nodes, self.problem, has_places)
        widths = {1: _words(direction, n, has_places)}
        children.write(1, *widths[1])
        for width in range(2, n + 1):
            rules, splits = self._posteriors(width)
            by_rule = children.terms(width, direction).mul_(splits).sum(3)
            widths[width] = _Width((rules * by_rule).sum(2), by_rule)
            children.write(width, *widths[width])
        return children, widths

    def marginals(self, direction: Scores | None) -> Scores:
        """Compute the marginals, or their derivative along a direction."""
        problem, nodes = self.problem, self.scores.nodes
        out = Scores(None, torch.zeros_like(nodes))
        marginals = _Children(nodes, problem, problem.has_places)
        if direction is not None:
            tangents = _Children(nodes, problem, problem.has_places)
            expected, expected_widths = self._expectations(direction)
        root_width = problem.lengths[:, 0] * (self.total > NEVER)
        for width in range(problem.n, 0, -1):
            free, by_rule = marginals.receive(width)
            free[:, 0, 0] += root_width == width
            if width == 1:
                break
            rules, splits = self._posteriors(width)
            by_rule = by_rule.addcmul_(free[:, :, None], rules)
            of_nodes = by_rule[:, :, :, None] * splits
            marginals.pass_down(width, of_nodes)
            if direction is not None:
                mean, mean_by_rule = expected_widths[width]
                of_free, of_rule = tangents.receive(width)
                gain = free[:, :, None] * (mean_by_rule - mean[:, :, None])
                of_rule.addcmul_(of_free[:, :, None] + gain, rules)
                gain = expected.terms(width, direction).sub_(mean_by_rule[:, :, :, None])
                of_nodes = gain.mul_(of_nodes).addcmul_(of_rule[:, :, :, None], splits)
                tangents.pass_down(width, of_nodes)
            view = out.of_width(width)[:, : problem.starts(width)]
            view.copy_(of_nodes.sum(4).sum_to_size(view.shape))
        if direction is not None:
            free, by_rule = tangents.receive(1)
        return out._replace(places=free + by_rule.sum(2)) if problem.has_places else out


class OnTensors(ChartMethod):
    """The chart in logarithms, on any device."""

    def footprint(self, job: Job) -> Footprint:
        tables = 8 + 12 * (job.tangents is not None)
        size = tables * job.problem.n ** (2 + job.problem.has_places) + job.scores.nodes[0].numel()
        return Footprint(0, 2 * size * job.scores.nodes.element_size())

    def sums(self, job: Job) -> Result:
        chart = _Chart(job.scores, job.problem, Log())
        if not job.outside:
            return Result([chart.total])
        return Result([chart.total, flatten_parts(chart.marginals(job.tangents))])

    def chart(self, job: Job) -> tuple[PermutationChart, None]:
        chart = _Chart(job.scores, job.problem, Max() if job.maximises else Log())
        n, (words, _) = job.problem.n, chart.widths[1]
        inside = words.new_full((len(words), n + 1, n, 3, words.shape[2]), NEVER)
        for width, (of_any_rule, by_rule) in chart.widths.items():
            kinds = torch.cat([of_any_rule[:, :, None], by_rule.flip(2)], 2)
            inside[:, width, : kinds.shape[1], :, : kinds.shape[3]] = kinds
        return PermutationChart(inside, chart.total, job.scores.nodes, job.problem), None
