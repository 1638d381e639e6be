"""The threads that run the kernels."""

import threading
import time

import torch

from itg_torch import ITG


def test_the_threads_of_an_earlier_count_are_freed():
    link, before = torch.randn(32, 18, 18), threading.active_count()
    for threads in range(2, 7):
        torch.set_num_threads(threads)
        ITG(link).marginals.sum()
    deadline = time.monotonic() + 30
    while threading.active_count() > before + 6 and time.monotonic() < deadline:
        time.sleep(0.01)
    assert threading.active_count() <= before + 6
