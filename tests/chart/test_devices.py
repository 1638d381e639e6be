"""The tensor back end: on a GPU if there is one, else on stand-ins for one."""

from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import DEVICE
from enumeration import random_scores
from launches import Calls
from torch.testing import assert_close

from itg_torch import BLITG, ITG, LITG, SITG
from itg_torch.chart.core import host, memory
from itg_torch.chart.core.arguments import Options
from itg_torch.chart.core.semirings import Tropical
from itg_torch.chart.dense.methods import Dense
from itg_torch.chart.permutations.distribution import Permutations
from itg_torch.nn import ITGAttention, ITGLoss, ITGReordering

CHARTS = [{}, {"window": 2, "phrases": (2, 2)}, {"beam": 2}]


@pytest.fixture
def waits(monkeypatch):
    """Meta tensors hold no values, so any wait raises, except the engine's, which is noted."""
    noted = []

    def on_host(values):
        noted.append(values.device.type)
        return np.ones(values.shape, bool)

    monkeypatch.setattr(host, "read", on_host)
    return noted


def training_step(n, batch, options, loss=False):
    layer = ITGAttention(4, backend="tensor", **options).to("meta")
    queries, keys = torch.zeros(batch, n, 4, device="meta"), torch.zeros(batch, 5, 4, device="meta")
    padding = torch.zeros(batch, 5, dtype=torch.bool, device="meta")
    with Calls(within=True) as calls:
        dist = layer.distribution(queries, keys, padding)
        value = ITGLoss()(dist, dist.marginals > 0) if loss else dist.marginals.sum()
        value.backward()
    return calls


@pytest.mark.parametrize("loss", [False, True])
@pytest.mark.parametrize("options", CHARTS)
def test_a_float32_step_stays_on_its_device_and_waits_once_at_most(waits, options, loss):
    calls = training_step(3, 2, options | {"dtype": torch.float32}, loss)
    assert calls.devices == {"meta"}
    assert torch.float64 not in calls.dtypes
    assert len(waits) <= 1


@pytest.mark.parametrize("options", CHARTS)
def test_calls_grow_linearly_with_length_and_not_with_the_batch(waits, options):
    a, b, c = (training_step(n, 2, options).count for n in (5, 6, 7))
    assert c - b == pytest.approx(b - a, rel=0.03)
    assert training_step(6, 64, options).count == b
    assert len(waits) <= 4


@pytest.mark.parametrize("options", [{}, {"window": 2}, {"beam": 2}])
def test_tracebacks_stay_on_their_device(waits, options):
    with Calls(within=True) as calls:
        dist = ITG(torch.zeros(2, 3, 3, device="meta"), **options)
        dist.log_prob(dist.sample((2,))) + dist.kmax(2)
    assert calls.devices == {"meta"}


def test_a_beam_makes_no_array_for_all_cells():
    with Calls(within=True) as calls:
        ITG(torch.randn(48, 48), beam=2, backend="tensor").marginals.sum()
    assert calls.largest < 48**4 / 10


def test_viterbi_without_triton_has_no_large_intermediate():
    n = 24
    with Calls() as calls:
        Tropical().product(torch.zeros(1, n, n, n * n), torch.zeros(1, n, n * n, n))
    assert calls.largest <= n**4


def test_the_front_end_stays_on_its_device():
    lengths = torch.tensor([3, 1], device="meta")
    with Calls() as calls:
        dist = ITG(torch.empty(2, 3, 4, device="meta"), -1.0, source_lengths=lengths)
        results = [dist.marginals, dist.entropy(), dist.max, dist.log_prob(dist.sample((2,)))]
    assert calls.devices == {result.device.type for result in results} == {"meta"}


def test_layers_stay_on_their_device():
    x, spans = torch.zeros(2, 3, 4, device="meta"), torch.zeros(2, 4, 4, device="meta")
    attention = ITGAttention(4).to("meta")
    with Calls() as calls:
        attention(x, x)[0].sum().backward()
        for mode in ("expected", "sample"):
            ITGReordering(mode)(spans, spans)
    assert calls.devices == {"meta"}


