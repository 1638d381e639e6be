"""The kernels' cache."""

import os
import shutil
import subprocess
import sys
from functools import partial

import pytest
from conftest import ITG_COMMAND, ROOT


def test_an_install_with_nowhere_to_cache(tmp_path):
    """Files stand where the folders would go, which stops root too."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "itg_torch", tmp_path / "itg_torch", ignore=ignore)
    for blocked in ("itg_torch/translate/lm/__pycache__", "home"):
        (tmp_path / blocked).touch()
    (tmp_path / "text").write_text("a b\n")
    (tmp_path / "lm").write_text(
        "\\data\\\nngram 1=3\n\\1-grams:\n-1 <s>\n-1 </s>\n-2 <unk>\n\\end\\\n"
    )
    done = subprocess.run(
        [*ITG_COMMAND, "lm", "text", "--model", "lm"],
        cwd=tmp_path,
        env={"HOME": str(tmp_path / "home"), "PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
    )
    assert (done.stdout, "Compiling" in done.stderr) == ("-5.000000\n", True)


SOURCES = {
    "__init__": "",
    "constants": "STEP = 1\n",
    "helpers": "from itg_torch.jit.decorators import inline\nfrom toy.constants import STEP\n"
    "@inline\ndef following(x):\n    return x + STEP\n",
    "unused": "",
    "entry": "from itg_torch.jit.decorators import kernel\nfrom toy import (\n    helpers,\n)\n"
    "@kernel\ndef run(x):\n    return helpers.following(x)\n",
}


def test_a_kernel_is_compiled_again_when_anything_in_it_changes(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / "toy" / f"{name}.py").write_text(source)

    def result_and_hits(name="unused", old="", new="# a comment", **environment):
        (tmp_path / "toy" / f"{name}.py").write_text(SOURCES[name].replace(old, new))
        code = "from toy.entry import run; print(run(10), len(run.stats.cache_hits))"
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | environment
        command = [sys.executable, "-B", "-c", code]
        return subprocess.check_output(command, cwd=tmp_path, env=variables, text=True).split()

    assert result_and_hits(new="") == ["11", "0"]
    assert result_and_hits() == ["11", "1"]
    assert result_and_hits(NUMBA_BOUNDSCHECK="0") == ["11", "0"]
    assert result_and_hits("helpers", "+", "-") == ["9", "0"]
    assert result_and_hits("constants", "1", "2") == ["8", "0"]
    assert len(list((tmp_path / "cache").rglob("*.nbc"))) == 1  # the stale ones are gone


def test_a_cached_kernel_still_runs_after_a_new_one_has_called_it(tmp_path):
    """As after an interrupted first run, or two first runs at once."""
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "__init__.py").touch()
    (tmp_path / "toy" / "both.py").write_text(
        "from itg_torch.jit.decorators import kernel\n"
        "@kernel\ndef inner(x):\n    return x + 1\n"
        "@kernel\ndef outer(x):\n    return 2 * inner(x)\n"
    )
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for calls, wanted in (("inner(1)", "2\n"), ("outer(1), inner(1)", "4 2\n")):
        command = [sys.executable, "-B", "-c", f"from toy.both import *; print({calls})"]
        assert subprocess.check_output(command, cwd=tmp_path, env=variables, text=True) == wanted


TOY = "from itg_torch.jit.decorators import kernel\n@kernel\ndef run(x):\n    return x + 1\n"


def run_toy(folder, code="from toy.one import run; print(run(1), len(run.stats.cache_hits))"):
    if not (folder / "toy").exists():
        (folder / "toy").mkdir()
        (folder / "toy" / "__init__.py").touch()
        (folder / "toy" / "one.py").write_text(TOY)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-B", "-c", code]
    done = subprocess.run(command, cwd=folder, env=variables, text=True, capture_output=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:600] + bytes(800) + data[1400:],
        lambda data: data[: len(data) // 2],
        lambda data: b"text",
    ],
    ids=["zeros", "cut", "text"],
)
def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path, damage):
    assert run_toy(tmp_path) == ["2", "0"]
    (path,) = (tmp_path / "cache").rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert run_toy(tmp_path) == ["2", "0"]
    assert run_toy(tmp_path) == ["2", "1"]


def test_ctrl_c_inside_llvm_ends_the_compilation_cleanly(tmp_path):
    """The signal comes while LLVM has called back into Python, where an exception would be lost."""
    code = """
import signal, sys
from toy.one import run
signal.signal(signal.SIGINT, signal.default_int_handler)

def interrupt(frame, event, _):
    if event == "call" and frame.f_code.co_name == "_raw_object_cache_notify":
        sys.setprofile(None)
        signal.raise_signal(signal.SIGINT)

sys.setprofile(interrupt)
try:
    run(1)
except KeyboardInterrupt:
    print("interrupted", run(1))
"""
    assert run_toy(tmp_path, code) == ["interrupted", "2"]


def test_kernels_without_bounds_checks_give_the_same_results(itg):
    """The other tests run with bounds checks, and users run without."""
    code = """
import torch
from itg_torch import ITG
link = torch.randn(3, 6, 7, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
for options in ({}, {"window": 2}, {"beam": 3}):
    ours, plain = (ITG(link, backend=name, **options) for name in ("cpu", "reference"))
    print(float((ours.marginals - plain.marginals).abs().max()) < 1e-9)
"""
    variables = {name: value for name, value in os.environ.items() if name != "NUMBA_BOUNDSCHECK"}
    variables["NUMBA_CACHE_DIR"] = str(ROOT / ".pytest_cache" / "kernels")
    run = partial(subprocess.check_output, env=variables, text=True)
    assert run([sys.executable, "-c", code]).split() == ["True"] * 3
    command = f"align -q -i {ROOT}/examples/sample.en-es"
    assert run([*ITG_COMMAND, *command.split(" ")]) == itg(command).out
