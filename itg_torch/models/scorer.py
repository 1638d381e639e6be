"""A small convolutional network over one pair's link matrix, with an ITG in its middle."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, silu

from itg_torch.chart.pruned.guided import parse_guided
from itg_torch.chart.pruned.guided_kernel import IN_TREE, Search
from itg_torch.models.settings import Settings

CELL_FEATURES, WORD_FEATURES, ENDINGS = 10, 8, 256
_GOLD_BONUS = 30.0  # nats: a link that is sure, or not possible, is as good as forced or forbidden
_TREE_WEIGHT = 0.3  # of the chart's loss against the links'


class Features(NamedTuple):
    """What the network sees of a pair."""

    cells: Tensor  # (CELL_FEATURES, n, m)
    traits: tuple[Tensor, Tensor]  # (n, WORD_FEATURES) and (m, WORD_FEATURES)
    symbols: tuple[Tensor, Tensor]  # (n, 2) and (m, 2): the word if common, and its ending


class Output(NamedTuple):
    """(n, m) each."""

    first: Tensor  # logits before the chart, which prune it
    link: Tensor  # the chart's scores
    leaves: Tensor  # of its best tree
    final: Tensor  # logits after it
    log_z: Tensor


class _GuidedChart(torch.autograd.Function):
    """Log Z of the pruned ITG, whose gradient is its marginals; those; and its best tree."""

    @staticmethod
    def forward(
        ctx: Any, link: Tensor, rules: Tensor, posterior: Tensor, search: Search, device: str | None
    ) -> Any:
        straight, inverted = rules.tolist()
        parses = parse_guided(
            np.array([[0, *link.shape]]),
            posterior.flatten().numpy(),
            link.detach().flatten().numpy(),
            search._replace(straight=straight, inverted=inverted),
            device=device,
        )
        marginals = torch.from_numpy(parses.marginals).view_as(link)
        leaves = torch.from_numpy(parses.marks == IN_TREE).view_as(link)
        ctx.save_for_backward(marginals, torch.from_numpy(parses.rules).float())
        ctx.mark_non_differentiable(marginals, leaves)
        return torch.from_numpy(parses.log_totals)[0], marginals, leaves

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, *_: Tensor) -> Any:
        links, rules = ctx.saved_tensors
        return gradient.float() * links, gradient.float() * rules, None, None, None


def _layer(generator: torch.Generator, kind: type[nn.Module], *sizes: int, **options: int) -> Any:
    """A layer with PyTorch's usual initial weights, but not from its global generator."""
    layer: Any = kind(*sizes, **options, device="meta")
    weight, bias = (
        torch.empty(x.shape, dtype=torch.float32, device="cpu") for x in (layer.weight, layer.bias)
    )
    bound = weight[0].numel() ** -0.5
    layer.weight = nn.Parameter(weight.uniform_(-bound, bound, generator=generator))
    layer.bias = nn.Parameter(bias.uniform_(-bound, bound, generator=generator))
    return layer


