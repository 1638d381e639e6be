"""The front end of every distribution: all that follows from log Z, its gradient and tracebacks."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, register_kl
from torch.nn.functional import pad

from itg_torch.chart.core.arguments import Arguments, broadcasts_to
from itg_torch.chart.core.engine import Engine
from itg_torch.chart.core.operators import anywhere, is_tracked, may_be_differentiated
from itg_torch.chart.core.problem import select_pairs
from itg_torch.chart.core.scores import NEVER, flatten_parts, without_overflow
from itg_torch.chart.core.torch_internals import holds_data

Estimator = Literal["straight-through", "relaxed", "perturb-and-map"]
NEGLIGIBLE = 40.0  # nats by which a weight must fall behind another to be lost in rounding


class ChartDistribution(Distribution, ABC):
    """A distribution whose events are matrices of links, and whose sums a chart computes.

    A subclass converts its arguments to tables of scores, and says what its paths mean. A *path* is
    what a traceback finds: the leaves of an alignment, or the nodes of a derivation.

    Args:
        arguments: the converter that made the tables.
        scores: a named tuple of tables, as the problem's `split` gives them.
        problem: the rest of the batch.
        event_shape: (n, m).
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.independent(constraints.boolean, 2)
    has_rsample = True
    _engine: ClassVar[Engine]

    def __init__(
        self, arguments: Arguments, scores: Any, problem: Any, event_shape: Sequence[int]
    ) -> None:
        super().__init__(arguments.batch_shape, torch.Size(event_shape), arguments.validate)
        self._problem, self._dtype = problem, arguments.result_dtype
        self._cache: dict[str, Any] = {}
        flat = flatten_parts(scores)
        self._nan_or_one = self._check_scores(flat)
        self._flat = without_overflow(flat)
        self._offset: Tensor | None = None  # (batch,) what `_flat` has taken from every path
        if arguments.chart_dtype == torch.float32:
            self._take_out_offsets()

    def _check_scores(self, flat: Tensor) -> Tensor | None:
        """Refuse NaN and +inf, with one wait for the device.

        Without validation, return (batch,) a factor for each pair's results: NaN if it has such a
        score, and else 1. A beam or a maximum could drop the score, and hide that training failed.
        """
        is_wrong = self._has_wrong_scores(flat.detach())
        if not self._validate_args:
            return torch.where(is_wrong, math.nan, flat.new_ones((), dtype=self._dtype))
        if anywhere(is_wrong):
            tables = self._by_argument(flat).items()
            name = next(name for name, table in tables if anywhere(~(table < math.inf)))
            raise ValueError(f"{name} holds NaN or +inf. Scores must be finite, or -inf to forbid.")
        return None

    def _has_wrong_scores(self, flat: Tensor) -> Tensor:
        return ~(flat.amax(1) < math.inf)

    def _take_out_offsets(self) -> None:
        """Balance the scores once and for all, so that float32 spends no digits on offsets."""
        fixed = self._flat.detach()
        balanced, offset = self._engine.balance(self._problem.split(fixed), self._problem)
        zero_with_gradient = torch.where(fixed > NEVER, self._flat - fixed, 0.0)
        self._flat = without_overflow((flatten_parts(balanced) + zero_with_gradient).float())
        self._offset = offset + fixed.new_zeros(fixed.shape[0])

    @abstractmethod
    def _by_argument(self, flat: Tensor) -> dict[str, Tensor]:
        """Split flat scores into tables, by the name of the argument that each came from."""

    @abstractmethod
    def _score(self, paths: Tensor) -> Tensor:
        """Return (batch, paths) the scores of (batch, paths, ...); -inf for a missing path."""

    @abstractmethod
    def _padded_links(self, paths: Tensor) -> Tensor:
        """Return the links of (paths, batch, ...) as bool matrices of the problem's size."""

    @abstractmethod
    def _log_weight(self, links: Tensor) -> Tensor:
        """Return (batch, paths) the log of the total weight of (batch, paths, n, m) bool links."""

    @abstractmethod
    def _within_gold(self, sure: Tensor, allowed: Tensor) -> tuple[Self, Tensor]:
        """Forbid the links that are not allowed, given (batch, n, m) masks.

        Returns:
            That distribution, and (batch, features) how many sure links each feature misses.
        """

    @abstractmethod
    def _score_spread(self) -> Tensor:
        """Bound (batch,) the gap between two paths' scores, plus the log of the number of paths."""

    def _widened_for(self, gold: Self) -> tuple[Self, Self]:
        """Return this distribution and the gold's, under a beam that holds a path of the gold's."""
        return self, gold

    def _with_all_scores(self) -> Self:
        """Return the same distribution, with every score among its features."""
        return self

    def _with_leaf_scores(self) -> Self:
        """Return the same distribution, with features for its leaves that noise can be added to."""
        return self

    def _alike(self, other: Self) -> tuple[Self, Self]:
        """Return both distributions, such that the first has a marginal for each other score."""
        return self, other

    def _shared_with(self, other: Self) -> Self | None:
        """Restrict this distribution to the other's pruned chart, or return None if it has none."""
        return None

    def __repr__(self) -> str:
        shapes = f"batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)}"
        return f"{type(self).__name__}({shapes}, backend={self._problem.backend!r})"

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """Return the same distribution, broadcast to a larger batch."""
        rows = torch.arange(self._flat.shape[0], device=self._flat.device)
        rows = rows.view(self.batch_shape).expand(tuple(batch_shape)).flatten()
        new = self._rescored(self._flat[rows], select_pairs(self._problem, rows))
        new._batch_shape = torch.Size(batch_shape)
        new._offset = None if self._offset is None else self._offset[rows]
        new._nan_or_one = None if self._nan_or_one is None else self._nan_or_one[rows]
        return new

    @property
    @abstractmethod
    def marginals(self) -> Tensor:
        """(*batch, n, m) the probability of each link. Differentiable."""

    @property
    def log_partition(self) -> Tensor:
        """(*batch,) the log of the total weight of all alignments."""
        return self._scores_of_paths(self._log_z())

    @property
    def log_count(self) -> Tensor:
        """(*batch,) the log of the number of alignments, or derivations, that are not forbidden."""
        return self._scalars(self._log_count())

    @property
    def max(self) -> Tensor:
        """(*batch,) the score of the best alignment. Its gradient is that alignment."""
        return self.kmax(1)[0]

    @property
    def argmax(self) -> Tensor:
        """(*batch, n, m) the links of the best alignment, as 0 and 1."""
        return self.topk(1)[0]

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
        """Return (k, *batch, n, m) the k best alignments, best first, and then empty matrices."""
        return self._links(self._best(k))

    def kmax(self, k: int) -> Tensor:
        """Return (k, *batch) the scores of `topk`, and -inf where the alignments run out."""
        return self._scores_of_paths(self._score(self._best(k)).T)

    def log_prob(self, value: Tensor) -> Tensor:
        """Return (*sample, *batch) for links (*sample, *batch, n, m); -inf if none can be made."""
        n, m = self.event_shape
        if value.shape[-2:] != (n, m):
            raise ValueError(f"value has shape {tuple(value.shape)}, but must end with ({n}, {m})")
        if self._validate_args and holds_data(value) and value.numel():  # torch fails on none
            self._validate_sample(value.to(self._dtype))
        chosen = (value != 0) & value.new_ones(*self.batch_shape, n, m, dtype=torch.bool)
        sample_shape = chosen.shape[: chosen.dim() - len(self.batch_shape) - 2]
        if chosen.shape[len(sample_shape) : -2] != self.batch_shape:
            return self.expand(chosen.shape[len(sample_shape) : -2]).log_prob(value)
        chosen = chosen.reshape(math.prod(sample_shape), self._flat.shape[0], n, m).transpose(0, 1)
        score = self._log_weight(self._padded(chosen)).T
        log_prob = torch.where(score == NEVER, NEVER, score - self._log_z())
        return self._scalars(log_prob).reshape((*sample_shape, *self.batch_shape))

    def entropy(self) -> Tensor:
        """Return (*batch,) the entropy in nats. It is 0 for a pair with no possible alignment."""
        scored = self._with_all_scores()
        return self._scalars(scored._cross_entropy(scored))

    def cross_entropy(self, other: Self) -> Tensor:
        """Return (*batch,) the expectation of `-other.log_prob`. The two batches broadcast."""
        p, q = self._comparable(other)
        return p._scalars(q._marked(p._cross_entropy(q)))

    def kl(self, other: Self) -> Tensor:
        """Return (*batch,) KL(self || other), as `torch.distributions.kl_divergence` does."""
        p, q = self._comparable(other)
        return p._scalars(q._marked(p._cross_entropy(q) - p._cross_entropy(p)))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw (*sample, *batch, n, m) exact samples."""
        flat = self._flat.detach()
        shape = (math.prod(sample_shape), flat.shape[0], self._problem.decisions)
        uniform = torch.rand(shape, dtype=flat.dtype, device=flat.device).transpose(0, 1)
        links = self._links(self._engine.sample(flat, uniform, *self._problem))
        return links.reshape((*sample_shape, *links.shape[1:]))

    def rsample(
        self,
        sample_shape: Sequence[int] = (),
        *,
        estimator: Estimator = "straight-through",
        temperature: float = 1.0,
    ) -> Tensor:
        """Draw (*sample, *batch, n, m) samples that pass on a gradient, which is always biased.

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
            return self._straight_through(self.sample(sample_shape), temperature)
        if estimator not in ("relaxed", "perturb-and-map"):
            choices = "straight-through, relaxed or perturb-and-map"
            raise ValueError(f"estimator is {estimator!r}, but must be {choices}")
        noisy = self.expand((*sample_shape, *self.batch_shape))._with_leaf_scores()._perturbed()
        if estimator == "relaxed":
            return noisy._tempered(temperature).marginals
        return noisy._straight_through(noisy.argmax, temperature)

    def _straight_through(self, hard: Tensor, temperature: float = 1.0) -> Tensor:
        """Give matrices the gradient of the marginals (Bengio, Léonard and Courville 2013)."""
        if not may_be_differentiated(self._flat):
            return hard
        soft = self._tempered(temperature).marginals
        return hard + (soft - soft.detach())

    def _log_prob_of_gold(self, sure: Tensor, allowed: Tensor) -> Tensor:
        """Return (*batch,) the log-probability of the allowed alignments with the most sure links.

        Each sure link that an alignment misses costs it so much that only those that miss fewest
        keep any weight. So the chart need not count links.
        """
        n, m = self.event_shape

        def by_pair(links: Tensor) -> Tensor:
            if links.shape[-2:] != (n, m):
                raise ValueError(f"the gold has shape {tuple(links.shape)}, not (*batch, {n}, {m})")
            links = links.expand(*self.batch_shape, n, m).reshape(self._flat.shape[0], n, m)
            return self._padded(links)

        gold, misses = self._within_gold(by_pair(sure), by_pair(allowed))
        penalty = (gold._score_spread() + NEGLIGIBLE).ceil()
        gold = gold._rescored(gold._flat - penalty[:, None] * misses, gold._problem)
        whole, gold = self._widened_for(gold)
        log_weight, marginals = gold._moments()
        log_weight = log_weight + penalty * (marginals.detach() * misses).sum(1).round()
        log_prob = torch.where(log_weight == NEVER, NEVER, log_weight - whole._log_z())
        return self._scalars(log_prob - log_prob.detach().clamp(min=0))  # above 0 only by rounding

    def _perturbed(self) -> Self:
        """Add Gumbel noise to the scores of leaves and unaligned words."""
        flat = self._flat
        uniform = torch.rand_like(flat[:, : self._problem.word_features])
        gumbel = -(-uniform.clamp(min=torch.finfo(flat.dtype).tiny).log()).log()
        gumbel = pad(gumbel, (0, flat.shape[1] - uniform.shape[1]))
        return self._rescored(flat + gumbel * self._problem.unpadded(flat), self._problem)

    def _tempered(self, temperature: float) -> Self:
        scored = self._with_all_scores()
        return scored._rescored(scored._flat / temperature, scored._problem)

    def _rescored(self, flat: Tensor, problem: Any) -> Self:
        """Copy this distribution, with other flat scores and another problem."""
        new = copy.copy(self)
        new._flat, new._problem = flat, problem
        new._cache = {}
        return new

    def _remember(self, name: str, compute: Callable[[], Any]) -> Any:
        """Cache a result. One that was made without a graph is not reused where one is wanted."""
        key = f"{name} {torch.is_grad_enabled()}"
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def _moments(self) -> tuple[Tensor, Tensor]:
        """Return (batch,) log Z and (batch, features) the marginals."""
        derivatives = self._engine.derivatives
        return self._remember("moments", lambda: derivatives.moments(self._flat, self._problem))

    def _marginals(self) -> Any:
        return self._problem.split(self._moments()[1])

    def _log_z(self) -> Tensor:
        """Return (batch,) log Z, from the inside pass alone unless its gradient is expected."""
        if is_tracked(self._flat) or f"moments {torch.is_grad_enabled()}" in self._cache:
            return self._moments()[0]
        derivatives = self._engine.derivatives
        return self._remember("log_z", lambda: derivatives.log_partition(self._flat, self._problem))

    def _log_count(self) -> Tensor:
        counting = torch.zeros_like(self._flat).masked_fill(self._flat == NEVER, NEVER)
        return self._engine.derivatives.log_partition(counting, self._problem)

    def _best(self, k: int) -> Tensor:
        """Return (batch, k, ...) the k best paths."""
        if k < 1:
            raise ValueError(f"k is {k}, but must be at least 1")
        flat = self._flat.detach()
        if torch.compiler.is_compiling():  # where k may be a symbol
            return self._engine.k_best(flat, k, *self._problem)
        return self._remember(f"best {k}", lambda: self._engine.k_best(flat, k, *self._problem))

    def _comparable(self, other: Self) -> tuple[Self, Self]:
        """Check that two distributions are over the same pairs, and give them one batch shape."""
        if not (isinstance(other, type(self)) or isinstance(self, type(other))):
            names = f"{type(self).__name__} cannot be compared with {type(other).__name__}"
            raise ValueError(f"{names}. Give two distributions of one class.")
        mine, others = self.batch_shape, other.batch_shape
        axes = range(-min(len(mine), len(others)), 0)
        if self.event_shape != other.event_shape or not all(
            mine[i] == 1 or broadcasts_to([others[i]], [mine[i]]) for i in axes
        ):
            raise ValueError(
                "the two distributions must have the same numbers of words, and batch shapes that"
                " broadcast"
            )
        batch = torch.broadcast_shapes(mine, others)
        p, q = (x if x.batch_shape == batch else x.expand(batch) for x in (self, other))
        differ = p._problem.lengths != q._problem.lengths
        if self._validate_args and holds_data(differ) and anywhere(differ):
            raise ValueError("the two distributions must have the same lengths")
        return p._alike(q)

    def _cross_entropy(self, other: Self) -> Tensor:
        """Return (batch,) the other's log Z, less the expectation of the other's score."""
        log_z, marginals = self._moments()
        scores = self._in_own_layout(other)
        marginals, forbidden = marginals[:, : scores.shape[1]], scores == NEVER
        expected = (marginals * scores.masked_fill(forbidden, 0.0)).sum(1)
        is_infinite = (forbidden & (marginals > 0)).any(1) | (other._log_z() == NEVER)
        shared = None if other is self else self._shared_with(other)
        if shared is not None:  # counting shows whether the other's chart leaves a path out
            count = self._log_count()
            words = self._problem.n + self._problem.m
            rounding = 16 * torch.finfo(count.dtype).eps * (words + count.abs())
            is_infinite = is_infinite | (shared._log_count() < count - rounding)
        surprise = torch.where(is_infinite, torch.inf, other._log_z() - expected)
        return torch.where(log_z == NEVER, 0.0, surprise.to(log_z.dtype))

    def _in_own_layout(self, other: Self) -> Tensor:
        """Return the other's flat scores, laid out like this distribution's marginals."""
        return other._flat

    def _padded(self, links: Tensor) -> Tensor:
        """Pad links to the problem's size, which may be one word where the caller has none."""
        n, m = self.event_shape
        return pad(links, (0, self._problem.m - m, 0, self._problem.n - n))

    def _links(self, paths: Tensor) -> Tensor:
        n, m = self.event_shape
        links = self._padded_links(paths.transpose(0, 1))[:, :, :n, :m]
        return links.to(self._dtype).contiguous().view(paths.shape[1], *self.batch_shape, n, m)

    def _marked(self, values: Tensor, trailing_axes: int = 0) -> Tensor:
        """Turn the results of pairs with NaN scores into NaN. The batch precedes some axes."""
        if self._nan_or_one is None:
            return values
        return values * self._nan_or_one[(..., *[None] * trailing_axes)]

    def _shaped(self, values: Tensor, *shape: int) -> Tensor:
        """Copy a table into the caller's shape and type, so that the caller may change it."""
        cropped = self._marked(values[(slice(None), *[slice(size) for size in shape])], len(shape))
        return cropped.to(self._dtype, copy=True).reshape(*self.batch_shape, *shape)

    def _scores_of_paths(self, scores: Tensor) -> Tensor:
        return self._scalars(scores if self._offset is None else scores + self._offset)

    def _scalars(self, values: Tensor) -> Tensor:
        """Copy (..., batch) results likewise, in at least float32: sums overflow half precision."""
        dtype = torch.promote_types(self._dtype, torch.float32)
        values = self._marked(values).to(dtype, copy=True)
        return values.reshape((*values.shape[:-1], *self.batch_shape))


@register_kl(ChartDistribution, ChartDistribution)
def _kl_divergence(p: ChartDistribution, q: ChartDistribution) -> Tensor:
    return p.kl(q)
