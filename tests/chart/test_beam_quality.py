"""A beam holds many good alignments, on scores of any kind."""

import itertools
import math

import pytest
import torch
from enumeration import NEVER, separable
from torch.testing import assert_close

from itg_torch import BLITG, ITG, LITG, SITG
from itg_torch.chart.core.canonical.keys import NO_CELL
from itg_torch.chart.itg.greedy import greedy_partners


def diagonal(n):
    return torch.eye(n).expand(4, n, n)


KINDS = {
    "flat": lambda n: (torch.zeros(4, n, n), 0.0),
    "noisy": lambda n: (torch.randn(4, n, n), 0.0),
    "loud": lambda n: (10 * torch.randn(4, n, n), 0.0),
    "masked": lambda n: (torch.randn(4, n, n).masked_fill(torch.rand(4, n, n) < 0.5, NEVER), 0.0),
    "weak nulls": lambda n: (torch.randn(4, n, n), -3.0),
    "no nulls": lambda n: (torch.randn(4, n, n), NEVER),
    "planted": lambda n: (torch.randn(4, n, n) - 5 + 9 * diagonal(n).roll(n // 3, 2), 0.0),
    "reversed": lambda n: (torch.randn(4, n, n) + 2 * diagonal(n).flip(2), 0.0),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_beam_of_8_does_what_a_window_of_4_does(kind):
    link, null = KINDS[kind](48)
    beam, window = ITG(link, null, null, beam=8), ITG(link, null, null, window=4)
    assert (beam.max >= window.max - 1e-3).all()
    assert (beam.marginals.sum((1, 2)) >= 0.8 * window.marginals.sum((1, 2))).all()


def test_on_noise_a_beam_finds_most_of_the_best_score():
    link = torch.randn(16, 32, 32)
    assert (ITG(link, beam=8).max / ITG(link).max).mean() > 0.85


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [2, 9, 40])
def test_no_pair_is_left_with_one_alignment(kind, n):
    link, null = KINDS[kind](n)
    has_several = ITG(link, null, null, window=2).log_count > 0
    assert (ITG(link, null, null, beam=4).log_count[has_several] > math.log(1.5)).all()


@pytest.mark.parametrize("grammar", [SITG, LITG, BLITG])
def test_a_grammars_beam_holds_on_noise(grammar):
    link = torch.randn(4, 24, 24)
    dist = grammar(link[..., None] if grammar is SITG else link, beam=8)
    window = ITG(link, window=4)
    assert (dist.max >= window.max - 1e-3).all()
    assert (dist.entropy() > 1).all()


def test_the_greedy_alignment_is_an_itgs_and_whole_where_it_can_be():
    orders = list(itertools.permutations(range(6)))
    gain = (torch.eye(6)[torch.tensor(orders)] * (2 + torch.rand(len(orders), 6, 1))) - 1
    for order, partners in zip(orders, greedy_partners(gain).tolist(), strict=True):
        kept = [j for j in partners if j >= 0]
        assert separable(kept)
        assert len(kept) == 6 if separable(order) else len(kept) >= 3


def test_all_back_ends_leave_out_the_same_tall_spans(backend):
    link = torch.randn(2, 22, 19, dtype=torch.float64)
    found, wanted = (ITG(link, beam=3, backend=name) for name in (backend, "cpu"))
    assert_close(found.marginals, wanted.marginals)
    assert (found._problem.kept[:, 8, 22] == NO_CELL).all()


def test_a_source_may_start_with_many_untranslated_words():
    link = torch.randn(4, 70, 40)
    link[:, :30] = -20
    assert (ITG(link, beam=8).log_count > 0.8 * ITG(link[:, 30:], beam=8).log_count).all()
