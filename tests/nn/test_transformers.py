"""Attention within torch's own layers, and learning under a window or a beam."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from itg_torch import ITG
from itg_torch.nn import ITGAttention, ITGLoss

PADDING = torch.arange(6) >= torch.tensor([[6], [4]])


@pytest.mark.parametrize("batch_first", [False, True])
def test_in_an_encoder_padding_changes_nothing(batch_first):
    layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=batch_first)
    layer.self_attn = ITGAttention(8, 2, batch_first=batch_first, window=3)
    encoder = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False).eval()
    x = torch.randn(2, 6, 8)
    order = (0, 1, 2) if batch_first else (1, 0, 2)
    with torch.no_grad():
        together = encoder(x.permute(order), src_key_padding_mask=PADDING).permute(order)
        assert_close(together[1, :4], encoder(x[1, :4]))


def test_in_a_decoder_masks_are_obeyed_and_causality_refused():
    layer = nn.TransformerDecoderLayer(8, 2, 16, dropout=0.0, batch_first=True)
    layer.multihead_attn = ITGAttention(8, 2, beam=4, phrases=(1, 2))
    target, memory = torch.randn(2, 5, 8), torch.randn(2, 6, 8, requires_grad=True)
    mask = (torch.arange(6) == 2).expand(5, 6)
    output = layer(target, memory, memory_mask=mask, memory_key_padding_mask=PADDING)
    (output * torch.randn_like(output)).sum().backward()
    assert layer.multihead_attn.phrases.grad.any()
    assert memory.grad[0, 1].any()
    assert not memory.grad[1, 4:].any()
    with pytest.raises(ValueError, match="depend on later queries"):
        layer(target, memory, memory_mask=mask, memory_is_causal=True)


def test_masks_by_head_weights_and_dropout():
    layer, x = ITGAttention(8, 2, dropout=0.5).eval(), torch.randn(3, 4, 8)
    mask = torch.rand(6, 4, 4) < 0.3
    weights = layer(x, x, x, attn_mask=mask, average_attn_weights=False)[1]
    assert torch.equal(weights == 0, mask.view(3, 2, 4, 4))
    assert_close(layer(x, x, x, attn_mask=(~mask).float().log())[1], weights.mean(1))
    assert layer(x, x, x, need_weights=False)[1] is None
    dropped = layer.train()(x, x, x, attn_mask=mask, average_attn_weights=False)[1]
    assert_close(dropped, 2 * weights * (dropped > 0))
    assert 0.3 < dropped.count_nonzero() / weights.count_nonzero() < 0.7
    with pytest.raises(ValueError, match="attn_mask must be"):
        layer(x, x, x, attn_mask=mask[:3])


@pytest.mark.parametrize("supervised", [False, True])
@pytest.mark.parametrize("options", [{"window": 4}, {"beam": 4}])
def test_a_layer_learns_from_random_weights(options, supervised):
    """Each query must fetch what goes with the key that is like it."""
    layer = ITGAttention(32, **options)
    optimiser = torch.optim.Adam(layer.parameters(), 0.01)
    order = torch.arange(12).view(3, 4).flip(1).flatten()
    for _ in range(120):
        names, things = torch.randn(2, 4, 12, 16)
        keys, queries = torch.cat([names, things], 2), names[:, order].repeat(1, 1, 2)
        if supervised:
            loss = ITGLoss()(layer.distribution(queries, keys), torch.eye(12)[order])
        else:
            loss = (layer(queries, keys)[0][..., :16] - things[:, order]).square().mean()
        assert 0 <= loss < torch.inf
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    assert (layer(queries, keys)[1].argmax(2) == order).float().mean() > 0.9


def test_an_empty_batch_has_no_loss():
    link = torch.zeros(0, 3, 3, requires_grad=True)
    loss = ITGLoss()(ITG(link), link > 0)
    loss.backward()
    assert loss == 0


def test_phrases_take_one_to_many_gold_as_it_is():
    gold = torch.tensor([[0.0, 1, 1, 0], [1, 0, 0, 0], [1, 0, 0, 0]])
    for options in ({}, {"window": 3}, {"beam": 9}):
        dist = ITG(4 * gold.double() + torch.randn(3, 4), phrases=torch.zeros(2, 2), **options)
        assert_close(ITGLoss()(dist, gold), -dist.log_prob(gold))
