"""The host's side of a chart in Triton: its storage, and the launching of its kernel."""

import contextlib
import math
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from itg_torch.chart.core.fused import programs
from itg_torch.chart.core.method import Job


class Tile(NamedTuple):
    """What one program computes at once: some outputs, by a rectangle of their options."""

    outputs: int
    rows: int
    columns: int


DEVICE_TILE = Tile(16, 2, 4)  # one term for each thread of four warps
_REGISTERS = 168  # for each thread; left to choose, ptxas would spill a few to use fewer
_MOST_INTERPRETED = 1 << 12


def tile_for(outputs: int) -> Tile:
    """Choose a launch's tile. Triton's interpreter pays by the operation, so it gets more."""
    if not triton.knobs.runtime.interpret:
        return DEVICE_TILE
    return Tile(min(triton.next_power_of_2(outputs), _MOST_INTERPRETED), 4, 8)


def component_types(job: Job, dtype: torch.dtype) -> list[torch.dtype]:
    """List the types of the components of a job's numbers, as `arithmetic` describes them."""
    if job.maximises:
        return [dtype, torch.int64, torch.int64, torch.int32]
    return [dtype, torch.int64, *[dtype] * (job.tangents is not None)]


def number_bytes(job: Job, dtype: torch.dtype) -> int:
    return sum(component.itemsize for component in component_types(job, dtype))


class Space:
    """The nodes of a batch's charts, which a kernel fills launch by launch.

    Args:
        kernel: the chart's entry point, which builds a `chart` and calls a body.
        sizes: its arguments that all launches share, with `nodes` and `features` among them.
        job: says which semiring is wanted.
        flat: (batch, features) scores.
        direction: their tangents, if the job has any.
    """

    def __init__(
        self, kernel: Any, sizes: dict[str, Any], job: Job, flat: Tensor, direction: Tensor | None
    ) -> None:
        self._kernel, self._sizes, self._flat = kernel, sizes, flat
        self.numbers = tuple(
            flat.new_empty(len(flat), sizes["nodes"], dtype=dtype)
            for dtype in component_types(job, flat.dtype)
        )
        given = flat, flat if direction is None else direction
        self.launch(programs.encode_scores, flat.shape[1], arrays=given)

    def launch(
        self,
        body: Any,
        outputs: int,
        step: int = 0,
        arrays: tuple[Tensor, ...] = (),
        tile: Tile | None = None,
    ) -> None:
        """Run a body for so many outputs of each pair.

        Args:
            body: as `programs` describes.
            outputs: of one pair.
            step: a number for the body, such as the height of the spans in hand.
            arrays: that it reads or writes besides the nodes. They are contiguous and newly made,
                so that their alignment, on which Triton specialises, is always the same.
            tile: if not the usual one.
        """
        block, rows, columns = tile or tile_for(outputs)
        grid = (len(self._flat) * triton.cdiv(outputs, block),)
        device = self._flat.device
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            self._kernel[grid](
                self.numbers, arrays, outputs, step, **self._sizes,
                body=body, block=block, tile_rows=rows, tile_columns=columns, maxnreg=_REGISTERS,
            )  # fmt: skip

    def marginals(self, body: Any, *shape: int) -> Tensor:
        """Collect (batch, *shape) what a body hands to `programs.write_marginal`."""
        out = self._flat.new_empty(len(self._flat), *shape)
        self.launch(body, math.prod(shape), arrays=(out,))
        return out

    def logarithms(self, nodes: slice | int) -> Tensor:
        """Convert some nodes of each pair to log-scores."""
        first, exponent = (component[:, nodes] for component in self.numbers[:2])
        if len(self.numbers) == programs.VITERBI:
            return first
        return first.log().add_(exponent, alpha=math.log(2))

    def log_total(self) -> Tensor:
        return self.logarithms(self._flat.shape[1])

    def best_leaves(self, words: int, row: int) -> Tensor:
        """Trace (batch, words) the best path, given how many leaves each source word can start."""
        out = self._flat.new_empty(len(self._flat), words, dtype=torch.int64)
        self.launch(programs.trace, words, row, (out,))
        return out
