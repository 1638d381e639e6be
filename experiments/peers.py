"""Running aligners as their users do, and measuring them. eflomal comes with the `bench` extra."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

from common import Pairs, read_set

from itg_torch.formats.links import Links

BIN = Path(sys.executable).parent


class Cost(NamedTuple):
    cpu: float  # seconds
    wall: float
    megabytes: float
    serial: float = 0.0  # seconds in which at most one thread had work, if that was watched


def _busy_threads(process: int) -> int:
    """Count the threads that run or could, which leaves out those that wait for Python's lock."""
    busy = 0
    for path in Path(f"/proc/{process}/task").glob("*/stat"):
        with suppress(OSError):
            busy += path.read_text().rpartition(") ")[2].startswith("R")
    return busy


def _serial_share(process: int) -> float:
    """Look at a process fifty times a second, until it ends."""
    is_serial = []
    while not os.waitid(os.P_PID, process, os.WEXITED | os.WNOHANG | os.WNOWAIT):
        is_serial.append(_busy_threads(process) < 2)
        time.sleep(0.02)
    return sum(is_serial) / len(is_serial)


def run(
    *command: object,
    threads: int = 1,
    cap: int | None = None,
    watch: bool = False,
    **variables: str,
) -> Cost:
    """`cap` is on the bytes that the process may allocate, whether or not it uses them."""
    start = time.perf_counter()
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)} | variables
    limit = partial(resource.setrlimit, resource.RLIMIT_DATA, (cap, cap)) if cap else None
    process = subprocess.Popen(list(map(str, command)), env=environment, preexec_fn=limit)
    share = _serial_share(process.pid) if watch else 0.0
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    if status:
        raise SystemExit(f"failed: {command}")
    wall = time.perf_counter() - start
    return Cost(usage.ru_utime + usage.ru_stime, wall, usage.ru_maxrss / 1000, share * wall)


def write_text(pairs: Pairs, folder: Path) -> tuple[Path, Path]:
    paths = folder / "src", folder / "tgt"
    for side, path in enumerate(paths):
        with path.open("w", encoding="utf-8") as file:
            # eflomal would cut at any Unicode space, and shift the links after it.
            for pair in pairs:
                words = pair[side].split(" ")
                print(*("_".join(word.split()) or "_" for word in words if word), file=file)
    return paths


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call in another process. A child's peak memory starts from ours, so ours must stay small."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def _write_set(data: Path, name: str, folder: Path) -> tuple[tuple[Path, Path], list[Links]]:
    corpus = read_set(data, name)
    return write_text(corpus.everything, folder), corpus.gold["test"]


def prepare(data: Path, name: str, folder: Path) -> tuple[tuple[Path, Path], list[Links]]:
    """A set's files with the test pairs first, and their gold."""
    return apart(_write_set, data, name, folder)


def checkout(repository: Path, commit: str, folder: Path) -> Path:
    folder.mkdir()
    files = subprocess.check_output(["git", "-C", repository, "archive", commit])
    subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
    return folder


def itg(
    text: tuple, links: Path, *more: object, threads: int = 1, tree: Path | None = None, **how: Any
) -> Cost:
    """With the code of the checkout `tree`, if that is given. The rest is as for `run`."""
    options = (*more, "--threads", threads, "-q", "-o", links)
    how |= {"PYTHONPATH": str(tree)} if tree else {}
    return run(BIN / "itg", "align", *text, *options, threads=threads, **how)


def eflomal(text: tuple[Path, Path], forward: Path, backward: Path, prefix: int) -> Cost:
    options = ("--source-prefix", prefix, "--target-prefix", prefix, "--overwrite")
    files = ("-s", text[0], "-t", text[1], "-f", forward, "-r", backward)
    return run(BIN / "eflomal-align", *files, *options)
