"""What the core needs to know about a batch, whatever its grammar.

A distribution holds its scores as one *flat* vector for each pair, so that the marginals are simply
the gradient of log Z. A *problem* holds everything else, and nothing in it has a gradient.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from torch import Tensor

P = TypeVar("P", bound=tuple[Any, ...])


class AnyProblem(Protocol):
    """A named tuple whose fields are the arguments of its chart's operators.

    Its tensors come first, and have the batch as their first axis. Exported graphs store the
    fields by name, so those of a released chart must not change.
    """

    @property
    def lengths(self) -> Tensor:
        """(batch, 2) the numbers of source and target words."""

    @property
    def n(self) -> int:
        """The padded length of the source."""

    @property
    def m(self) -> int:
        """The padded length of the target."""

    @property
    def backend(self) -> str:
        """The back end's name. Here "auto" means Triton's kernels where they work, or "tensor"."""

    @property
    def max_memory(self) -> int:
        """The bytes that the charts may take, or 0 for the default."""

    @property
    def word_features(self) -> int:
        """How many scores of leaves and unaligned words lead the flat scores."""

    @property
    def decisions(self) -> int:
        """The most choices that one traceback can make."""

    @property
    def remedy(self) -> str:
        """What to tell a user whose pair does not fit in memory."""

    def split(self, flat: Tensor) -> Any:
        """View (batch, features) as a named tuple of tables."""

    def unpadded(self, flat: Tensor) -> Tensor:
        """Return a mask of the features that are not padding."""


def map_tensors(fields: P, change: Callable[[Tensor], Tensor]) -> P:
    """Apply a function to each tensor of a named tuple, and keep its other fields."""
    return type(fields)(*[change(x) if isinstance(x, Tensor) else x for x in fields])


def select_pairs(fields: P, rows: Tensor | slice) -> P:
    """Keep some rows of each tensor of a problem, or of its scores."""
    return map_tensors(fields, lambda tensor: tensor[rows])
