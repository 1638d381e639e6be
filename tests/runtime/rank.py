"""One rank of the tests' torchrun jobs. It runs each argument as a command, in one group."""

import os
import signal
import sys

from torch import distributed

from itg_torch.align.statistical import em
from itg_torch.cli.main import main
from itg_torch.runtime import ranks

distributed.init_process_group("gloo")
distributed.init_process_group = distributed.destroy_process_group = lambda *_, **__: None
ranks._LINES_A_ROUND = 7
e_step = em.expected_counts


def doom(end):
    """Have rank 1 end in the first iteration of the HMM."""
    if os.environ["RANK"] == "1":
        em.expected_counts = lambda *x: end() if "HMM" in x[3] else e_step(*x)


def fail():
    raise OSError(122, "Disk quota exceeded", "scratch")


for command in sys.argv[1:]:
    if command == "die":
        doom(lambda: os._exit(1))
        continue
    if command == "fail":
        doom(fail)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # so that rank 0 has its say
        signal.signal = lambda *_: None
        continue
    sys.argv = ["itg", *command.split()]
    try:
        main()
    except SystemExit as stop:
        if stop.code:
            raise