def test_it_matches_the_reference_past_the_range_of_probabilities():
    scores = random_scores(3, 4, 1000, forbidden=0.1, cells=True, batch=(2,))
    scores["link"][:, :2, :2] = 4000 + torch.randn(2, 2, 2)
    results = []
    for backend, device in (("tensor", DEVICE), ("reference", "cpu")):
        moved = {key: value.to(device).requires_grad_() for key, value in scores.items()}
        dist = ITG(**moved, target_lengths=[4, 3], backend=backend)
        gradient = torch.autograd.grad(dist.marginals[:, 0, 0].sum(), moved["link"])[0]
        results.append(
            [x.cpu() for x in (dist.log_partition, dist.marginals, dist.argmax, gradient)]
        )
    assert_close(*results, atol=1e-8, rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "most"), [({}, 3000), ({"window": 8}, 8000), ({"beam": 4}, 8000)]
)
def test_a_step_of_24_words_takes_few_launches(waits, options, most):
    link = torch.zeros(1, 24, 24, device="meta", requires_grad=True)
    with Calls(within=True) as calls:
        ITG(link, dtype=torch.float32, **options).marginals.square().sum().backward()
    assert most / 2 < calls.launches <= most


@cache
def operators_of_apples_gpus():
    """By torch's own table: those with a kernel for MPS, or one for every device."""
    yaml, torchgen = map(pytest.importorskip, ("yaml", "torchgen"))
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    rows = {row["func"].split("(")[0]: row for row in yaml.safe_load(path.read_text())}

    def runs(row):
        keys = " ".join(row.get("dispatch", ()))
        if (
            "MPS" in keys.replace("SparseMPS", "").replace("SparseCsrMPS", "")
            or "Composite" in keys
        ):
            return True
        return runs(rows[row["structured_delegate"]]) if "structured_delegate" in row else not keys

    return {name for name, row in rows.items() if runs(row)}


@pytest.mark.parametrize(
    "make",
    [
        lambda x, **given: ITG(x, torch.tensor(-1.0, dtype=torch.float64), **given),
        lambda x, **given: ITG(x, phrases=torch.zeros(2, 2), window=2, **given),
        lambda x, **given: ITG(x, cells=torch.tensor(0.0, dtype=torch.float64), beam=2, **given),
        lambda x, **given: SITG(x[..., None], beam=2, **given),
        lambda x, **given: LITG(x, beam=2, **given),
        lambda x, **given: BLITG(x, **given),
        lambda x, **given: Permutations(0.0, 0.0, x, None, Options(**given)),
    ],
)
def test_a_float32_step_uses_only_what_apples_gpus_have(make):
    link = torch.randn(2, 4, 4, requires_grad=True)
    with Calls(within=True) as calls:
        dist = make(link, backend="tensor", dtype=torch.float32)
        loss = ITGLoss()(dist, torch.eye(4)) + dist.log_prob(dist.sample()).sum()
        (loss + dist.marginals.square().sum() + dist.max.sum() + dist.kmax(2).sum()).backward()
    assert "take" not in operators_of_apples_gpus()
    assert calls.operators - operators_of_apples_gpus() == set()
    assert torch.float64 not in calls.dtypes


def test_cuda_graphs_leave_out_every_operator_that_may_wait():
    for prefix in ("", "labelled_", "permutations_"):
        for name in ("log_partition", "moments", "hessian_product", "k_best", "sample"):
            operator = getattr(torch.ops.itg_torch, prefix + name).default
            assert torch.Tag.cudagraph_unsafe in operator.tags
    for name in ("choose_beam", "labelled_choose_beam", "guide"):
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.itg_torch, name).default.tags


def test_a_batch_that_exhausts_the_device_is_halved(monkeypatch):
    link, run, room = torch.randn(7, 4, 4), Dense.run, 2

    def within_room(self, job):
        if len(job.scores.leaf) > room:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return run(self, job)

    wanted = ITG(link).marginals
    monkeypatch.setattr(Dense, "run", within_room)
    assert_close(ITG(link, backend="tensor").marginals, wanted)
    room = 0
    with pytest.raises(MemoryError, match=r"ran out of memory on one pair.*window or beam"):
        ITG(link, backend="tensor").marginals.sum()


def test_a_gpus_budget_is_half_of_what_is_free_or_cached(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (1000, 80_000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 700)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 500)
    lengths = SimpleNamespace(device=torch.device("cuda"))
    assert memory.budget(SimpleNamespace(max_memory=0, lengths=lengths)) == 600
