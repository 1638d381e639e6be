"""Counting what a device would be asked to do."""

from typing import NamedTuple
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from itg_torch.chart.core import host

_FREE = {"empty", "empty_like", "new_empty", "_unsafe_view", "lift_fresh"}


class Calls(TorchDispatchMode):
    """Counts operations, and notes the devices, the types and the largest size of their results.

    `launches` leaves out views and allocations, and `operators` has the names of the rest.

    With `within`, this package's operators run their own code, even on tensors without values.
    """

    def __init__(self, within=False):
        super().__init__()
        self.within = within
        self.count = self.launches = self.largest = 0
        self.devices, self.dtypes, self.operators = set(), set(), set()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if self.within and function.namespace == "itg_torch":
            with self:
                return function._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *arguments)
        result = function(*arguments, **(options or {}))
        self.count += 1
        if not (function.is_view or function.overloadpacket.__name__ in _FREE):
            self.launches += 1
            self.operators.add(function.name().removeprefix("aten::"))
        if isinstance(result, torch.Tensor) and result.dim() and result.dtype != torch.uint8:
            self.devices.add(result.device.type)
            self.dtypes.add(result.dtype)
            self.largest = max(self.largest, result.numel())
        return result


class Counted(NamedTuple):
    launches: int
    waits: int


def on_fake_device(run):
    """Call `run(device)` on the CPU, and again on tensors that hold no values.

    There a wait raises, unless it is `host.read`, which gives what it gave the first time.
    """
    answers, read = [], host.read

    def noting(values):
        answers.append(read(values).copy())
        return answers[-1].copy()

    def answering(values):
        assert (values.device.type, values.shape) == ("meta", answers[0].shape)
        return answers.pop(0)

    with patch.object(host, "read", noting):
        run("cpu")
    waits = len(answers)
    with patch.object(host, "read", answering), Calls(within=True) as calls:
        run("meta")
    assert not answers
    return Counted(calls.launches, waits)
