"""The kernels' cache."""

import os
import shutil
import subprocess
import sys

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
