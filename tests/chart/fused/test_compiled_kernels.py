"""Triton's kernels, compiled for real architectures with no GPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import needs_triton

TARGETS = [(80, "float32"), (90, "float32")]
if os.environ.get("ITG_EVERY_COMBINATION"):
    TARGETS += [(80, "float64"), (90, "float64")]


@needs_triton
@pytest.mark.parametrize(("architecture", "dtype"), TARGETS)
def test_every_kernel_compiles_once_with_no_spills_and_no_atomics(architecture, dtype):
    script = Path(__file__).with_name("compile_kernels.py")
    done = subprocess.run(
        [sys.executable, script, str(architecture), dtype],
        env=os.environ | {"TRITON_INTERPRET": "0"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    kernels = [json.loads(line) for line in done.stdout.splitlines()]
    assert len({kernel["body"] for kernel in kernels}) == 21
    assert {kernel["target"] for kernel in kernels} == {f"sm_{architecture}"}
    assert [kernel for kernel in kernels if kernel["for_a_new_size"] or kernel["atomics"]] == []
    if dtype == "float32":
        assert [kernel for kernel in kernels if kernel["STACK"] or kernel["LOCAL"]] == []
