"""The one way in which a chart waits for its device."""

import numpy as np
import torch
from torch import Tensor


def read(values: Tensor) -> np.ndarray:
    """Wait for the device."""
    return values.cpu().numpy()


def places(mask: Tensor) -> tuple[Tensor, ...]:
    """The indices of what is True, for each axis. Waits once, for their number."""
    size = int(read(mask.count_nonzero()))
    return torch.nonzero_static(mask, size=size).unbind(1)


def send(values: np.ndarray, device: torch.device | str) -> Tensor:
    """With no wait."""
    return torch.from_numpy(values).to(device, non_blocking=torch.device(device).type == "cuda")
