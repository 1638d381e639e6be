"""The end of a command's process."""

import subprocess
import sys

import pytest


def test_a_command_that_loaded_torchs_extensions_ends_in_silence():
    pytest.importorskip("triton")
    code = "import torch, triton; from itg_torch.cli.main import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "--version"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
