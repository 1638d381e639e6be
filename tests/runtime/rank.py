"""One rank of the tests' torchrun jobs. It runs each argument as a command, in one group."""

import os
import sys

from torch import distributed

from itg_torch.cli.main import main
from itg_torch.models import em
from itg_torch.runtime import ranks

distributed.init_process_group("gloo")
distributed.init_process_group = distributed.destroy_process_group = lambda *_, **__: None
ranks._LINES_A_ROUND = 7
iterate = em.iterate
for command in sys.argv[1:]:
    if command == "die":
        doomed = os.environ["RANK"] == "1"
        em.iterate = lambda *x: os._exit(1) if doomed and "HMM" in x[3] else iterate(*x)  # noqa: B023
        continue
    sys.argv = ["itg", *command.split()]
    try:
        main()
    except SystemExit as stop:
        if stop.code:
            raise
