"""Scores and masks that could give a wrong number in silence."""

import math
import subprocess
import sys

import pytest
import torch
from enumeration import Listed
from torch.testing import assert_close

from itg_torch import ITG, SITG

CHARTS = [{}, {"window": 2}, {"beam": 10}]


@pytest.mark.parametrize("options", CHARTS)
@pytest.mark.parametrize("has_phrases", [False, True])
def test_tiny_null_marginals_keep_their_relative_precision(backend, options, has_phrases):
    scores = {
        "link": 50 * torch.eye(4, dtype=torch.float64) + torch.randn(4, 4),
        "source_null": torch.randn(4, dtype=torch.float64, requires_grad=True),
        "target_null": torch.randn(4, dtype=torch.float64),
    }
    if has_phrases:
        scores["phrases"] = torch.randn(4, 4, 2, 2, dtype=torch.float64) - 60
        scores["phrases"][:, :, 0, 0] = 0
    dist, listed = (
        ITG(**scores, **options, backend=backend),
        Listed(options.get("window"), **scores),
    )
    wanted = listed.expected("source_null")
    assert 0 < wanted.max() < 1e-15
    assert_close(dist.source_null_marginals, wanted, rtol=1e-6, atol=0)
    assert_close(dist.target_null_marginals, listed.expected("target_null"), rtol=1e-6, atol=0)
    (gradient,) = torch.autograd.grad(dist.log_partition, scores["source_null"])
    assert_close(gradient, wanted, rtol=1e-6, atol=0)


@pytest.mark.parametrize("options", CHARTS)
@pytest.mark.parametrize("scale", [1e3, 1e6])
def test_float32_is_accurate_where_large_offsets_cancel(options, scale):
    source, target = scale * torch.randn(2, 8, 4)
    link = torch.randn(8, 4, 4) + source[:, :, None] + target[:, None]
    wanted = ITG(link, source, target, **options).marginals
    found = ITG(link, source, target, dtype=torch.float32, **options).marginals
    assert_close(found, wanted, rtol=0, atol=1e-3)


@pytest.mark.parametrize("grammar", [ITG, SITG])
def test_a_beam_shows_a_nan_that_it_would_prune(grammar, backend):
    link = 9 * torch.eye(5).repeat(2, 1, 1)
    link[0, 0, 4] = math.nan
    link = link if grammar is ITG else link[..., None]
    dist = grammar(link, beam=1, backend=backend, validate_args=False)
    assert dist.log_partition.isnan().tolist() == [True, False]


@pytest.mark.parametrize(
    "make",
    [
        lambda link, mask: ITG(link, cells=mask[:, :, None, None]),
        lambda link, mask: SITG(link[..., None], source_spans=mask),
    ],
    ids=["cells", "spans"],
)
def test_a_uint8_mask_forbids_and_other_integer_masks_are_refused(make):
    link, mask = torch.randn(3, 3), torch.ones(4, 4, dtype=torch.bool)
    mask[0, 2] = False
    wanted = make(link, mask).log_partition
    assert wanted < make(link, mask | True).log_partition
    assert make(link, mask.to(torch.uint8)).log_partition == wanted
    with pytest.raises(ValueError, match=r"\.bool\(\) for a mask"):
        make(link, mask.long())


def in_a_new_process(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True).strip()


def test_the_checks_stay_on_after_something_else_is_compiled():
    code = """
import torch
from itg_torch import ITG
torch.compile(lambda x: 2 * x, backend="eager")(torch.ones(1))
try:
    ITG(torch.full((2, 2), torch.nan))
except ValueError as error:
    print(error)
"""
    assert "link holds NaN" in in_a_new_process(code)
