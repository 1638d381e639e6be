"""Ctrl-C within kernels and within threads."""

import signal
import sys
import threading
import time
import traceback
import tracemalloc
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import torch
from corpora import PAIRS

from itg_torch import ITG, Aligner, astar
from itg_torch.align import aligning
from itg_torch.align.statistical import shards
from itg_torch.align.statistical.directional import Hmm
from itg_torch.chart.core.vector_semirings import Tropical
from itg_torch.runtime.threads import map_all
from itg_torch.search.chains import new_chains


@pytest.mark.parametrize(
    "work",
    [
        lambda n: astar(torch.randn(n, n).double(), heuristic="uniform", max_items=20_000_000),
        lambda n: ITG(torch.randn(n, n), backend="cpu").marginals,
        lambda n: ITG(torch.randn(n, n), backend="cpu").argmax,
    ],
    ids=["astar", "marginals", "argmax"],
)
def test_a_signal_reaches_a_running_kernel(work):
    """Signals that come while a kernel does not listen merge into one."""
    work(3)
    heard = []

    def stuck(frame):
        heard.append((id(frame), frame.f_lasti))
        return heard[-5:] == heard[-1:] * 5

    with interrupted_when(stuck):
        work(60)
    assert sys.float_info.min / 2 > 0  # denormals are back


def workers_within(name):
    """The other threads that are running code from a file or folder of this name."""
    stacks = (traceback.extract_stack(frame) for frame in other_threads().values())
    return sum(any(name in call.filename for call in stack) for stack in stacks)


def other_threads():
    frames = sys._current_frames()
    del frames[threading.get_ident()]
    return frames


@contextmanager
def interrupted_when(ready):
    """Expect the block to end by a Ctrl-C, which comes as soon as `ready(frame)`."""

    def handle(number, frame):
        if ready(frame):
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt
        signal.setitimer(signal.ITIMER_REAL, 0.002)

    before = signal.signal(signal.SIGALRM, handle)
    signal.setitimer(signal.ITIMER_REAL, 0.002)
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize("result", ["marginals", "argmax"])
def test_no_worker_outlives_an_interrupted_chart(result):
    torch.set_num_threads(2)
    link = torch.randn(4, 9, 9)
    wanted = getattr(ITG(link), result)
    with interrupted_when(lambda _: workers_within("dense") == 2):
        getattr(ITG(torch.randn(8, 56, 56)), result)
    assert not workers_within("dense")
    assert torch.equal(getattr(ITG(link), result), wanted)


@pytest.mark.parametrize("stage", ["training", "aligning"])
def test_no_worker_outlives_an_interrupted_aligner(stage, monkeypatch):
    monkeypatch.setattr(shards, "SHARD_WORD_PAIRS", 2000)
    aligner = Aligner.train(PAIRS)

    def interrupt(*_):
        raise KeyboardInterrupt

    def slowly(function):
        return lambda *arguments, **named: time.sleep(0.02) or function(*arguments, **named)

    monkeypatch.setattr(Hmm, "_run", slowly(Hmm._run))
    monkeypatch.setattr(shards, "Shard", slowly(shards.Shard))
    monkeypatch.setattr(aligning, "_check_exact", interrupt)
    progress = {"progress": lambda name, *_: "HMM" in name and interrupt()}
    work = partial(Aligner.train, **progress) if stage == "training" else aligner.align
    with pytest.raises(KeyboardInterrupt) as kept:  # which holds every frame, as a notebook does
        work(PAIRS * 20, threads=2)
    assert (workers_within("models"), kept.type) == (0, KeyboardInterrupt)


def test_a_failing_item_stops_the_others_before_it_is_raised():
    started, running, finished = threading.Event(), [], []

    def work(item):
        if item == 0:
            started.wait()
            raise ValueError("the first")
        running.append(item)
        started.set()
        time.sleep(0.1)
        finished.append(item)

    with pytest.raises(ValueError, match="the first"):
        map_all(work, range(100), 2)
    assert 0 < len(finished) == len(running) < 99


def test_an_interrupted_kernel_frees_its_work_space():
    link = torch.randn(60, 60).double()
    wanted = astar(link[:9, :9])
    tracemalloc.start()  # Numba allocates through Python's allocator
    try:
        with interrupted_when(lambda _: tracemalloc.get_traced_memory()[0] > 8e6):
            astar(link, heuristic="uniform", max_items=20_000_000)
        assert tracemalloc.get_traced_memory()[0] < 1e6
    finally:
        tracemalloc.stop()
    assert astar(link[:9, :9]) == wanted


def test_no_handler_can_run_while_a_kernel_hands_its_arrays_over():
    """Handlers run in Python code, and Numba would not notice that one had raised there."""
    arguments = Tropical(), np.zeros((2, 3)), np.zeros(2), (0.0, 0.0)
    new_chains(*arguments)
    files = set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        chains = new_chains(*arguments)
    finally:
        sys.setprofile(None)
    assert (type(chains.before), [name for name in files if "numba" in name]) == (np.ndarray, [])
