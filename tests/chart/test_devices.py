"""The tensor and Triton back ends: on a GPU if there is one, else on stand-ins for one."""

import os
import subprocess
import sys

import pytest
import torch
from conftest import DEVICE, needs_triton
from enumeration import NEVER, random_scores
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from itg_torch import ITG
from itg_torch.chart.dense import tensor, traceback
from itg_torch.chart.scores import balance
from itg_torch.chart.semirings import Real, Tropical, Wide, weigh
from itg_torch.nn import ITGAttention, ITGReordering


class Calls(TorchDispatchMode):
    """Counts operations, and notes the devices and the largest size of their results."""

    def __init__(self):
        super().__init__()
        self.count, self.devices, self.largest = 0, set(), 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        self.count += 1
        if isinstance(result, torch.Tensor) and result.dim():
            self.devices.add(result.device.type)
            self.largest = max(self.largest, result.numel())
        return result


def run_chart(semiring, n, dual=False, device="meta"):
    """Meta tensors hold no values, so any wait for the device would raise."""
    link, cells = (
        torch.zeros(2, n, 6, device=device),
        torch.zeros(n + 1, n + 1, 7, 7, device=device),
    )
    dist = ITG(link, cells=cells, backend="tensor")
    problem = dist._problem
    with Calls() as calls:
        scores = balance(problem.split(dist._flat))[0]
        weights = weigh(semiring, scores, scores if dual else None)
        chart = tensor.sums(semiring, weights, problem.lengths, True, True).chart[0]
        noise = chart.new_zeros(3, 2, traceback.decisions(n, 6))
        traceback.sample(chart, scores, problem.lengths, noise)
        traceback.k_best(chart, scores, problem.lengths, 2)
    return calls


@pytest.mark.parametrize(
    ("semiring", "dual"), [(Real(), False), (Wide(), True), (Tropical(), False)]
)
def test_no_waits_and_no_tensors_on_the_host(semiring, dual):
    assert run_chart(semiring, 3, dual).devices == {"meta"}


def test_calls_grow_linearly_with_length():
    a, b, c = (run_chart(Real(), n).count for n in (6, 8, 10))
    assert c - b == b - a


def test_viterbi_without_triton_has_no_large_intermediate():
    n = 24
    with Calls() as calls:
        Tropical().product(torch.zeros(1, n, n, n * n), torch.zeros(1, n, n * n, n))
    assert calls.largest <= n**4


def test_the_front_end_stays_on_its_device():
    with Calls() as calls:
        dist = ITG(torch.empty(2, 3, 4, device="meta"), -1.0, source_lengths=[3, 1])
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
import triton
from triton.backends.compiler import GPUTarget
from itg_torch.chart.dense.triton_products import DEPTH, TILE, product_kernel as kernel

for architecture in (80, 90):
    for mantissas in range(3):
        fixed = {"mantissas": mantissas, "tile": TILE, "depth": DEPTH}
        kinds = dict.fromkeys(kernel.arg_names, "i32") | dict.fromkeys(fixed, "constexpr")
        kinds |= dict.fromkeys(("a", "b", "out"), "*fp64")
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
    assert done.stdout.split() == ["True"] * 6, done.stderr
