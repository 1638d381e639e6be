"""A small convolutional network over pairs' link matrices, with an ITG in its middle."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, embedding, silu

from itg_torch.align.settings import Settings
from itg_torch.chart.core import host
from itg_torch.chart.forest.buckets import Bucket
from itg_torch.chart.forest.guided import parse_guided
from itg_torch.chart.forest.guided_kernel import IN_TREE, Search
from itg_torch.runtime.arrays import offsets_of

WORD_FEATURES, ENDINGS = 8, 256
_GRID_FEATURES = 10
_ANSWER_FEATURES = 2  # more, for a network that corrects: the encoder's view, and the answer
_LAYER_FEATURES = 8  # more, for the shipped one, whose view of the encoder has nine features
_GOLD_BONUS = 30.0  # nats: a link that is sure, or not possible, is as good as forced or forbidden
_TREE_WEIGHT = 0.3  # of the chart's loss against the links'


class Features(NamedTuple):
    """What the network sees of a pair."""

    grid: np.ndarray  # (n, m, features)
    traits: tuple[np.ndarray, np.ndarray]  # (n, WORD_FEATURES) and (m, WORD_FEATURES)
    symbols: tuple[np.ndarray, np.ndarray]  # (n, 2) and (m, 2): the word if common, and its ending


class Padded(NamedTuple):
    """Some pairs' features as tensors, with the pairs first."""

    grid: Tensor
    traits: list[Tensor]
    symbols: list[Tensor]
    real: Tensor  # (pairs, n, m, 1) False in the padding
    shapes: np.ndarray  # as the guided chart takes them
    bucket: Bucket
    device: str | None

    @classmethod
    def of(cls, pairs: Sequence[Features], device: str | None) -> "Padded":
        def stacked(arrays: Sequence[np.ndarray]) -> Tensor:
            table = np.zeros((len(arrays), *np.max([x.shape for x in arrays], 0)), arrays[0].dtype)
            for row, array in zip(table, arrays, strict=True):
                row[tuple(map(slice, array.shape))] = array
            return host.send(table, torch.device(device or "cpu"))

        lengths = np.array([pair.grid.shape[:2] for pair in pairs])
        shapes = np.column_stack([offsets_of(lengths.prod(1))[:-1], lengths])
        bucket = Bucket.of(shapes, np.arange(len(pairs)))
        grid = stacked([pair.grid for pair in pairs])
        traits = [stacked([pair.traits[side] for pair in pairs]) for side in range(2)]
        symbols = [stacked([pair.symbols[side] for pair in pairs]) for side in range(2)]
        real = host.send(bucket.real[..., None], grid.device)
        return cls(grid, traits, symbols, real, shapes, bucket, device)


class Output(NamedTuple):
    """The scorer's results, each (pairs, n, m) but for the last."""

    first: Tensor  # logits before the chart, which prune it
    link: Tensor  # the chart's scores
    leaves: Tensor  # of its best tree
    final: Tensor  # logits after it
    log_z: Tensor  # () summed over the pairs


class _GuidedChart(torch.autograd.Function):
    """Gives the pruned ITG's summed log Z, its marginals and its best trees.

    Only log Z has a gradient.
    """

    @staticmethod
    def forward(
        ctx: Any, link: Tensor, rules: Tensor, posterior: Tensor, search: Search, pairs: Padded
    ) -> Any:
        straight, inverted = rules.tolist()
        bucket = pairs.bucket
        search = search._replace(straight=straight, inverted=inverted)
        guide, scores = host.read(torch.stack([posterior, link]))[:, bucket.real]
        parses = parse_guided(pairs.shapes, guide, scores, search, device=pairs.device)
        tables = bucket.padded(parses.marginals), bucket.padded(parses.marks == IN_TREE)
        marginals, leaves, counts = (host.send(x, link.device) for x in (*tables, parses.rules))
        ctx.save_for_backward(marginals, counts.float())
        ctx.mark_non_differentiable(marginals, leaves)
        return host.send(parses.log_totals, link.device).sum(), marginals, leaves

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, *_: Tensor) -> Any:
        links, rules = ctx.saved_tensors
        return gradient.float() * links, gradient.float() * rules, None, None, None


def _layer(generator: torch.Generator, kind: type[nn.Module], *sizes: int, **options: int) -> Any:
    """Make a layer with PyTorch's usual initial weights, drawn from a generator of its own."""
    layer: Any = kind(*sizes, **options, device="meta")
    weight, bias = (
        torch.empty(x.shape, dtype=torch.float32, device="cpu") for x in (layer.weight, layer.bias)
    )
    bound = weight[0].numel() ** -0.5
    layer.weight = nn.Parameter(weight.uniform_(-bound, bound, generator=generator))
    layer.bias = nn.Parameter(bias.uniform_(-bound, bound, generator=generator))
    return layer


