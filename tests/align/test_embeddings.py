"""Aligning token vectors."""

import enumeration as truth
import pytest
import torch

from itg_torch import InputError, align_embeddings


def test_embeddings_with_subwords_special_tokens_and_padding():
    meaning = torch.randn(7, 32)
    source = meaning[torch.tensor([[6, 0, 1, 1, 2, 3, 6], [6, 4, 5, 6, 0, 0, 0]])]
    target = meaning[torch.tensor([[6, 0, 2, 2, 1, 3], [6, 5, 4, 6, 4, 4]])] + 0.3 * torch.randn(
        2, 6, 32
    )
    ids = {
        "source_word_ids": [[None, 0, 1, 1, 2, 3, None], [None, 0, 2, None]],
        "target_word_ids": torch.tensor([[-1, 0, 1, 1, 2, 3], [-1, 0, 1, -1, -1, -1]]),
    }
    first, second = align_embeddings(source.requires_grad_(), target.bfloat16(), **ids)
    assert (str(first.tree), second.links) == ("[ 0/0 < 1/2 2/1 > 3/3 ]", [(0, 1), (2, 0)])
    assert min(first.probabilities) > 0.9
    rescaled = align_embeddings(similarity=(1000 * source @ target.mT - 7).detach().numpy(), **ids)
    assert [result.links for result in rescaled] == [first.links, second.links]


def test_embeddings_give_only_orders_that_an_itg_has():
    similarity = truth.matrix([(0, 1), (1, 3), (2, 0), (3, 2)], 4, 4)
    (result,) = align_embeddings(similarity=[similarity], words=[(list("abcd"), list("wxyz"))])
    assert (len(result.links), result.source) == (3, list("abcd"))
    assert align_embeddings([torch.zeros(2, 3)], [torch.ones(2, 3)])[0].links == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either"),
        ({"similarity": torch.ones(2, 2)}, "batch first"),
        ({"similarity": torch.full((1, 2, 2), torch.nan)}, "NaN"),
        ({"source": torch.ones(1, 2, 3), "target": torch.ones(2, 2, 3)}, "batch sizes"),
        ({"source": torch.ones(1, 2, 3), "target": torch.ones(1, 2, 4)}, "one encoder"),
        ({"similarity": torch.ones(1, 2, 2), "source_word_ids": [[0, 1, 2]]}, "3 word ids"),
        ({"similarity": torch.ones(1, 1001, 2)}, "limit"),
    ],
)
def test_bad_embeddings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        align_embeddings(**options)
