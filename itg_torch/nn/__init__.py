"""Layers and losses for neural models."""

from itg_torch.nn.attention import ITGAttention
from itg_torch.nn.loss import ITGLoss
from itg_torch.nn.reordering import ITGReordering

__all__ = ["ITGAttention", "ITGLoss", "ITGReordering"]
