"""Stored models: their named parts, and the checks on each. `runtime.packing` holds the bytes."""

from collections.abc import Mapping
from typing import Any

from scipy.sparse import csr_array


def from_parts(**parts: Mapping[str, Any]) -> dict[str, Any]:
    """Contents in which each part's names stand under its own."""
    return {f"{name}.{key}": value for name in parts for key, value in parts[name].items()}


def from_states(**parts: Any) -> dict[str, Any]:
    """The same for objects with a `state`, of which some may be None."""
    return from_parts(
        **{name: holder.state() for name, holder in parts.items() if holder is not None}
    )


def part(contents: Mapping[str, Any], name: str) -> dict[str, Any]:
    prefix = f"{name}."
    return {key[len(prefix) :]: value for key, value in contents.items() if key.startswith(prefix)}


def expect(value: Any, dtype: type, *shape: int, least: float = 0.0, most: float = 1e30) -> Any:
    """A stored array or sparse matrix, checked before a kernel may see it."""
    numbers = value.data if isinstance(value, csr_array) else value
    if value.shape != shape or value.dtype != dtype:
        raise ValueError(f"expected {dtype} of shape {shape}")
    if numbers.size and not least <= numbers.min() <= numbers.max() <= most:
        raise ValueError(f"expected values from {least} to {most}")
    return value


def expect_words(value: Any) -> list[str]:
    """A stored list of distinct strings."""
    if not isinstance(value, list) or set(map(type, value)) - {str} or len(set(value)) < len(value):
        raise ValueError("expected distinct words")
    return value
