"""Keeping PyTorch's work on the calling thread, where more threads would change the rounding.

`torch.set_num_threads` would also change what every other thread starts with. OpenMP and MKL keep
a count for each thread, and those are set here. A PyTorch that exports neither is left alone.
"""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

_TORCH = ctypes.CDLL(torch._C.__file__)  # with the libraries that it links


@contextmanager
def one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()  # which also has PyTorch set this thread up, if it is new
    with ExitStack() as restore:
        if hasattr(_TORCH, "omp_set_num_threads"):
            restore.callback(_TORCH.omp_set_num_threads, threads)
            _TORCH.omp_set_num_threads(1)
        if hasattr(_TORCH, "MKL_Set_Num_Threads_Local"):
            restore.callback(_TORCH.MKL_Set_Num_Threads_Local, _TORCH.MKL_Set_Num_Threads_Local(1))
        yield
