"""Attention whose weights are the marginals of an ITG."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from itg_torch.chart.core.arguments import Options, check_count
from itg_torch.chart.itg.arguments import phrase_sizes
from itg_torch.chart.itg.distribution import ITG


class ITGAttention(nn.Module):
    """Each query attends to the key that it is linked with, in expectation over ITG alignments.

    A stand-in for `nn.MultiheadAttention`, also within torch's Transformer layers. Without
    `phrases`, links are one-to-one, so both the rows and the columns of the weights sum to at most
    1; the rest is the chance of having no link. Each head learns its scores for nulls and for
    straight and inverted nodes. `load_state_dict(..., strict=False)` takes all the other weights
    from an `nn.MultiheadAttention`.

    It is never causal. Queries compete for keys, so a query's weights depend on later queries,
    whatever the mask. That leaks the future into a decoder that is trained left to right.

    Args:
        embed_dim: of the queries and the output.
        num_heads: each costs one chart.
        dropout: on the weights, in training.
        kdim: of the keys, if not `embed_dim`.
        vdim: of the values, if not `embed_dim`.
        batch_first: False takes and gives (length, batch, features).
        phrases: (P, Q) the most queries and keys in a leaf. Each head learns a score for each size.
        window: as for `ITG`, like `beam`, `backend` and `max_memory`.
        dtype: that the chart computes in, as for `ITG`. It is not the parameters' type.
    """

    # Torch's Transformer layers read these two, and then leave out their own fused attention.
    in_proj_bias = None
    _qkv_same_embed_dim = False
    # For modules that were pickled without them.
    dropout = 0.0
    batch_first = True
    window = beam = chart_dtype = max_memory = None
    _has_phrases = False

    def __init__(
        self,
        embed_dim: int,
        num_heads: int = 1,
        dropout: float = 0.0,
        *,
        kdim: int | None = None,
        vdim: int | None = None,
        batch_first: bool = True,
        window: int | None = None,
        beam: int | None = None,
        phrases: tuple[int, int] | None = None,
        dtype: torch.dtype | None = None,
        backend: str = "auto",
        max_memory: int | None = None,
    ) -> None:
        super().__init__()
        if num_heads < 1 or embed_dim % num_heads:
            raise ValueError(f"embed_dim {embed_dim} must be a multiple of num_heads {num_heads}")
        if not 0 <= dropout <= 1:
            raise ValueError(f"dropout is {dropout}, but must lie between 0 and 1")
        Options(backend, max_memory, window, beam, dtype).check()
        self.embed_dim = embed_dim
        self.num_heads = num_heads
        self.dropout = dropout
        self.batch_first = batch_first
        self.window = window
        self.beam = beam
        self.chart_dtype = dtype
        self.backend = backend
        self.max_memory = max_memory
        self.query = nn.Linear(embed_dim, embed_dim)
        self.query_null = nn.Linear(embed_dim, num_heads)
        self.key = nn.Linear(kdim or embed_dim, embed_dim)
        self.key_null = nn.Linear(kdim or embed_dim, num_heads)
        self.value = nn.Linear(vdim or embed_dim, embed_dim)
        self.out = nn.Linear(embed_dim, embed_dim)
        self.rules = nn.Parameter(torch.zeros(2, num_heads))
        if phrases is not None:
            if not isinstance(phrases, (tuple, list)) or len(phrases) != 2:
                raise ValueError("phrases must be (P, Q), the most queries and keys in a leaf")
            for size in phrases:
                check_count("a size in phrases", size)
            self.phrases = nn.Parameter(torch.zeros(num_heads, 1, 1, *phrases))
            self._has_phrases = True
            phrase_sizes(self.phrases, window)

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Also take the weights of `nn.MultiheadAttention`. Torch has subclasses override this."""
        _rename_softmax_weights(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _heads(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (self.num_heads, -1)).transpose(-2, -3)

    def _batch_first(self, x: Tensor) -> Tensor:
        """Move the batch axis to the front, or back again."""
        return x if self.batch_first else x.transpose(0, -2)

    def distribution(
        self,
        query: Tensor,
        key: Tensor,
        key_padding_mask: Tensor | None = None,
        *,
        attn_mask: Tensor | None = None,
        query_padding_mask: Tensor | None = None,
    ) -> ITG:
        """Return the ITG behind the weights, whose batch shape is (batch, heads)."""
        query, given_key = self._batch_first(query), self._batch_first(key)
        key, key_padding, key_bias = _padding("key", given_key, key_padding_mask)
        if query_padding_mask is None and key_padding_mask is not None and query.shape == key.shape:
            query_padding_mask = torch.where(_are_same(query, given_key), key_bias, 0.0)
        query, query_padding, query_bias = _padding("query", query, query_padding_mask)
        q, k = self._heads(self.query(query)), self._heads(self.key(key))
        bias = query_bias[..., None, :, None] + key_bias[..., None, None, :]
        link = q @ k.mT / q.shape[-1] ** 0.5 + bias.to(q.dtype)
        return ITG(
            link if attn_mask is None else _masked(link, attn_mask),
            self.query_null(query).masked_fill(query_padding[..., None], 0.0).mT,
            self.key_null(key).masked_fill(key_padding[..., None], 0.0).mT,
            straight=self.rules[0],
            inverted=self.rules[1],
            source_lengths=_lengths(query_padding),
            target_lengths=_lengths(key_padding),
            window=self.window,
            beam=self.beam,
            phrases=self.phrases if self._has_phrases else None,
            dtype=self.chart_dtype,
            backend=self.backend,
            max_memory=self.max_memory,
            validate_args=False,
        )

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor | None = None,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
        *,
        query_padding_mask: Tensor | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        """Attend from the queries to the values.

        Args:
            query: (batch, n, embed_dim).
            key: (batch, m, kdim).
            value: (batch, m, vdim); the keys by default.
            key_padding_mask: (batch, m), True at padding, which may lie anywhere. A float mask is
                added to the link scores, and -inf is padding.
            need_weights: False gives None for them.
            attn_mask: (n, m) or (batch * heads, n, m), True where a link is forbidden. A float mask
                is added to the link scores.
            average_attn_weights: False keeps an axis for the heads.
            is_causal: must be False.
            query_padding_mask: (batch, n) like the keys'. Padded queries would compete for the
                keys. A sequence whose queries equal its keys takes the keys' mask by default.

        Returns:
            (batch, n, embed_dim) the output, and (batch, n, m) the weights.
        """
        if is_causal:
            raise ValueError(
                "ITGAttention cannot be causal: a query's weights depend on later queries, which"
                " leaks the future into a decoder that is trained left to right. Use"
                " nn.MultiheadAttention there."
            )
        dist = self.distribution(
            query, key, key_padding_mask, attn_mask=attn_mask, query_padding_mask=query_padding_mask
        )
        value = self._batch_first(key if value is None else value)
        value = _padding("key", value, key_padding_mask)[0]
        weights = nn.functional.dropout(dist.marginals, self.dropout, self.training)
        mixed = (weights @ self._heads(self.value(value))).transpose(-2, -3).flatten(-2)
        output = self._batch_first(self.out(mixed))
        if not need_weights:
            return output, None
        return output, weights.mean(-3) if average_attn_weights else weights


def _rename_softmax_weights(state: dict[str, Tensor], prefix: str) -> None:
    """Give the projections of an `nn.MultiheadAttention` this layer's names, if `state` has any.

    Biases that it lacks become zeros.
    """
    if prefix + "in_proj_weight" in state:
        weights = list(state.pop(prefix + "in_proj_weight").chunk(3))
    elif prefix + "q_proj_weight" in state:
        weights = [state.pop(f"{prefix}{letter}_proj_weight") for letter in "qkv"]
    else:
        return
    weights.append(state.pop(prefix + "out_proj.weight"))
    size = len(weights[0])
    biases = list(state.pop(prefix + "in_proj_bias", weights[0].new_zeros(3 * size)).chunk(3))
    biases.append(state.pop(prefix + "out_proj.bias", weights[0].new_zeros(size)))
    for name, weight, bias in zip(("query", "key", "value", "out"), weights, biases, strict=True):
        state[f"{prefix}{name}.weight"], state[f"{prefix}{name}.bias"] = weight, bias


def _are_same(query: Tensor, key: Tensor) -> Tensor:
    """Tell (batch, 1) which sequences attend to themselves.

    This compares values, because `vmap`, checkpoints and hooks hand a layer new tensor objects.
    """
    is_equal = (query == key) | (query.isnan() & key.isnan())
    return is_equal.flatten(-2).all(-1, keepdim=True)


def _masked(link: Tensor, mask: Tensor) -> Tensor:
    by_head = (math.prod(link.shape[:-2]), *link.shape[-2:])
    wanted = by_head if mask.dim() == 3 else by_head[1:]
    if mask.shape != wanted or not (mask.dtype == torch.bool or mask.is_floating_point()):
        raise ValueError(
            f"attn_mask must be bool (True forbids a link) or float, of shape {by_head[1:]} or"
            f" {by_head}, not {mask.dtype} of shape {tuple(mask.shape)}"
        )
    mask = mask.reshape(link.shape) if mask.dim() == 3 else mask
    return (
        link.masked_fill(mask, -torch.inf)
        if mask.dtype == torch.bool
        else link + mask.to(link.dtype)
    )


def _padding(name: str, x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Return the vectors with their padding zeroed, a mask of that padding, and a bias on links."""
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
    """Count (batch, 1) the words up to the last real one.

    Earlier padding simply cannot be linked.
    """
    return ((~padding).flip(-1).cumsum(-1) > 0).sum(-1, keepdim=True)
