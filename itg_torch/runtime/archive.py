"""Naming and checking the parts of a stored model. `runtime.packing` turns them into bytes."""

from collections.abc import Mapping
from typing import Any

from scipy.sparse import csr_array


def from_parts(**parts: Mapping[str, Any]) -> dict[str, Any]:
    """Merge several mappings into one, with each key prefixed by the name of its part."""
    return {f"{name}.{key}": value for name in parts for key, value in parts[name].items()}


def from_states(**parts: Any) -> dict[str, Any]:
    """Do as `from_parts` with the `state()` of some objects, skipping those that are None."""
    return from_parts(
        **{name: holder.state() for name, holder in parts.items() if holder is not None}
    )


def part(contents: Mapping[str, Any], name: str) -> dict[str, Any]:
    prefix = f"{name}."
    return {key[len(prefix) :]: value for key, value in contents.items() if key.startswith(prefix)}


def expect(value: Any, dtype: type, *shape: int, least: float = 0.0, most: float = 1e30) -> Any:
    """Check a stored array or sparse matrix, before a kernel may see it."""
    numbers = value.data if isinstance(value, csr_array) else value
    if value.shape != shape or value.dtype != dtype:
        raise ValueError(f"expected {dtype} of shape {shape}")
    if numbers.size and not least <= numbers.min() <= numbers.max() <= most:
        raise ValueError(f"expected values from {least} to {most}")
    return value


def expect_words(value: Any) -> list[str]:
    """Check that a stored value is a list of distinct strings."""
    if not isinstance(value, list) or set(map(type, value)) - {str} or len(set(value)) < len(value):
        raise ValueError("expected distinct words")
    return value
