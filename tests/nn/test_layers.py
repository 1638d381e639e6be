"""Attention and the loss, against enumeration."""

import enumeration as truth
import pytest
import torch
import torch.utils.checkpoint
from enumeration import random_scores
from torch.testing import assert_close

from itg_torch import ITG
from itg_torch.nn import ITGAttention, ITGLoss


@pytest.mark.parametrize("as_float", [False, True])
def test_attention_ignores_padding_wherever_it_is(as_float):
    layer = ITGAttention(8, 2, kdim=6, vdim=6)
    query, key = torch.randn(2, 4, 8), torch.randn(2, 5, 6)
    masks = [
        torch.tensor([[0, 0, 0, 1], [1, 0, 0, 0]]),
        torch.tensor([[1, 0, 1, 0, 0], [0, 0, 0, 1, 1]]),
    ]
    in_query, in_key = (mask == 0 for mask in masks)
    query[~in_query] = key[~in_key] = torch.nan
    masks = [(1.0 - mask).log() if as_float else mask.bool() for mask in masks]
    output, weights = layer(query, key, key, masks[1], query_padding_mask=masks[0])
    for pair in range(2):
        alone = layer(query[pair, in_query[pair]], key[pair, in_key[pair]])
        assert_close(output[pair, in_query[pair]], alone[0])
        assert_close(weights[pair].sum(), alone[1].sum())
    output.sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in layer.parameters())


def test_attention_trains_under_autocast():
    layer, x = ITGAttention(8), torch.randn(2, 4, 8)
    with torch.autocast("cpu"):
        output, weights = layer(x, x)
    output.float().sum().backward()
    assert_close(weights.float(), layer(x, x)[1], atol=0.02, rtol=0)
    assert layer.rules.grad.any()


@pytest.mark.parametrize("deviation", [1, 300])
@pytest.mark.parametrize(
    ("sure", "possible"),
    [
        ([(0, 1), (1, 0), (3, 3)], []),
        ([(0, 0)], [(1, 1), (1, 2), (2, 1), (0, 3)]),
        ([(0, 0), (0, 1), (2, 3), (3, 3)], [(1, 2)]),
        ([(0, 1), (1, 3), (2, 0), (3, 2)], []),
        ([], []),
    ],
    ids=["itg", "possible", "one-to-many", "inside-out", "none"],
)
def test_loss_sums_the_alignments_that_fit_best(sure, possible, deviation):
    scores = random_scores(4, 4, deviation)
    link = scores["link"].requires_grad_()
    fit = torch.tensor(
        [
            len({*links} & {*sure}) if {*links} <= {*sure, *possible} else -1
            for links in truth.alignments(4, 4)
        ]
    )
    wanted = -truth.scores_of(**scores).log_softmax(0)[fit == fit.max()].logsumexp(0)
    loss = ITGLoss()(ITG(**scores), truth.matrix(sure, 4, 4), truth.matrix(possible, 4, 4))
    assert_close(*([value, *torch.autograd.grad(value, link)] for value in (loss, wanted)))


@pytest.mark.parametrize(
    "call",
    [
        lambda layer, *inputs: torch.utils.checkpoint.checkpoint(
            layer, *inputs, use_reentrant=True
        ),
        lambda layer, *inputs: torch.func.vmap(layer)(*inputs),
        lambda layer, *inputs: layer(*(x.clone() for x in inputs)),
    ],
    ids=["checkpoint", "vmap", "copies"],
)
def test_padded_self_attention_is_recognised_by_its_values(call):
    layer = ITGAttention(6, 2).double()
    x = torch.randn(2, 4, 6, dtype=torch.float64, requires_grad=True)
    output = call(layer, x, x, x, torch.arange(4) >= torch.tensor([[4], [2]]))[0]
    short = x[1:, :2]
    torch.testing.assert_close(output[1:, :2], layer(short, short, short)[0])


@pytest.mark.parametrize("widths", [{}, {"kdim": 6, "vdim": 5}])
def test_attention_takes_the_weights_of_softmax_attention(widths):
    """With one key, softmax gives it a weight of 1, and the ITG some weight below that."""
    softmax = torch.nn.MultiheadAttention(8, 1, batch_first=True, **widths)
    for parameter in softmax.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    layer = ITGAttention(8, 1, **widths)
    missing, unexpected = layer.load_state_dict(softmax.state_dict(), strict=False)
    assert not unexpected
    assert all(name == "rules" or "_null." in name for name in missing)
    query, key, value = (torch.randn(2, 3, widths.get(x, 8)) for x in ("", "kdim", "vdim"))
    output, weight = layer(query[:, :1], key[:, :1], value[:, :1])
    bias = softmax.out_proj.bias
    assert_close(
        output, bias + weight * (softmax(query[:, :1], key[:, :1], value[:, :1])[0] - bias)
    )
    # With one query, a link's odds are its score's, over that of its key's null.
    scores = layer.distribution(query[:, :1], key).marginals[:, 0].log() + layer.key_null(key).mT
    assert_close(scores.softmax(2), softmax(query[:, :1], key, value)[1])
