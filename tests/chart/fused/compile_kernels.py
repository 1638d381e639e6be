"""Compiles every Triton kernel that the charts launch, with no GPU, and prints what each takes.

    python tests/chart/fused/compile_kernels.py 80 float32

A stand-in for the driver names the architecture. Nothing runs, so all results are rubbish.
"""

import json
import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from itg_torch.chart.core import host
from itg_torch.chart.core.arguments import Options
from itg_torch.chart.core.canonical.scores import Problem
from itg_torch.chart.core.fused import trial
from itg_torch.chart.itg.engine import ENGINE
from itg_torch.chart.permutations.distribution import Permutations


def launch_everything(dtype, batch, n, m, q):
    lengths = torch.tensor([[n, m]] * (batch + 1))[1:]
    whole = Problem.plain(lengths, n, m, "triton")._replace(q=q)
    flat = torch.zeros(batch, whole.cells_start, dtype=dtype)
    beam = whole._replace(kept=ENGINE._rank(flat, q + 1, whole)[0])
    with_cells = torch.zeros(batch, whole.cells_start + whole.cell_count, dtype=dtype)
    orders = Permutations(flat.new_zeros(batch, n + 1, n + 1), 0.0, None, None, Options("triton"))
    for engine, scores, problem in (
        (ENGINE, with_cells, whole),
        (ENGINE, with_cells, beam),
        (ENGINE, flat, whole._replace(window=q + 1)),
        (orders._engine, orders._with_places()._flat, orders._with_places()._problem),
    ):
        engine.log_partition(scores, problem)
        engine.hessian_product(scores, scores, engine.moments(scores, problem)[2], problem)
        engine._k_best(scores, 1, problem)


def resources(kernel):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        cubin.write(kernel.asm["cubin"])
        cubin.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", cubin.name]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return {name: int(size) for name, size in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}


def main(architecture, dtype):
    target = GPUTarget("cuda", architecture, 32)
    driver = SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: target,
    )
    triton.runtime.driver.set_active(driver)
    built, run = {}, triton.JITFunction.run

    def only_compile(self, *values, warmup, **named):
        kernel = run(self, *values, warmup=True, **named)
        built[kernel.hash] = named["body"], kernel

    with (
        patch.object(triton.JITFunction, "run", only_compile),
        patch.object(trial, "with_kernels", lambda engine, job, variant, method, _: [method()]),
        patch.object(host, "read", lambda values: np.ones(values.shape, bool)),
    ):
        launch_everything(dtype, 2, 5, 7, 2)
        first = set(built)
        for sizes in ((1, 1, 3, 1), (16, 16, 15, 1), (3, 4, 1, 2)):
            launch_everything(dtype, *sizes)
    for key, (body, kernel) in built.items():
        facts = {
            "body": f"{body.fn.__module__}.{body.fn.__name__}",
            "for_a_new_size": key not in first,
            "target": re.search(r"\.target (sm_\d+)", kernel.asm["ptx"])[1],
            "atomics": len(re.findall(r"\b(?:atom|red)\.", kernel.asm["ptx"])),
        }
        print(json.dumps(facts | resources(kernel)))


if __name__ == "__main__":
    main(int(sys.argv[1]), getattr(torch, sys.argv[2]))