class _Block(nn.Module):
    """Looks at a cell's neighbours, and at its rivals in its row and column."""

    def __init__(self, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.near = _layer(generator, nn.Conv2d, width, width, 3, padding=1)
        self.row = _layer(generator, nn.Linear, width, width)
        self.column = _layer(generator, nn.Linear, width, width)

    def forward(self, x: Tensor) -> Tensor:
        """(n, m, width) to the same."""
        near = self.near(x[None].permute(0, 3, 1, 2))[0].permute(1, 2, 0)
        return x + silu(near + self.row(x.max(1).values)[:, None] + self.column(x.max(0).values))


class Scorer(nn.Module):
    def __init__(self, settings: Settings, generator: torch.Generator) -> None:
        super().__init__()
        self.settings = settings.scorer
        self.search = settings.itg.search()
        width = settings.scorer.width
        symbols = settings.scorer.words + 1 + ENDINGS

        def linear(inputs: int, outputs: int = width) -> nn.Linear:
            return _layer(generator, nn.Linear, inputs, outputs)

        self.cells = linear(CELL_FEATURES)
        self.traits = nn.ModuleList(linear(WORD_FEATURES) for _ in range(2))
        self.symbols = nn.Parameter(self.cells.weight.new_zeros(2, symbols, width))
        self.before = nn.Sequential(_Block(width, generator), _Block(width, generator))
        self.after = _Block(width, generator)
        self.heads = linear(width, 2)
        self.final = linear(width, 1)
        self.from_chart = linear(4)
        self.rules = nn.Parameter(self.cells.weight.new_zeros(2))

    def _dropped(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        if generator is None or not self.settings.dropout:
            return x
        kept = 1 - self.settings.dropout
        return x * torch.empty_like(x).bernoulli_(kept, generator=generator).div_(kept)

    def _before_chart(
        self, features: Features, dropout: torch.Generator | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The hidden layer, `Output.first` and `Output.link`."""
        source, target = (
            self.traits[side](features.traits[side])
            + self._dropped(self.symbols[side, symbols], dropout).sum(1)
            for side, symbols in enumerate(features.symbols)
        )
        cells = features.cells.permute(1, 2, 0)
        x = self.before(silu(self.cells(cells) + source[:, None] + target))
        prior = 4 * (cells[..., 0] + cells[..., 1]) - 5  # start from what the HMMs say
        first, link = (self.heads(x) + prior[..., None]).unbind(2)
        return x, first, link

    def _after_chart(self, x: Tensor, first: Tensor, marginals: Tensor, leaves: Tensor) -> Tensor:
        """`Output.final`."""
        if self.settings.use_itg:
            taken = marginals.sum(1, keepdim=True), marginals.sum(0, keepdim=True)
            views = torch.broadcast_tensors(marginals, leaves.float(), *taken)
            x = x + self.from_chart(torch.stack(views, 2))
        return self.final(self.after(x))[..., 0] + first

    def forward(
        self, features: Features, dropout: torch.Generator | None = None, device: str | None = None
    ) -> Output:
        """In training, `dropout` draws the symbols to leave out. The chart runs on `device`."""
        x, first, link = self._before_chart(features, dropout)
        log_z = x.new_zeros(())
        marginals = leaves = torch.zeros_like(link, dtype=torch.bool)
        if self.settings.use_itg:
            log_z, marginals, leaves = self._chart(link, first, device)
        return Output(first, link, leaves, self._after_chart(x, first, marginals, leaves), log_z)

    def decide(
        self, pairs: Iterable[Features], shapes: np.ndarray, device: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """By flat cell, the probabilities of links and the best trees' leaves.

        The network takes pair after pair, because padding would change a convolution's rounding.
        """
        hidden, first, link = zip(*(self._before_chart(pair, None) for pair in pairs), strict=True)
        posterior = torch.cat([logits.sigmoid().flatten() for logits in first]).numpy()
        marginals, leaves = np.zeros_like(posterior), np.zeros(len(posterior), bool)
        if self.settings.use_itg:
            straight, inverted = self.rules.tolist()
            search = self.search._replace(straight=straight, inverted=inverted)
            score = torch.cat([scores.flatten() for scores in link]).numpy()
            parses = parse_guided(shapes, posterior, score, search, device=device)
            marginals, leaves = parses.marginals, parses.marks == IN_TREE
        final = []
        for x, logits, (start, n, m) in zip(hidden, first, shapes.tolist(), strict=True):
            cells = slice(start, start + n * m)
            views = (torch.tensor(values[cells]).view(n, m) for values in (marginals, leaves))
            final.append(self._after_chart(x, logits, *views).sigmoid().flatten())
        return torch.cat(final).numpy(), leaves

    def _chart(
        self, link: Tensor, first: Tensor, device: str | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        return _GuidedChart.apply(link, self.rules, first.detach().sigmoid(), self.search, device)

    def loss(
        self, output: Output, sure: Tensor, possible: Tensor, device: str | None = None
    ) -> Tensor:
        """Cross-entropy of both sets of logits, and the chart's loss as in `nn.ITGLoss`."""
        loss = link_loss(output.first, sure, possible) / 2 + link_loss(output.final, sure, possible)
        if not self.settings.use_itg:
            return loss
        bonus = _GOLD_BONUS * (sure.float() + possible.float() - 1)
        log_gold, fitting, _ = self._chart(output.link + bonus, output.first, device)
        return loss + _TREE_WEIGHT * (output.log_z - log_gold + (fitting * bonus).sum())


def link_loss(logits: Tensor, sure: Tensor, possible: Tensor) -> Tensor:
    """A link that is only possible is worth half, as it is to the error rate."""
    wanted = (sure.float() + possible.float()) / 2
    return binary_cross_entropy_with_logits(logits, wanted, reduction="sum")
