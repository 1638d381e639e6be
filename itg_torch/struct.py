"""ITG for users of torch-struct, which this module needs and nothing else imports."""

from typing import Any, ClassVar

import torch
from torch import Tensor
from torch_struct import LogSemiring, StdSemiring, StructDistribution
from torch_struct.helpers import _Struct

from itg_torch.chart.core import memory
from itg_torch.chart.dense import reference
from itg_torch.chart.itg.distribution import ITG

__all__ = ["ITGCRF", "ITGStruct"]
_ZERO = -1e9  # torch-struct's semirings give NaN for -inf


class _Adapter:
    """Gives a torch-struct semiring the interface that the reference chart needs."""

    def __init__(self, semiring: Any, distributions: int) -> None:
        self.semiring, self.distributions = semiring, distributions
        self.mul = semiring.mul

    def convert(self, scores: Tensor) -> Tensor:
        if issubclass(self.semiring, StdSemiring):
            return self.semiring.convert(scores.exp())
        return self.convert_links([scores] * self.distributions)

    def convert_links(self, potentials: list[Tensor]) -> Tensor:
        finite = [part.double().clamp(min=_ZERO) for part in potentials]
        return self.semiring.convert(finite if self.distributions > 1 else finite[0])

    def sum(self, values: Tensor) -> Tensor:
        return self.semiring.sum(values, dim=-1)


def _distribution(link: Tensor, lengths: Any, options: dict[str, Any]) -> ITG:
    source, target = (None, None) if lengths is None else lengths
    return ITG(link, source_lengths=source, target_lengths=target, **options)


class ITGStruct(_Struct):
    """The reference chart under any of torch-struct's semirings, with `sum` and `marginals`.

    Potentials are (batch, n, m) links, in the semiring's own domain, and `lengths` is a pair
    (source, target). The options are `ITG`'s other scores, always as logarithms.
    """

    def __init__(self, semiring: Any = LogSemiring, **options: Any) -> None:
        super().__init__(semiring)
        self.options = options

    def logpartition(
        self, log_potentials: Tensor | list[Tensor], lengths: Any = None, force_grad: bool = False
    ) -> tuple[Tensor, list[Tensor]]:
        """Return the total in the semiring, and the tensors whose gradients are the marginals."""
        given = log_potentials if isinstance(log_potentials, list) else [log_potentials]
        links = [
            x.detach().requires_grad_() if force_grad and not x.requires_grad else x for x in given
        ]
        dist = _distribution(links[0].detach(), lengths, self.options | {"backend": "reference"})
        problem = dist._problem
        if any(
            self.options.get(name) is not None for name in ("window", "beam", "phrases", "dtype")
        ):
            raise ValueError(
                "torch-struct's semirings run on the whole chart of one-to-one links, in float64."
                " Leave out window, beam, phrases and dtype."
            )
        adapter = _Adapter(self.semiring, len(links))
        size = reference.pair_bytes(problem.n, problem.m, links[0].requires_grad) * len(links[0])
        memory.require(size * self.semiring.size(), problem)
        source, target = problem.words()
        real = source[:, :, None] & target[:, None, :]
        values = adapter.convert_links([torch.where(real, link, 0.0) for link in links])
        scores = reference.with_cell_scores(problem.scores(dist._flat), problem)
        total, _ = reference.inside(adapter, scores, problem.lengths, values)
        return total.to(links[0].dtype), links


class ITGCRF(StructDistribution):
    """`ITG` under torch-struct's names, on the fast back ends.

    Args:
        log_potentials: (batch, n, m) link scores.
        lengths: a pair (source, target) of (batch,) tensors.
        options: any of `ITG`'s other arguments.
    """

    struct = ITGStruct
    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, log_potentials: Tensor, lengths: Any = None, **options: Any) -> None:
        self._itg = _distribution(log_potentials, lengths, options)
        self._options = options
        super().__init__(log_potentials, lengths)

    def _struct(self, sr: Any = None) -> ITGStruct:
        return ITGStruct(sr or LogSemiring, **self._options)

    partition = property(lambda self: self._itg.log_partition)
    marginals = property(lambda self: self._itg.marginals)
    max = property(lambda self: self._itg.max)
    argmax = property(lambda self: self._itg.argmax)
    entropy = property(lambda self: self._itg.entropy())
    count = property(lambda self: self._itg.log_count.exp().round())

    def log_prob(self, value: Tensor) -> Tensor:
        return self._itg.log_prob(value)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._itg.sample(sample_shape)

    def gumbel_crf(self, temperature: float = 1.0) -> Tensor:
        return self._itg.rsample(temperature=temperature)

    def topk(self, k: int) -> Tensor:
        return self._itg.topk(k)

    def kmax(self, k: int) -> Tensor:
        return self._itg.kmax(k)

    def cross_entropy(self, other: "ITGCRF") -> Tensor:
        return self._itg.cross_entropy(other._itg)

    def kl(self, other: "ITGCRF") -> Tensor:
        return self._itg.kl(other._itg)
