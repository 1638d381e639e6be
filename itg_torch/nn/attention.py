"""Attention whose weights are the marginals of an ITG."""

import torch
from torch import Tensor, nn

from itg_torch.chart.distribution import ITG


class ITGAttention(nn.Module):
    """Each query attends to the key that it is linked with, in expectation over ITG alignments.

    A stand-in for batch-first `nn.MultiheadAttention`. Links are one-to-one, so both the rows and
    the columns of the weights sum to at most 1; the rest is the chance of having no link. Each
    head learns its scores for nulls and for straight and inverted nodes.

    Args:
        embed_dim: of the queries and the output.
        num_heads: each costs one chart.
        kdim: of the keys, if not `embed_dim`.
        vdim: of the values, if not `embed_dim`.
        backend: as for `ITG`.
    """

    def __init__(
        self,
        embed_dim: int,
        num_heads: int = 1,
        *,
        kdim: int | None = None,
        vdim: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        if num_heads < 1 or embed_dim % num_heads:
            raise ValueError(f"embed_dim {embed_dim} must be a multiple of num_heads {num_heads}")
        self.num_heads, self.backend = num_heads, backend
        self.query = nn.Linear(embed_dim, embed_dim)
        self.query_null = nn.Linear(embed_dim, num_heads)
        self.key = nn.Linear(kdim or embed_dim, embed_dim)
        self.key_null = nn.Linear(kdim or embed_dim, num_heads)
        self.value = nn.Linear(vdim or embed_dim, embed_dim)
        self.out = nn.Linear(embed_dim, embed_dim)
        self.rules = nn.Parameter(torch.zeros(2, num_heads))

    def _heads(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (self.num_heads, -1)).transpose(-2, -3)

    def distribution(
        self,
        query: Tensor,
        key: Tensor,
        key_padding_mask: Tensor | None = None,
        *,
        query_padding_mask: Tensor | None = None,
    ) -> ITG:
        """The ITG behind the weights, with batch shape (batch, heads), for a loss or for trees."""
        query, query_padding, query_bias = _padding("query", query, query_padding_mask)
        key, key_padding, key_bias = _padding("key", key, key_padding_mask)
        q, k = self._heads(self.query(query)), self._heads(self.key(key))
        bias = query_bias[..., None, :, None] + key_bias[..., None, None, :]
        return ITG(
            q @ k.mT / q.shape[-1] ** 0.5 + bias.to(q.dtype),
            self.query_null(query).masked_fill(query_padding[..., None], 0.0).mT,
            self.key_null(key).masked_fill(key_padding[..., None], 0.0).mT,
            straight=self.rules[0],
            inverted=self.rules[1],
            source_lengths=_lengths(query_padding),
            target_lengths=_lengths(key_padding),
            backend=self.backend,
            validate_args=False,
        )

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor | None = None,
        key_padding_mask: Tensor | None = None,
        *,
        query_padding_mask: Tensor | None = None,
        average_attn_weights: bool = True,
    ) -> tuple[Tensor, Tensor]:
        """Attend.

        Args:
            query: (batch, n, embed_dim).
            key: (batch, m, kdim).
            value: (batch, m, vdim); the keys by default.
            key_padding_mask: (batch, m), True at padding, which may lie anywhere. A float mask is
                added to the link scores, and -inf is padding.
            query_padding_mask: (batch, n) likewise. Padded queries would compete for the keys.
            average_attn_weights: False keeps an axis for the heads.

        Returns:
            (batch, n, embed_dim) the output, and (batch, n, m) the weights.
        """
        dist = self.distribution(
            query, key, key_padding_mask, query_padding_mask=query_padding_mask
        )
        value = _padding("key", key if value is None else value, key_padding_mask)[0]
        weights = dist.marginals
        mixed = (weights @ self._heads(self.value(value))).transpose(-2, -3).flatten(-2)
        return self.out(mixed), weights.mean(-3) if average_attn_weights else weights


def _padding(name: str, x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The vectors with their padding zeroed, where the padding is, and a bias on links."""
    bias = x.new_zeros(x.shape[:-1])
    if mask is not None:
        if mask.shape != bias.shape or not (mask.dtype == torch.bool or mask.is_floating_point()):
            raise ValueError(
                f"{name}_padding_mask must be bool (True at padding) or float, of shape"
                f" {tuple(bias.shape)}, not {mask.dtype} of shape {tuple(mask.shape)}"
            )
        bias = bias.masked_fill(mask, -torch.inf) if mask.dtype == torch.bool else mask
    padding = bias == -torch.inf
    return x.masked_fill(padding[..., None], 0.0), padding, bias


def _lengths(padding: Tensor) -> Tensor:
    """(batch, 1) up to the last real word. Earlier padding simply cannot be linked."""
    return ((~padding).flip(-1).cumsum(-1) > 0).sum(-1, keepdim=True)
