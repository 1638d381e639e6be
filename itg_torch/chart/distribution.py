"""The ITG distribution over alignments."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, register_kl
from torch.nn.functional import pad

from itg_torch.chart import arguments, autograd, divergence, gold, operators, traceback
from itg_torch.chart.arguments import Given, Lengths, Options, Score
from itg_torch.chart.leaves import Parse, leaves_of, links_of, score_of
from itg_torch.chart.scores import NEVER, Problem, Scores, by_link
from itg_torch.chart.transforms import anywhere, holds_data, is_tracked, may_be_differentiated
from itg_torch.chart.tree import Tree

Estimator = Literal["straight-through", "relaxed", "perturb-and-map"]


class ITG(Distribution):
    """A distribution over the alignments that an inversion transduction grammar allows.

    Each alignment counts once, the empty one included. It scores the sum of its links, its
    unaligned words, and the nodes of its one tree. The whole chart takes O(n^3 m^3) time and
    O(n^2 m^2) memory, so past some 50 words give a `window` or a `beam`.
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
        window: keeps the alignments in which the links under each inverted node lie within so many
            consecutive words on each side. Exact for that set, and linear in n m.
        beam: keeps so many target spans for each source span, chosen from the scores. Exact for the
            cells kept, so `log_partition` is a lower bound. Not with a window.
        phrases: (*batch, n, m, P, Q), at [i, j, p - 1, q - 1], of a leaf that links each of p
            source words from i with each of q target words from j, on top of those links' own
            scores. Or a mask. Without it, links are one-to-one.
        dtype: that the chart computes in: torch.float64, or torch.float32, which is the default on
            a device that has no other. Results have the type of `link`.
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
        window: int | None = None,
        beam: int | None = None,
        phrases: Tensor | None = None,
        dtype: torch.dtype | None = None,
        backend: str = "auto",
        max_memory: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        lengths = source_lengths, target_lengths
        self._flat, self._problem = arguments.pack(
            Given(link, source_null, target_null, straight, inverted, *lengths, cells, phrases),
            Options(backend, max_memory, window, beam, dtype),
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
        new = self._rescored(self._flat[rows], self._problem.rows(rows))
        new._batch_shape = torch.Size(batch_shape)
        return new

    @property
    def log_partition(self) -> Tensor:
        """(*batch,) the log of the total weight of all alignments."""
        return self._scalars(self._log_z())

    @property
    def marginals(self) -> Tensor:
        """(*batch, n, m) the probability of each link. Differentiable."""
        return self._shaped(by_link(self._marginals().leaf), *self.event_shape)

    @property
    def phrase_marginals(self) -> Tensor:
        """(*batch, n, m, P, Q) the probability of each leaf, indexed like `phrases`."""
        leaf = self._marginals().leaf
        return self._shaped(leaf, *self.event_shape, *leaf.shape[3:])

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
        links = links_of(self._best(1)[:, 0], self._problem).cpu()
        return [
            Tree.from_links(map(tuple, matrix.nonzero().tolist()), n, m, phrases=True)
            for matrix, (n, m) in zip(links, self._problem.lengths.tolist(), strict=True)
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
        return self._scalars(divergence.log_count(self._flat, self._problem))

    def topk(self, k: int) -> Tensor:
        """(k, *batch, n, m) the k best alignments, best first. Where they run out, no links."""
        return self._links(self._best(k))

    def kmax(self, k: int) -> Tensor:
        """(k, *batch) the scores of `topk`, and -inf where the alignments run out."""
        return self._scalars(self._score(self._best(k)))

    def log_prob(self, value: Tensor) -> Tensor:
        """(*sample, *batch) for links (*sample, *batch, n, m); -inf if no ITG makes them."""
        if self._validate_args and holds_data(value) and value.numel():  # torch fails on none
            self._validate_sample(value.to(self._dtype))
        problem, (n, m) = self._problem, self.event_shape
        chosen = (value != 0) & value.new_ones(*self.batch_shape, n, m, dtype=torch.bool)
        sample_shape = chosen.shape[: chosen.dim() - len(self.batch_shape) - 2]
        if chosen.shape[len(sample_shape) : -2] != self.batch_shape:
            return self.expand(chosen.shape[len(sample_shape) : -2]).log_prob(value)
        chosen = chosen.reshape(math.prod(sample_shape), self._flat.shape[0], n, m).transpose(0, 1)
        score = self._score(leaves_of(pad(chosen, (0, problem.m - m, 0, problem.n - n)), problem))
        log_prob = torch.where(score == NEVER, NEVER, score - self._log_z())
        return self._scalars(log_prob).reshape((*sample_shape, *self.batch_shape))

    def entropy(self) -> Tensor:
        """(*batch,) in nats; 0 for a pair with no possible alignment."""
        scored = self._with_cell_scores()
        return self._scalars(scored._cross_entropy(scored))

    def cross_entropy(self, other: "ITG") -> Tensor:
        """(*batch,) the expectation of `-other.log_prob`. The two batches broadcast."""
        p, q = self._comparable(other)
        return p._scalars(p._cross_entropy(q))

    def kl(self, other: "ITG") -> Tensor:
        """(*batch,) KL(self || other). `torch.distributions.kl_divergence` gives the same."""
        p, q = self._comparable(other)
        return p._scalars(p._cross_entropy(q) - p._cross_entropy(p))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """(*sample, *batch, n, m) exact samples."""
        flat = self._flat.detach()
        shape = (math.prod(sample_shape), flat.shape[0], traceback.decisions(self._problem))
        uniform = torch.rand(shape, dtype=flat.dtype, device=flat.device).transpose(0, 1)
        links = self._links(operators.sample(flat, uniform, *self._problem))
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
        flat, problem, (n, m) = self._flat, self._problem, self.event_shape

        def by_pair(links: Tensor) -> Tensor:
            if links.shape[-2:] != (n, m):
                raise ValueError(f"the gold has shape {tuple(links.shape)}, not (*batch, {n}, {m})")
            links = links.expand(*self.batch_shape, n, m).reshape(flat.shape[0], n, m)
            return pad(links, (0, problem.m - m, 0, problem.n - n))

        best, wider = gold.log_weight(flat, problem, by_pair(sure), by_pair(allowed))
        log_z = (self if problem.kept is None else self._rescored(flat, wider))._log_z()
        log_prob = torch.where(best == NEVER, NEVER, best - log_z)
        return self._scalars(log_prob - log_prob.detach().clamp(min=0))  # which is only rounding

    def _perturbed(self) -> "ITG":
        flat = self._flat
        uniform = torch.rand_like(flat[:, : self._problem.cells_start - 2])
        gumbel = -(-uniform.clamp(min=torch.finfo(flat.dtype).tiny).log()).log()
        gumbel = pad(gumbel, (0, flat.shape[1] - uniform.shape[1]))
        return self._rescored(flat + gumbel * self._problem.unpadded(flat), self._problem)

    def _tempered(self, temperature: float) -> "ITG":
        scored = self._with_cell_scores()
        return scored._rescored(scored._flat / temperature, scored._problem)

    def _rescored(self, flat: Tensor, problem: Problem) -> "ITG":
        new = copy.copy(self)
        new._flat, new._problem = flat, problem
        new._cache = {}
        return new

    def _with_cells(self) -> "ITG":
        """The same distribution, with cells among its features."""
        if self._problem.split(self._flat).cells is not None:
            return self
        return self._remember(
            "cells", lambda: self._rescored(*arguments.with_cells(self._flat, self._problem))
        )

    def _with_cell_scores(self) -> "ITG":
        """The same distribution, with all its scores among its features. A mask is no score."""
        cells = self._problem.cells
        return self if cells is None or cells.dtype == torch.bool else self._with_cells()

    def _remember(self, name: str, compute: Callable[[], Any]) -> Any:
        """A result made without a graph is never handed out where one is wanted."""
        key = f"{name} {torch.is_grad_enabled()}"
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def _moments(self) -> tuple[Tensor, Tensor]:
        return self._remember("moments", lambda: autograd.moments(self._flat, self._problem))

    def _marginals(self) -> Scores:
        return self._problem.split(self._moments()[1])

    def _log_z(self) -> Tensor:
        if is_tracked(self._flat) or f"moments {torch.is_grad_enabled()}" in self._cache:
            return self._moments()[0]
        return self._remember("log_z", lambda: autograd.log_partition(self._flat, self._problem))

    def _best(self, k: int) -> Tensor:
        """(batch, k, n) leaves."""
        if k < 1:
            raise ValueError(f"k is {k}, but must be at least 1")
        flat = self._flat.detach()
        if torch.compiler.is_compiling():  # where k may be a symbol
            return operators.k_best(flat, k, *self._problem)
        return self._remember(f"best {k}", lambda: operators.k_best(flat, k, *self._problem))

    def _comparable(self, other: "ITG") -> tuple["ITG", "ITG"]:
        """Both, with one batch shape, and with cells among their features if they need them."""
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
        if q._problem.scores(q._flat).cells is None:
            return p._with_cell_scores(), q
        return p._with_cells(), q._with_cells()

    def _cross_entropy(self, other: "ITG") -> Tensor:
        log_z, marginals = self._moments()
        score = divergence.expected_score(marginals, self._problem, other._flat, other._problem)
        surprise = torch.where(other._log_z() == NEVER, torch.inf, other._log_z() - score)
        if other is not self:
            outside = divergence.reaches_outside(self._flat.detach(), self._problem, other._problem)
            surprise = surprise.masked_fill(outside, torch.inf)
        return torch.where(log_z == NEVER, 0.0, surprise.to(log_z.dtype))

    def _score(self, leaves: Tensor) -> Tensor:
        """(paths, batch) for (batch, paths, n) leaves."""
        tree = Parse(*operators.trees(leaves, *self._problem))
        return score_of(leaves, tree, self._problem.scores(self._flat)).T

    def _links(self, leaves: Tensor) -> Tensor:
        n, m = self.event_shape
        links = links_of(leaves.transpose(0, 1), self._problem)[:, :, :n, :m]
        return links.to(self._dtype).contiguous().view(leaves.shape[1], *self.batch_shape, n, m)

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
