"""Starting two ranks under torchrun, on the loopback interface."""

import os
import subprocess
import sys

import pytest

needs_loopback = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's interface")


def two_ranks(*arguments):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    return subprocess.run(
        [*launcher, *loopback, *map(str, arguments)],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
        timeout=280,
    )