class _Block(nn.Module):
    """A residual block that looks at a word pair's neighbours, and at its rivals in its row and
    column.
    """

    def __init__(self, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.near = _layer(generator, nn.Conv2d, width, width, 3, padding=1)
        self.row = _layer(generator, nn.Linear, width, width)
        self.column = _layer(generator, nn.Linear, width, width)

    def forward(self, x: Tensor, real: Tensor) -> Tensor:
        """Transform (pairs, n, m, width) features, without seeing the padding."""
        near = self.near((x * real).permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        rivals = torch.where(real, x, -1e4)
        row, column = (rivals.max(axis, keepdim=True).values for axis in (2, 1))
        return x + silu(near + self.row(row) + self.column(column))


class Scorer(nn.Module):
    def __init__(self, settings: Settings, generator: torch.Generator) -> None:
        super().__init__()
        self.settings = settings.scorer
        self.search = settings.itg.search()
        width = settings.scorer.width
        symbols = settings.scorer.words + 1 + ENDINGS

        def linear(inputs: int, outputs: int = width) -> nn.Linear:
            return _layer(generator, nn.Linear, inputs, outputs)

        # Stored models know this layer, which reads the grid, by this name.
        self.cells = linear(
            _GRID_FEATURES
            + _ANSWER_FEATURES * self.settings.corrects
            + _LAYER_FEATURES * self.settings.sees_layers
        )
        self.traits = nn.ModuleList(linear(WORD_FEATURES) for _ in range(2))
        self.symbols = nn.Parameter(self.cells.weight.new_zeros(2, symbols, width))
        self.before = nn.ModuleList(_Block(width, generator) for _ in range(2))
        self.after = _Block(width, generator)
        self.heads = linear(width, 2)
        self.final = linear(width, 1)
        self.from_chart = linear(4)
        self.rules = nn.Parameter(self.cells.weight.new_zeros(2))
        for weight in self.rules, *self.from_chart.parameters():
            weight.requires_grad_(self.settings.use_itg)

    def _dropped(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        if generator is None or not self.settings.dropout:
            return x
        kept = 1 - self.settings.dropout
        mask = torch.empty(x.shape, dtype=x.dtype, device="cpu").bernoulli_(
            kept, generator=generator
        )
        return x * host.send(mask.numpy() / kept, x.device)

    def _before_chart(self, pairs: Padded, dropout: torch.Generator | None) -> Tensor:
        source, target = (
            self.traits[side](pairs.traits[side])
            + self._dropped(embedding(symbols, self.symbols[side]), dropout).sum(2)
            for side, symbols in enumerate(pairs.symbols)
        )
        x = silu(self.cells(pairs.grid) + source[:, :, None] + target[:, None])
        for block in self.before:
            x = block(x, pairs.real)
        return x

    def forward(self, pairs: Padded, dropout: torch.Generator | None = None) -> Output:
        """Score every link.

        In training, `dropout` is the generator that draws the symbols to leave out.
        """
        x = self._before_chart(pairs, dropout)
        prior = 4 * (pairs.grid[..., 0] + pairs.grid[..., 1]) - 5  # start from what the HMMs say
        first, link = (self.heads(x) + prior[..., None]).unbind(3)
        log_z, leaves = link.new_zeros(()), torch.zeros_like(link, dtype=torch.bool)
        if self.settings.use_itg:
            log_z, marginals, leaves = self._chart(link, first, pairs)
            taken = marginals.sum(2, keepdim=True), marginals.sum(1, keepdim=True)
            views = torch.broadcast_tensors(marginals, leaves.float(), *taken)
            x = x + self.from_chart(torch.stack(views, 3))
        final = self.final(self.after(x, pairs.real))[..., 0] + first
        return Output(first, link, leaves, final, log_z)

    def _chart(self, link: Tensor, first: Tensor, pairs: Padded) -> tuple[Tensor, Tensor, Tensor]:
        return _GuidedChart.apply(link, self.rules, first.detach().sigmoid(), self.search, pairs)

    def loss(self, pairs: Padded, output: Output, gold: Tensor) -> Tensor:
        """Sum the cross-entropy of both sets of logits, and the chart's loss as in `nn.ITGLoss`."""
        loss = link_loss(pairs, output.first, gold) / 2 + link_loss(pairs, output.final, gold)
        return loss + self.tree_loss(pairs, output, gold) if self.settings.use_itg else loss

    def tree_loss(self, pairs: Padded, output: Output, gold: Tensor) -> Tensor:
        """Return the chart's part of the loss, for (sure, possible) links."""
        bonus = _GOLD_BONUS * (gold.float().sum(0) - 1)
        log_gold, fitting, _ = self._chart(output.link + bonus, output.first, pairs)
        return _TREE_WEIGHT * (output.log_z - log_gold + (fitting * bonus).sum())


def link_loss(pairs: Padded, logits: Tensor, gold: Tensor) -> Tensor:
    """Sum the cross-entropy against (sure, possible) links.

    A merely possible link has the target 0.5.
    """
    real = pairs.real[..., 0].float()
    return binary_cross_entropy_with_logits(logits, gold.float().mean(0), real, reduction="sum")
