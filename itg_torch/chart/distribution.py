"""The ITG distribution over alignments."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, register_kl

from itg_torch.chart import arguments, memory, operators
from itg_torch.chart.arguments import Lengths, Score
from itg_torch.chart.dense import traceback
from itg_torch.chart.scores import NEVER, Problem, Scores, expectation
from itg_torch.chart.shift_reduce import INVERTED, NO_TREE, STRAIGHT, UNALIGNED
from itg_torch.chart.tree import Tree

Estimator = Literal["straight-through", "relaxed", "perturb-and-map"]
_MASKED = -1e8  # scores below this stand for -inf


class ITG(Distribution):
    """A distribution over the one-to-one alignments that an inversion transduction grammar allows.

    Each alignment counts once, the empty one included. It scores the sum of its links, its
    unaligned words, and the nodes of its one tree. Exact, in O(n^3 m^3) time and O(n^2 m^2) memory.
    A pair with no possible alignment has `log_partition` -inf, and zero marginals and links.

    Args:
        link: (*batch, n, m) log-potential of linking source word i with target word j.
            Here and below, -inf forbids.
        source_null: (*batch, n) of leaving a source word unaligned. None is 0.
        target_null: (*batch, m) likewise.
        straight: (*batch,) of each straight binary node.
        inverted: (*batch,) of each inverted binary node.
        cells: (*batch, n + 1, n + 1, m + 1, m + 1), at [s, t, u, v], of a node or leaf on source
            words s .. t - 1 and target words u .. v - 1. Or a mask, True where one may stand.
        source_lengths: (*batch,) words before the padding. Scores in the padding are ignored.
        target_lengths: (*batch,) likewise.
        backend: "auto", "cpu", "tensor", "triton" or "reference".
        max_memory: bytes that charts may take; by default half of the device's memory. A batch is
            cut to fit, and a pair that cannot raises MemoryError.
        validate_args: False skips the checks that read values, and so wait for a GPU.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.independent(constraints.boolean, 2)
    has_rsample = True

    def __init__(
        self,
        link: Tensor,
        source_null: Score | None = None,
        target_null: Score | None = None,
        *,
        straight: Score = 0.0,
        inverted: Score = 0.0,
        cells: Tensor | None = None,
        source_lengths: Lengths = None,
        target_lengths: Lengths = None,
        backend: str = "auto",
        max_memory: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._flat, self._problem = arguments.pack(
            link,
            (source_null, target_null),
            (straight, inverted),
            cells,
            (source_lengths, target_lengths),
            backend,
            max_memory,
            self._validate_args if validate_args is None else validate_args,
        )
        self._dtype = link.dtype if link.is_floating_point() else torch.get_default_dtype()
        self._cache: dict[str, Any] = {}
        super().__init__(link.shape[:-2], link.shape[-2:], validate_args)

    def __repr__(self) -> str:
        shapes = f"batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)}"
        return f"ITG({shapes}, backend={self._problem.backend!r})"

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "ITG":
        """The same distribution, broadcast to a larger batch."""
        rows = torch.arange(self._flat.shape[0], device=self._flat.device)
        rows = rows.view(self.batch_shape).expand(tuple(batch_shape)).flatten()
        new = self._rescored(self._flat[rows])
        new._problem = self._problem.rows(rows)
        new._batch_shape = torch.Size(batch_shape)
        return new

    @property
    def log_partition(self) -> Tensor:
        """(*batch,) the log of the total weight of all alignments."""
        return self._scalars(self._log_z())

    @property
    def marginals(self) -> Tensor:
        """(*batch, n, m) the probability of each link. Differentiable."""
        return self._shaped(self._marginals().link, *self.event_shape)

    @property
    def source_null_marginals(self) -> Tensor:
        """(*batch, n) the probability that each source word is unaligned."""
        return self._shaped(self._marginals().source_null, self.event_shape[0])

    @property
    def target_null_marginals(self) -> Tensor:
        """(*batch, m) the probability that each target word is unaligned."""
        return self._shaped(self._marginals().target_null, self.event_shape[1])

    @property
    def rule_marginals(self) -> Tensor:
        """(*batch, 2) the expected numbers of straight and of inverted nodes."""
        return self._shaped(self._marginals().rules, 2)

    @property
    def cell_marginals(self) -> Tensor:
        """(*batch, n + 1, n + 1, m + 1, m + 1) the probability that the tree has each cell."""
        cells = self._with_cells()._marginals().cells
        assert cells is not None
        n, m = self.event_shape
        return self._shaped(cells, n + 1, n + 1, m + 1, m + 1)

    @property
    def max(self) -> Tensor:
        """(*batch,) the score of the best alignment. Its gradient is that alignment."""
        return self._scalars(self._score(self._best(1))[0])

    @property
    def argmax(self) -> Tensor:
        """(*batch, n, m) the links of the best alignment, as 0 and 1."""
        return self._links(self._best(1))[0]

    @property
    def trees(self) -> list[Tree]:
        """The best alignment's tree for each pair, with the batch flattened."""
        pairs = zip(self._best(1)[0].tolist(), self._problem.lengths.tolist(), strict=True)
        return [
            Tree.from_links(((i, j) for i, j in enumerate(partners) if j >= 0), *lengths)
            for partners, lengths in pairs
        ]

    @property
    def mean(self) -> Tensor:
        return self.marginals

    @property
    def variance(self) -> Tensor:
        return self.marginals * (1 - self.marginals)

    @property
    def mode(self) -> Tensor:
        return self.argmax

    @property
    def log_count(self) -> Tensor:
        """(*batch,) the log of the number of alignments that are not forbidden."""
        allowed = torch.zeros_like(self._flat).masked_fill(self._flat == NEVER, NEVER)
        return self._rescored(allowed).log_partition

    def topk(self, k: int) -> Tensor:
        """(k, *batch, n, m) the k best alignments, best first. Where they run out, no links."""
        return self._links(self._best(k))

    def kmax(self, k: int) -> Tensor:
        """(k, *batch) the scores of `topk`, and -inf where the alignments run out."""
        return self._scalars(self._score(self._best(k)))

    def log_prob(self, value: Tensor) -> Tensor:
        """(*sample, *batch) for links (*sample, *batch, n, m); -inf if no ITG makes them."""
        checks = self._validate_args and not torch.compiler.is_compiling()
        if checks and memory.holds_data(value) and value.numel():  # torch fails on an empty batch
            self._validate_sample(value.to(self._dtype))
        problem, (n, m) = self._problem, self.event_shape
        chosen = (value != 0) & value.new_ones(*self.batch_shape, n, m, dtype=torch.bool)
        sample_shape = chosen.shape[: chosen.dim() - len(self.batch_shape) - 2]
        if chosen.shape[len(sample_shape) : -2] != self.batch_shape:
            return self.expand(chosen.shape[len(sample_shape) : -2]).log_prob(value)
        chosen = chosen.reshape(math.prod(sample_shape), self._flat.shape[0], n, m)
        chosen = torch.nn.functional.pad(chosen, (0, problem.m - m, 0, problem.n - n))
        source, target = problem.words()
        valid = (chosen.sum(3) <= source).all(2) & (chosen.sum(2) <= target).all(2)
        partners = torch.where(chosen.any(3), chosen.int().argmax(3), UNALIGNED)
        score = self._score(torch.where(valid[..., None], partners, traceback.MISSING))
        log_prob = torch.where(score == NEVER, NEVER, score - self._log_z())
        return self._scalars(log_prob).reshape((*sample_shape, *self.batch_shape))

    def entropy(self) -> Tensor:
        """(*batch,) in nats; 0 for a pair with no possible alignment."""
        return self._scalars(self._cross_entropy(self))

    def cross_entropy(self, other: "ITG") -> Tensor:
        """(*batch,) the expectation of `-other.log_prob`."""
        return self._scalars(self._cross_entropy(other))

    def kl(self, other: "ITG") -> Tensor:
        """(*batch,) KL(self || other). `torch.distributions.kl_divergence` gives the same."""
        return self._scalars(self._cross_entropy(other) - self._cross_entropy(self))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """(*sample, *batch, n, m) exact samples."""
        flat = self._flat.detach()
        problem = self._problem
        shape = (math.prod(sample_shape), flat.shape[0], traceback.decisions(problem.n, problem.m))
        uniform = torch.rand(shape, dtype=flat.dtype, device=flat.device)
        links = self._links(operators.sample(flat, uniform, *problem))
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
                "relaxed" gives the marginals after Gumbel noise is added to links and nulls.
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
                return base._rescored(base._flat / temperature).marginals
            hard = base.argmax
        else:
            choices = "straight-through, relaxed or perturb-and-map"
            raise ValueError(f"estimator is {estimator!r}, but must be {choices}")
        if not self._tracked():
            return hard
        soft = base._rescored(base._flat / temperature).marginals
        return hard + (soft - soft.detach())

    def _log_prob_of_best(self, wanted: Tensor, allowed: Tensor) -> Tensor:
        """(*batch,) of the alignments within the `allowed` links that have most `wanted` ones."""
        flat, problem, (n, m) = self._flat, self._problem, self.event_shape

        def spread(links: Tensor) -> Tensor:
            if links.shape[-2:] != (n, m):
                raise ValueError(f"the gold has shape {tuple(links.shape)}, not (*batch, {n}, {m})")
            links = links.expand(*self.batch_shape, n, m).reshape(flat.shape[0], n * m)
            return torch.nn.functional.pad(links, (0, flat.shape[1] - n * m))

        bonus = spread(wanted)
        within = flat.masked_fill(spread(~allowed), NEVER)
        counting = bonus.to(flat.dtype).masked_fill(within == NEVER, NEVER)
        most = self._rescored(counting)._score(operators.k_best(counting, 1, *problem))[0]
        # A wanted link gets so large a bonus that alignments with fewer have no weight left.
        sizes = torch.where(within > _MASKED, within.detach().abs(), 0.0)
        size = 4 * (problem.n + problem.m) * (3 + sizes.amax(1)) + 50
        best = self._rescored(within + size[:, None] * bonus)._log_z() - size * most
        return self._scalars(torch.where(most == NEVER, NEVER, best - self._log_z()))

    def _perturbed(self) -> "ITG":
        flat = self._flat
        uniform = torch.rand_like(flat[:, : self._problem.cells_start - 2]).clamp(min=1e-300)
        padding = (0, flat.shape[1] - uniform.shape[1])
        gumbel = torch.nn.functional.pad(-(-uniform.log()).log(), padding)
        return self._rescored(flat + gumbel * self._problem.unpadded(flat))

    def _rescored(self, flat: Tensor) -> "ITG":
        new = copy.copy(self)
        new._flat = flat
        new._cache = {}
        return new

    def _has_cells(self) -> bool:
        return self._flat.shape[1] > self._problem.cells_start

    def _with_cells(self) -> "ITG":
        if self._has_cells():
            return self
        problem = self._problem
        size = 16 * self._flat.shape[0] * ((problem.n + 1) * (problem.m + 1)) ** 2
        memory.require(size, problem.n, problem.m, problem)
        return self._remember("cells", lambda: self._rescored(problem.with_cells(self._flat)))

    def _tracked(self) -> bool:
        return torch.is_grad_enabled() and self._flat.requires_grad

    def _remember(self, name: str, compute: Callable[[], Any]) -> Any:
        """A result made without a graph is never handed out where one is wanted."""
        key = f"{name} {self._tracked()}"
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def _moments(self) -> tuple[Tensor, Tensor]:
        return self._remember("moments", lambda: operators.moments(self._flat, self._problem))

    def _marginals(self) -> Scores:
        return self._problem.split(self._moments()[1])

    def _log_z(self) -> Tensor:
        if self._tracked() or "moments False" in self._cache:
            return self._moments()[0]
        return self._remember("log_z", lambda: operators.log_partition(self._flat, self._problem))

    def _best(self, k: int) -> Tensor:
        if k < 1:
            raise ValueError(f"k is {k}, but must be at least 1")
        flat = self._flat.detach()
        return self._remember(f"best {k}", lambda: operators.k_best(flat, k, *self._problem))

    def _cross_entropy(self, other: "ITG") -> Tensor:
        lengths = self._problem.lengths, other._problem.lengths
        check = self._validate_args and not torch.compiler.is_compiling()
        if (self.batch_shape, self.event_shape) != (other.batch_shape, other.event_shape) or (
            check and memory.holds_data(lengths[0]) and not torch.equal(*lengths)
        ):
            raise ValueError("the two distributions must have the same shapes and lengths")
        log_z, marginals = (self._with_cells() if other._has_cells() else self)._moments()
        score = expectation(marginals[:, : other._flat.shape[1]], other._flat)
        surprise = torch.where(other._log_z() == NEVER, torch.inf, other._log_z() - score)
        return torch.where(log_z == NEVER, 0.0, surprise)

    def _score(self, partners: Tensor) -> Tensor:
        """(paths, batch) for partners (paths, batch, n) that are one-to-one."""
        problem: Problem = self._problem
        scores = problem.split(self._flat)
        linked = partners >= 0
        nodes, counts = operators.parse(partners, *problem)
        pair = torch.arange(partners.shape[1], device=partners.device)[:, None]
        words = torch.arange(problem.n, device=partners.device)
        sources = torch.where(
            linked, scores.link[pair, words, partners * linked], scores.source_null
        )
        taken = (partners[..., None] == torch.arange(problem.m, device=partners.device)).any(2)
        rule, s, t, u, v = nodes.unbind(3)
        rules = torch.where(rule == STRAIGHT, scores.rules[:, :1], 0.0)
        rules = torch.where(rule == INVERTED, scores.rules[:, 1:], rules)
        total = sources.sum(2) + torch.where(taken, 0.0, scores.target_null).sum(2) + rules.sum(2)
        if scores.cells is not None:
            total = total + torch.where(t > 0, scores.cells[pair, s, t, u, v], 0.0).sum(2)
        missing = (counts == NO_TREE) | (partners[..., 0] == traceback.MISSING)
        return total.masked_fill(missing | (total == NEVER), NEVER)

    def _links(self, partners: Tensor) -> Tensor:
        n, m = self.event_shape
        links = partners[:, :, :n, None] == torch.arange(m, device=partners.device)
        return links.to(self._dtype).reshape(partners.shape[0], *self.batch_shape, n, m)

    def _shaped(self, values: Tensor, *shape: int) -> Tensor:
        """A copy, in the caller's shape and type, so that changing it leaves the cache alone."""
        cropped = values[(slice(None), *[slice(size) for size in shape])]
        return cropped.to(self._dtype, copy=True).reshape(*self.batch_shape, *shape)

    def _scalars(self, values: Tensor) -> Tensor:
        """Sums of scores overflow half precision, so they are at least float32."""
        dtype = torch.promote_types(self._dtype, torch.float32)
        return values.to(dtype, copy=True).reshape((*values.shape[:-1], *self.batch_shape))


@register_kl(ITG, ITG)
def _kl_divergence(p: ITG, q: ITG) -> Tensor:
    return p.kl(q)
