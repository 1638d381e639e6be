"""The distribution over the ITG permutations of one sequence."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import pad

from itg_torch.chart import operators as bitext
from itg_torch.chart.leaves import leaves_of
from itg_torch.chart.permutations import operators
from itg_torch.chart.permutations.inside import Spans
from itg_torch.chart.scores import NEVER, Problem, without_overflow
from itg_torch.chart.shift_reduce import INVERTED, STRAIGHT
from itg_torch.chart.transforms import anywhere, holds_data, may_be_differentiated


def _lengths(straight: Tensor, padding_mask: Tensor | None) -> Tensor:
    batch, n = straight.shape[0], straight.shape[1] - 1
    lengths = torch.full((batch,), n, device=straight.device)
    if padding_mask is None:
        return lengths
    if padding_mask.shape != (batch, n) or padding_mask.dtype != torch.bool:
        raise ValueError("padding_mask must be bool, of shape (batch, n)")
    early = padding_mask[:, :-1] & ~padding_mask[:, 1:]
    if not (holds_data(early) and early.device.type == "cpu"):  # where no wait is wanted
        torch._assert_async(~early.any(), "the padding must come last")
    elif anywhere(early):
        raise RuntimeError("the padding must come last")
    return lengths - padding_mask.sum(1)


def _cleaned(scores: Tensor, lengths: Tensor, window: int | None, dtype: torch.dtype) -> Tensor:
    """0 for what is no node, -inf for nodes wider than the window, and at least one word."""
    if scores.shape[1] == 1:
        scores = pad(scores, (0, 1) * (scores.dim() - 1))
    t = torch.arange(scores.shape[1], device=scores.device)
    s = t[:, None] if scores.dim() == 3 else t[:, None, None]
    is_node = s + 1 < t if scores.dim() == 3 else (s < t[:, None]) & (t[:, None] < t)
    is_node = is_node & (t <= lengths.view(-1, *[1] * (scores.dim() - 1)))
    scores = without_overflow(torch.where(is_node, scores, 0.0).to(dtype))
    return scores if window is None else scores.masked_fill(t - s > window, NEVER)


class Permutations(Distribution):
    """What `ITGReordering.distribution` returns. Its values are (batch, place, word) matrices."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.independent(constraints.boolean, 2)
    has_rsample = True

    def __init__(
        self, straight: Tensor, inverted: Tensor, padding_mask: Tensor | None, window: int | None
    ) -> None:
        for scores in (straight, inverted):
            if (
                scores.dim() not in (3, 4)
                or straight.shape[1] < 1
                or scores.shape
                != (
                    straight.shape[0],
                    *[straight.shape[1]] * (scores.dim() - 1),
                )
            ):
                raise ValueError(
                    "straight and inverted must both have shape (batch, n + 1, n + 1), or with"
                    " split points (batch, n + 1, n + 1, n + 1)"
                )
        lengths = _lengths(straight, padding_mask)
        self._dtype = straight.dtype
        dtype = torch.promote_types(
            torch.promote_types(straight.dtype, inverted.dtype), torch.float32
        )
        self._spans = Spans(
            _cleaned(straight, lengths, None, dtype),
            _cleaned(inverted, lengths, window, dtype),
            lengths,
        )
        n = straight.shape[1] - 1
        super().__init__(straight.shape[:1], torch.Size((n, n)), validate_args=False)

    @property
    def log_partition(self) -> Tensor:
        """(batch,) the log of the total weight of all permutations."""
        return operators.run("log_partition", self._spans)

    @property
    def marginals(self) -> Tensor:
        """(batch, n, n) the expected matrix, which is doubly stochastic."""
        return self._cropped(operators.run("expected", self._spans).mT)

    @property
    def argmax(self) -> Tensor:
        """(batch, n, n) the best permutation."""
        return self._matrices(None)[0]

    @property
    def mean(self) -> Tensor:
        return self.marginals

    @property
    def mode(self) -> Tensor:
        return self.argmax

    def entropy(self) -> Tensor:
        """(batch,) in nats."""
        return operators.run("entropy", self._spans)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """(*sample, batch, n, n) exact samples."""
        like, n = self._spans.straight, self._spans.n
        shape = (like.shape[0], n, n + 1, 3, math.prod(sample_shape))
        matrices = self._matrices(torch.rand(shape, dtype=like.dtype, device=like.device))
        return matrices.reshape(*sample_shape, *matrices.shape[1:])

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact samples, with the gradient of the marginals."""
        return self.straight_through(self.sample(sample_shape))

    def straight_through(self, matrices: Tensor) -> Tensor:
        """The same matrices, with the gradient of the marginals (Bengio et al. 2013)."""
        if not any(may_be_differentiated(scores) for scores in self._spans[:2]):
            return matrices
        soft = self.marginals
        return matrices + (soft - soft.detach())

    def log_prob(self, value: Tensor) -> Tensor:
        """(*sample, batch) for (*sample, batch, n, n); -inf for what is no ITG permutation."""
        straight, inverted, lengths = self._spans
        batch, n = lengths.shape[0], self._spans.n
        if value.shape[-2:] != self.event_shape:
            raise ValueError(
                f"value has shape {tuple(value.shape)}, but must end with the words' (n, n)"
            )
        links = (value.mT != 0) & lengths.new_ones(batch, 1, 1, dtype=torch.bool)
        if links.shape[-3] != batch:
            return self.log_prob(value.unsqueeze(-3))[..., 0]  # one sequence, broadcast
        links = pad(links, (0, n - links.shape[-1]) * 2)
        sample_shape = links.shape[:-3]
        links = links.reshape(math.prod(sample_shape), batch, n, n).transpose(0, 1)
        problem = Problem(
            torch.stack([lengths] * 2, 1), None, None, n, n, 1, 1, 0, "tensor", 0, False
        )
        nodes, linked, exists = bitext.trees(leaves_of(links, problem), *problem)
        rule, s, t = nodes[:, :, n:, :3].unbind(3)
        k = torch.arange(1, n + 1, device=lengths.device)  # a node follows each word but the last
        pair = torch.arange(batch, device=lengths.device)[:, None, None]
        score = straight.new_zeros(())
        for number, scores in ((STRAIGHT, straight), (INVERTED, inverted)):
            at_nodes = scores[pair, s, t] if scores.dim() == 3 else scores[pair, s, k, t]
            score = score + torch.where(rule == number, at_nodes, 0.0).sum(2)
        exists = exists & (linked.sum(2) == 2 * lengths[:, None]) & (score != NEVER)
        log_prob = torch.where(exists, score - self.log_partition[:, None], NEVER)
        return log_prob.T.reshape(*sample_shape, batch)

    def _matrices(self, uniform: Tensor | None) -> Tensor:
        """(paths, batch, place, word)."""
        straight, inverted, lengths = self._spans
        places = operators.permutations(straight.detach(), inverted.detach(), lengths, uniform)
        count = torch.arange(self._spans.n, device=lengths.device)
        return self._cropped(places.transpose(0, 1)[:, :, None, :] == count[:, None])

    def _cropped(self, matrices: Tensor) -> Tensor:
        n = self.event_shape[0]
        return matrices[..., :n, :n].to(self._dtype)
