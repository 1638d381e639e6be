"""The tensor and Triton back ends: on a GPU if there is one, else on stand-ins for one."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from conftest import DEVICE, needs_triton
from enumeration import NEVER, random_scores
from launches import Calls
from torch.testing import assert_close

from itg_torch import ITG
from itg_torch.chart.core import host
from itg_torch.chart.core.semirings import Tropical, Wide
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
    a, b, c = (training_step(n, 2, options).count for n in (3, 4, 5))
    assert c - b == pytest.approx(b - a, rel=0.03)  # sums by halves add a logarithmic term
    assert training_step(4, 64, options).count == b
    assert len(waits) <= 4


@pytest.mark.parametrize("options", [{}, {"window": 2}, {"beam": 2}])
def test_tracebacks_stay_on_their_device(waits, options):
    with Calls(within=True) as calls:
        dist = ITG(torch.zeros(2, 3, 3, device="meta"), **options)
        dist.log_prob(dist.sample((2,))) + dist.kmax(2)
    assert calls.devices == {"meta"}


def test_a_beam_makes_no_array_for_all_cells():
    with Calls(within=True) as calls:
        ITG(torch.randn(24, 24), beam=2, backend="tensor").marginals.sum()
    assert calls.largest < 24**4 / 5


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


@needs_triton
@pytest.mark.parametrize(("semiring", "dual"), [(Tropical, False), (Wide, False), (Wide, True)])
def test_triton_products_match_the_tensor_products(semiring, dual):
    from itg_torch.chart.dense.triton_products import product

    def operand(*shape):
        score = 500 * torch.randn(shape, dtype=torch.float64, device=DEVICE)
        score[:, 0] = score[:, :, 1] = NEVER
        return semiring().encode(score, torch.randn_like(score) if dual else None)

    a, b = operand(2, 19, 18).mT, operand(2, 19, 5)
    assert_close(product(a, b), semiring().product(a, b))


@pytest.mark.parametrize("name", ["tensor", pytest.param("triton", marks=needs_triton)])
def test_device_back_ends_match_the_reference(name):
    scores = random_scores(3, 4, 1000, forbidden=0.1, cells=True, batch=(2,))
    scores["link"][:, :2, :2] = 4000 + torch.randn(2, 2, 2)
    results = []
    for backend, device in ((name, DEVICE), ("reference", "cpu")):
        moved = {key: value.to(device).requires_grad_() for key, value in scores.items()}
        dist = ITG(**moved, target_lengths=[4, 3], backend=backend)
        gradient = torch.autograd.grad(dist.marginals[:, 0, 0].sum(), moved["link"])[0]
        results.append(
            [x.cpu() for x in (dist.log_partition, dist.marginals, dist.argmax, gradient)]
        )
    assert_close(*results, atol=1e-8, rtol=1e-12)


COMPILE = """
from itertools import product
import triton
from triton.backends.compiler import GPUTarget
from itg_torch.chart.dense.triton_products import DEPTH, TILE, product_kernel as kernel

for architecture in (80, 90):
    for mantissas, precision in product(range(3), ("*fp32", "*fp64")):
        fixed = {"mantissas": mantissas, "tile": TILE, "depth": DEPTH}
        kinds = dict.fromkeys(kernel.arg_names, "i64") | dict.fromkeys(fixed, "constexpr")
        kinds |= dict.fromkeys(("a", "b", "out"), precision)
        source = triton.compiler.ASTSource(kernel, kinds, fixed)
        built = triton.compile(source, target=GPUTarget("cuda", architecture, 32))
        print(f"sm_{architecture}" in built.asm["ptx"] and built.asm["cubin"][1:4] == b"ELF")
"""


@needs_triton
def test_triton_kernels_compile_for_ampere_and_hopper(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", COMPILE], env=environment, capture_output=True, text=True
    )
    assert done.stdout.split() == ["True"] * 12, done.stderr


VARIANTS = """
import torch, triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import create_function_from_signature
from itg_torch import ITG
from itg_torch.chart.dense import triton_products
from itg_torch.chart.core.semirings import Tropical, Wide

kernel = triton_products.product_kernel
backend = triton.compiler.make_backend(GPUTarget("cuda", 80, 32))
bind = create_function_from_signature(kernel.signature, kernel.params, backend)
variants = set()

class Noting:
    def __getitem__(self, grid):
        def launch(*values, **fixed):
            variants.add(tuple(bind(*values, **fixed)[1]))
            a, b, out = values[:3]
            out.copy_((Wide() if len(a) > 1 else Tropical()).product(a, b))
        return launch

triton_products.product_kernel = Noting()
for dtype in (torch.float32, torch.float64):
    for shape in ((1, 2, 1), (3, 5, 16), (2, 9, 7)):
        link = (1000 * torch.randn(shape)).requires_grad_()
        dist = ITG(link, -3000.0, backend="triton", dtype=dtype)
        (dist.marginals + dist.argmax).square().sum().backward()
print(len(variants))
"""


@needs_triton
def test_the_triton_kernel_has_a_variant_only_for_each_semiring_and_type():
    environment = os.environ | {"TRITON_INTERPRET": "0"}
    done = subprocess.run(
        [sys.executable, "-c", VARIANTS], env=environment, capture_output=True, text=True
    )
    assert done.stdout.split() == ["6"], done.stderr
