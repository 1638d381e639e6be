"""Moving data between the host and a device. `read` is the only way in which a chart waits."""

import math

import numpy as np
import torch
from torch import Tensor

_LARGE = 1 << 20  # numbers


def read(values: Tensor) -> np.ndarray:
    """Copy a tensor to the host, which waits for the device."""
    return values.cpu().numpy()


def places(mask: Tensor) -> tuple[Tensor, ...]:
    """Return the indices of the True values, a tensor for each axis.

    This waits once, for their count.
    """
    size = int(read(mask.count_nonzero()))
    return torch.nonzero_static(mask, size=size).unbind(1)


def send(values: np.ndarray, device: torch.device | str) -> Tensor:
    """Copy an array to a device without waiting."""
    return torch.from_numpy(values).to(device, non_blocking=torch.device(device).type == "cuda")


def _is_large_on_cpu(like: Tensor, shape: tuple[int, ...]) -> bool:
    """Tell whether NumPy should allocate a table: it asks for huge pages, and so has fewer
    faults.
    """
    return like.is_cpu and type(like) is Tensor and math.prod(shape) >= _LARGE


def zeros(like: Tensor, *shape: int) -> Tensor:
    if not _is_large_on_cpu(like, shape):
        return like.new_zeros(shape)
    return torch.from_numpy(np.zeros(shape, like.new_empty(0).numpy().dtype))


def empty(like: Tensor, *shape: int) -> Tensor:
    return zeros(like, *shape) if _is_large_on_cpu(like, shape) else like.new_empty(shape)
