"""What the distributions share: all that follows from log Z, its gradient, and tracebacks."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, register_kl
from torch.nn.functional import pad

from itg_torch.chart import divergence
from itg_torch.chart.scores import NEVER
from itg_torch.chart.transforms import anywhere, holds_data, is_tracked, may_be_differentiated

Estimator = Literal["straight-through", "relaxed", "perturb-and-map"]


class ChartDistribution(Distribution, ABC):
    """Its scores are one flat vector a pair, and its events matrices of links.

    A *path* is what a traceback finds: the leaves of an alignment, or the nodes of a derivation.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.independent(constraints.boolean, 2)
    has_rsample = True
    _operators: ClassVar[Any]  # a module with `derivatives`, `k_best` and `sample`

    def __init__(
        self,
        flat: Tensor,
        problem: Any,
        link: Tensor,
        shape: torch.Size,
        validate_args: bool | None,
    ) -> None:
        """`shape` is (*batch, n, m), and results have the type of `link`."""
        self._flat, self._problem = flat, problem
        self._dtype = link.dtype if link.is_floating_point() else torch.get_default_dtype()
        self._cache: dict[str, Any] = {}
        super().__init__(shape[:-2], shape[-2:], validate_args)

    @property
    @abstractmethod
    def marginals(self) -> Tensor:
        """(*batch, n, m) the probability of each link. Differentiable."""

    @abstractmethod
    def _score(self, paths: Tensor) -> Tensor:
        """(paths, batch) for (batch, paths, ...)."""

    @abstractmethod
    def _padded_links(self, paths: Tensor) -> Tensor:
        """(paths, batch, n, m) bool for (paths, batch, ...), at the problem's size."""

    @abstractmethod
    def _log_weight(self, links: Tensor) -> Tensor:
        """(paths, batch) of (batch, paths, n, m) bool links, at the problem's size."""

    @abstractmethod
    def _log_weight_of_best(self, sure: Tensor, allowed: Tensor) -> tuple[Tensor, Any]:
        """(batch,) as `_log_prob_of_best`, and the problem whose total it is part of."""

    @abstractmethod
    def _alike(self, other: Self) -> tuple[Self, Self]:
        """Both, such that the first has a marginal for each of the other's scores."""

    @abstractmethod
    def _expected_score(self, other: Self) -> Tensor:
        """(batch,) of the other's scores; -inf where its chart leaves out something of this one."""

    def _with_cell_scores(self) -> Self:
        """The same distribution, with all its scores among its features."""
        return self

    def __repr__(self) -> str:
        shapes = f"batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)}"
        return f"{type(self).__name__}({shapes}, backend={self._problem.backend!r})"

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """The same distribution, broadcast to a larger batch."""
        rows = torch.arange(self._flat.shape[0], device=self._flat.device)
        rows = rows.view(self.batch_shape).expand(tuple(batch_shape)).flatten()
        new = self._rescored(self._flat[rows], self._problem.rows(rows))
        new._batch_shape = torch.Size(batch_shape)
        return new

    @property
    def log_partition(self) -> Tensor:
        """(*batch,) the log of the total weight of all alignments."""
        return self._scalars(self._log_z())

    @property
    def max(self) -> Tensor:
        """(*batch,) the score of the best alignment. Its gradient is that alignment."""
        return self._scalars(self._score(self._best(1))[0])

    @property
    def argmax(self) -> Tensor:
        """(*batch, n, m) the links of the best alignment, as 0 and 1."""
        return self._links(self._best(1))[0]

    @property
    def mean(self) -> Tensor:
        return self.marginals

    @property
    def variance(self) -> Tensor:
        return self.marginals * (1 - self.marginals)

    @property
    def mode(self) -> Tensor:
        return self.argmax

    def topk(self, k: int) -> Tensor:
        """(k, *batch, n, m) the k best alignments, best first. Where they run out, no links."""
        return self._links(self._best(k))

    def kmax(self, k: int) -> Tensor:
        """(k, *batch) the scores of `topk`, and -inf where the alignments run out."""
        return self._scalars(self._score(self._best(k)))

    def log_prob(self, value: Tensor) -> Tensor:
        """(*sample, *batch) for links (*sample, *batch, n, m); -inf if they cannot be made."""
        if self._validate_args and holds_data(value) and value.numel():  # torch fails on none
            self._validate_sample(value.to(self._dtype))
        n, m = self.event_shape
        chosen = (value != 0) & value.new_ones(*self.batch_shape, n, m, dtype=torch.bool)
        sample_shape = chosen.shape[: chosen.dim() - len(self.batch_shape) - 2]
        if chosen.shape[len(sample_shape) : -2] != self.batch_shape:
            return self.expand(chosen.shape[len(sample_shape) : -2]).log_prob(value)
        chosen = chosen.reshape(math.prod(sample_shape), self._flat.shape[0], n, m).transpose(0, 1)
        score = self._log_weight(self._padded(chosen))
        log_prob = torch.where(score == NEVER, NEVER, score - self._log_z())
        return self._scalars(log_prob).reshape((*sample_shape, *self.batch_shape))

    def entropy(self) -> Tensor:
        """(*batch,) in nats; 0 for a pair with no possible alignment."""
        scored = self._with_cell_scores()
        return self._scalars(scored._cross_entropy(scored))

    def cross_entropy(self, other: Self) -> Tensor:
        """(*batch,) the expectation of `-other.log_prob`. The two batches broadcast."""
        p, q = self._comparable(other)
        return p._scalars(p._cross_entropy(q))

    def kl(self, other: Self) -> Tensor:
        """(*batch,) KL(self || other). `torch.distributions.kl_divergence` gives the same."""
        p, q = self._comparable(other)
        return p._scalars(p._cross_entropy(q) - p._cross_entropy(p))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """(*sample, *batch, n, m) exact samples."""
        flat = self._flat.detach()
        shape = (math.prod(sample_shape), flat.shape[0], self._problem.decisions)
        uniform = torch.rand(shape, dtype=flat.dtype, device=flat.device).transpose(0, 1)
        links = self._links(self._operators.sample(flat, uniform, *self._problem))
        return links.reshape((*sample_shape, *links.shape[1:]))

    def rsample(
        self,
        sample_shape: Sequence[int] = (),
        *,
        estimator: Estimator = "straight-through",
        temperature: float = 1.0,
    ) -> Tensor:
        """(*sample, *batch, n, m) samples that pass a gradient on. All three gradients are biased.

        Args:
            sample_shape: how many.
            estimator: "straight-through" gives exact samples, with the gradient of the marginals.
                "relaxed" gives the marginals after Gumbel noise is added to leaves and nulls.
                "perturb-and-map" gives the best alignment after that noise, with the relaxed
                sample's gradient.
            temperature: divides the scores wherever marginals are taken.
        """
        if not temperature > 0:
            raise ValueError(f"temperature is {temperature}, but must be positive")
        if estimator == "straight-through":
            hard = self.sample(sample_shape)
            base = self
        elif estimator in ("relaxed", "perturb-and-map"):
            base = self.expand((*sample_shape, *self.batch_shape))._perturbed()
            if estimator == "relaxed":
                return base._tempered(temperature).marginals
            hard = base.argmax
        else:
            choices = "straight-through, relaxed or perturb-and-map"
            raise ValueError(f"estimator is {estimator!r}, but must be {choices}")
        if not may_be_differentiated(self._flat):
            return hard
        soft = base._tempered(temperature).marginals
        return hard + (soft - soft.detach())

    def _log_prob_of_best(self, sure: Tensor, allowed: Tensor) -> Tensor:
        """(*batch,) of the alignments within the `allowed` links that have most `sure` ones."""
        n, m = self.event_shape

        def by_pair(links: Tensor) -> Tensor:
            if links.shape[-2:] != (n, m):
                raise ValueError(f"the gold has shape {tuple(links.shape)}, not (*batch, {n}, {m})")
            links = links.expand(*self.batch_shape, n, m).reshape(self._flat.shape[0], n, m)
            return self._padded(links)

        best, wider = self._log_weight_of_best(by_pair(sure), by_pair(allowed))
        log_z = (self if wider.kept is None else self._rescored(self._flat, wider))._log_z()
        log_prob = torch.where(best == NEVER, NEVER, best - log_z)
        return self._scalars(log_prob - log_prob.detach().clamp(min=0))  # which is only rounding

    def _perturbed(self) -> Self:
        flat = self._flat
        uniform = torch.rand_like(flat[:, : self._problem.word_features])
        gumbel = -(-uniform.clamp(min=torch.finfo(flat.dtype).tiny).log()).log()
        gumbel = pad(gumbel, (0, flat.shape[1] - uniform.shape[1]))
        return self._rescored(flat + gumbel * self._problem.unpadded(flat), self._problem)

    def _tempered(self, temperature: float) -> Self:
        scored = self._with_cell_scores()
        return scored._rescored(scored._flat / temperature, scored._problem)

    def _rescored(self, flat: Tensor, problem: Any) -> Self:
        new = copy.copy(self)
        new._flat, new._problem = flat, problem
        new._cache = {}
        return new

    def _remember(self, name: str, compute: Callable[[], Any]) -> Any:
        """A result made without a graph is never handed out where one is wanted."""
        key = f"{name} {torch.is_grad_enabled()}"
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def _moments(self) -> tuple[Tensor, Tensor]:
        return self._remember(
            "moments", lambda: self._operators.derivatives.moments(self._flat, self._problem)
        )

    def _log_z(self) -> Tensor:
        if is_tracked(self._flat) or f"moments {torch.is_grad_enabled()}" in self._cache:
            return self._moments()[0]
        return self._remember(
            "log_z", lambda: self._operators.derivatives.log_partition(self._flat, self._problem)
        )

    def _best(self, k: int) -> Tensor:
        """(batch, k, ...) paths."""
        if k < 1:
            raise ValueError(f"k is {k}, but must be at least 1")
        flat = self._flat.detach()
        if torch.compiler.is_compiling():  # where k may be a symbol
            return self._operators.k_best(flat, k, *self._problem)
        return self._remember(f"best {k}", lambda: self._operators.k_best(flat, k, *self._problem))

    def _comparable(self, other: Self) -> tuple[Self, Self]:
        """Both, with one batch shape, and `_alike`."""
        if not (isinstance(other, type(self)) or isinstance(self, type(other))):
            names = f"{type(self).__name__} cannot be compared with {type(other).__name__}"
            raise ValueError(f"{names}. Give two distributions of one class.")
        if self.event_shape != other.event_shape or not divergence.broadcast(
            self.batch_shape, other.batch_shape
        ):
            raise ValueError(
                "the two distributions must have the same numbers of words, and batch shapes that"
                " broadcast"
            )
        batch = torch.broadcast_shapes(self.batch_shape, other.batch_shape)
        p, q = (x if x.batch_shape == batch else x.expand(batch) for x in (self, other))
        differ = p._problem.lengths != q._problem.lengths
        if self._validate_args and holds_data(differ) and anywhere(differ):
            raise ValueError("the two distributions must have the same lengths")
        return p._alike(q)

    def _cross_entropy(self, other: Self) -> Tensor:
        log_z = self._moments()[0]
        score = self._expected_score(other)
        surprise = torch.where(other._log_z() == NEVER, torch.inf, other._log_z() - score)
        return torch.where(log_z == NEVER, 0.0, surprise.to(log_z.dtype))

    def _padded(self, links: Tensor) -> Tensor:
        """To the problem's size, which has a word a side at least."""
        n, m = self.event_shape
        return pad(links, (0, self._problem.m - m, 0, self._problem.n - n))

    def _links(self, paths: Tensor) -> Tensor:
        n, m = self.event_shape
        links = self._padded_links(paths.transpose(0, 1))[:, :, :n, :m]
        return links.to(self._dtype).contiguous().view(paths.shape[1], *self.batch_shape, n, m)

    def _shaped(self, values: Tensor, *shape: int) -> Tensor:
        """A copy, in the caller's shape and type, so that changing it leaves the cache alone."""
        cropped = values[(slice(None), *[slice(size) for size in shape])]
        return cropped.to(self._dtype, copy=True).reshape(*self.batch_shape, *shape)

    def _scalars(self, values: Tensor) -> Tensor:
        """Sums of scores overflow half precision, so they are at least float32."""
        dtype = torch.promote_types(self._dtype, torch.float32)
        return values.to(dtype, copy=True).reshape((*values.shape[:-1], *self.batch_shape))


@register_kl(ChartDistribution, ChartDistribution)
def _kl_divergence(p: ChartDistribution, q: ChartDistribution) -> Tensor:
    return p.kl(q)
