"""The processes, or *ranks*, of a `torchrun` job. They take blocks of lines in turn.

A lone process needs no torch.

Sums are taken in the order of the ranks, so every rank gets the same bits. Nothing is pickled.
"""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from itertools import compress, cycle, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array, vstack

from itg_torch.runtime import packing
from itg_torch.runtime.errors import RankError, describe

Item = TypeVar("Item")
_KIND = "message"
_CAUSE = "itg-torch/cause"
_REMEDY = "Start the job again: training goes on from its last checkpoint."
_LINES_A_ROUND = 5000
_PATIENCE = timedelta(hours=2)  # for the slowest rank to reach the next exchange


def add_to(totals: dict[str, Any], counts: Mapping[str, Any]) -> None:
    for name, value in counts.items():
        totals[name] = totals[name] + value if name in totals else value


class Ranks(NamedTuple):
    rank: int = 0
    size: int = 1
    device: str = "cpu"  # of the messages
    store: Any = None  # the job's key-value store, where a failing rank leaves its cause
    block: int = 1  # lines

    def line(self, index: Any) -> Any:
        """Return the line numbers of this rank's pairs, given their indices from 0."""
        turn, within = divmod(index, self.block)
        return (turn * self.size + self.rank) * self.block + within + 1

    def own(self, lines: Iterable[Item]) -> Iterator[Item]:
        """Select this rank's items, from an item for each line of the whole input."""
        turn = [place // self.block == self.rank for place in range(self.size * self.block)]
        return iter(lines) if self.size == 1 else compress(lines, cycle(turn))

    def exchange(self, messages: Sequence[bytes]) -> list[bytes]:
        """Send one message to each rank, and get one from each."""
        import torch
        from torch import distributed

        sizes = torch.tensor(list(map(len, messages)), device=self.device)
        sent = torch.from_numpy(np.frombuffer(bytearray().join(messages), np.uint8)).to(self.device)
        try:
            distributed.all_to_all_single(coming := torch.empty_like(sizes), sizes)
            received = sent.new_empty(int(coming.sum()))
            distributed.all_to_all_single(received, sent, coming.tolist(), sizes.tolist())
        except RuntimeError as error:
            raise RankError(f"{self._cause(error)} {_REMEDY}") from error
        return [part.numpy().tobytes() for part in received.cpu().split(coming.tolist())]

    def _cause(self, error: RuntimeError) -> str:
        """Say why an exchange failed: by the cause that another rank left, or else by this rank's
        error.
        """
        with suppress(RuntimeError):  # the store may have gone with the rank that held it
            if self.store.check([_CAUSE]):
                return self.store.get(_CAUSE).decode()
        return f"rank {self.rank} could not exchange with the others ({describe(error)})."

    @contextmanager
    def in_step(self) -> Iterator[None]:
        """Report failures of work in which torch exchanges by itself, as `DistributedDataParallel`
        does.
        """
        try:
            yield
        except RuntimeError as error:
            if self.size == 1 or isinstance(error, RankError):
                raise
            self.leave_word(error)
            raise RankError(f"{self._cause(error)} {_REMEDY}") from error

    def leave_word(self, error: Exception) -> None:
        """Tell the other ranks why this one stops, unless one has stopped before it."""
        with suppress(RuntimeError):
            self.store.compare_set(_CAUSE, "", f"rank {self.rank} stopped: {describe(error)}")

    def gather(self, contents: Mapping[str, Any]) -> list[dict[str, Any]]:
        """Collect every rank's contents."""
        if self.size == 1:
            return [dict(contents)]
        return self._swap([packing.pack(_KIND, contents)] * self.size)

    def _swap(self, messages: Sequence[bytes]) -> list[dict[str, Any]]:
        return [packing.unpack(message, _KIND) for message in self.exchange(messages)]

    def total(self, values: Any) -> Any:
        """Sum an array or a number over the ranks."""
        return sum(part["values"] for part in self.gather({"values": np.asarray(values)}))

    def totals(self, counts: Mapping[str, Any]) -> dict[str, Any]:
        """Sum arrays and sparse matrices over the ranks, by name. A rank may lack some.

        Each rank sums a band of every matrix's rows and sends it round, so only the small
        dense arrays, which go to every rank, cost more with more ranks.
        """
        if self.size == 1:
            return dict(counts)
        sparse = {name: table for name, table in counts.items() if isinstance(table, csr_array)}
        dense = {name: table for name, table in counts.items() if name not in sparse}
        bands = (
            {name: table[rank :: self.size] for name, table in sparse.items()} | dense
            for rank in range(self.size)
        )
        sums: dict[str, Any] = {}
        for part in self._swap([packing.pack(_KIND, band) for band in bands]):
            add_to(sums, part)
        parts = self.gather({k: table for k, table in sums.items() if isinstance(table, csr_array)})
        for name in list(parts[0]):
            stacked = vstack([part.pop(name) for part in parts], "csr")
            by_rank = np.argsort(np.arange(stacked.shape[0]) % self.size, kind="stable")
            sums[name] = stacked[np.argsort(by_rank)]
        return sums

    def in_order(self, lines: Iterable[str]) -> Iterator[str]:
        """Give rank 0 every rank's lines, in the order of the input. The others get none."""
        lines = iter(lines)
        stop = self.size == 1
        yield from lines if stop else ()
        count = -(-_LINES_A_ROUND // self.block) * self.block
        while not stop:
            some = list(islice(lines, count))
            ended = b"1" if len(some) < count else b"0"
            messages = self.exchange(
                [ended + json.dumps(some).encode()] + [ended] * (self.size - 1)
            )
            stop = all(message[:1] == b"1" for message in messages)
            if not self.rank:
                by_rank = [json.loads(message[1:]) for message in messages]
                for first in range(0, count, self.block):
                    for part in by_rank:
                        yield from part[first : first + self.block]


ALONE = Ranks()


def launched() -> bool:
    """Tell whether torchrun started this process as one of several."""
    return "TORCHELASTIC_RUN_ID" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1"


@contextmanager
def joined(device: str | None) -> Iterator[Ranks]:
    """Connect to the other ranks: through NCCL if the work is on a GPU, and else through gloo."""
    if not launched():
        yield ALONE
        return
    import torch
    from torch import distributed

    on_gpu = (device or "").startswith("cuda")
    rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    try:
        if on_gpu:
            torch.cuda.set_device(str(device))
        distributed.init_process_group("nccl" if on_gpu else "gloo", timeout=_PATIENCE)
    except (RuntimeError, ValueError) as error:
        raise RankError(
            f"rank {rank} could not join the job ({describe(error)}). Check the options of"
            " torchrun, --device and the network."
        ) from error
    store = distributed.PrefixStore("itg-torch", next(distributed.rendezvous("env://"))[0])
    ranks = Ranks(rank, size, str(device) if on_gpu else "cpu", store)
    try:
        yield ranks
    except RankError:
        raise
    except Exception as error:
        ranks.leave_word(error)
        raise
    ranks.gather({})  # no rank reports success unless all do
    distributed.destroy_process_group()
