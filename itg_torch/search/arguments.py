"""Checking the arguments of `astar`, and moving each pair's scores to the host."""

from typing import Any

import numpy as np

from itg_torch.runtime.errors import InputError
from itg_torch.search.astar_kernel import Reduced

MAX_WORDS = 400  # a side: the estimates take 8 n m (n + m) bytes


def on_host(value: Any) -> np.ndarray:
    """Convert a tensor, an array, a list or a number to float64 on the host. None is 0."""
    if hasattr(value, "detach"):
        value = value.detach().cpu().double().numpy()
    return np.asarray(0.0 if value is None else value, np.float64)


def _by_pair(name: str, value: Any, batch: tuple[int, ...], *words: int) -> np.ndarray:
    """Broadcast an argument to the batch, and flatten the batch."""
    array = on_host(value)
    shape = (*batch, *words)
    try:
        if words and array.ndim and array.shape[-1] != words[-1]:
            raise ValueError
        return np.broadcast_to(array, shape).reshape(int(np.prod(batch)), *words)
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}, but link needs {shape}.") from None


def _lengths(name: str, value: Any, batch: tuple[int, ...], words: int) -> list[int]:
    lengths = _by_pair(name, words if value is None else value, batch)
    if not np.isin(lengths, np.arange(words + 1)).all():
        raise InputError(f"{name} must be whole numbers from 0 to {words}, the length in link.")
    if lengths.max(initial=0) > MAX_WORDS:
        raise InputError(f"astar takes up to {MAX_WORDS} words a side. Split the pair.")
    return lengths.astype(int).tolist()


def _scores(name: str, values: np.ndarray) -> np.ndarray:
    if not (values < 1e100).all():
        raise InputError(f"{name} holds NaN or +inf. Scores must be finite, or -inf to forbid.")
    return np.where(values < -1e100, -np.inf, values).copy()


def pairs_of(
    link: np.ndarray, nulls: tuple[Any, Any], rules: tuple[Any, Any], lengths: tuple[Any, Any]
) -> list[Reduced]:
    """Return each pair's scores without their padding, which may hold anything."""
    if link.ndim < 2:
        raise InputError(f"link has shape {link.shape}, but needs (n, m) or (*batch, n, m).")
    batch, (n, m) = link.shape[:-2], link.shape[-2:]
    each = zip(
        _lengths("source_lengths", lengths[0], batch, n),
        _lengths("target_lengths", lengths[1], batch, m),
        _by_pair("link", link, batch, n, m),
        _by_pair("source_null", nulls[0], batch, n),
        _by_pair("target_null", nulls[1], batch, m),
        _scores("straight", _by_pair("straight", rules[0], batch)).tolist(),
        _scores("inverted", _by_pair("inverted", rules[1], batch)).tolist(),
        strict=True,
    )
    return [
        Reduced(
            _scores("link", links[:rows, :columns]),
            _scores("source_null", source_null[:rows]),
            _scores("target_null", target_null[:columns]),
            straight,
            inverted,
        )
        for rows, columns, links, source_null, target_null, straight, inverted in each
    ]
