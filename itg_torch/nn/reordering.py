"""A layer that permutes one sequence, by scores on its spans."""

from typing import Literal

from torch import Tensor, nn

from itg_torch.chart.core.arguments import Options, Score, check_count
from itg_torch.chart.permutations import stored_graphs  # noqa: F401 (defines operators)
from itg_torch.chart.permutations.distribution import Permutations

Mode = Literal["expected", "sample", "best"]


class ITGReordering(nn.Module):
    """The permutation matrix of a sequence, from scores for keeping and for swapping its spans.

    A permutation scores the sum over the nodes of its one tree. The layer has no parameters.

    Args:
        mode: "expected" gives the exact expectation, which is doubly stochastic. "sample" and
            "best" give one permutation, with the expectation's gradient if one is needed.
        window: the most words under an inverted node. The sums then take O(n W^3) time.
    """

    window: int | None = None

    def __init__(self, mode: Mode = "expected", *, window: int | None = None) -> None:
        super().__init__()
        if mode not in ("expected", "sample", "best"):
            raise ValueError(f"mode is {mode!r}, but must be expected, sample or best")
        check_count("window", window)
        self.mode = mode
        self.window = window

    def distribution(
        self,
        straight: Score,
        inverted: Score,
        padding_mask: Tensor | None = None,
        *,
        pairs: Tensor | None = None,
    ) -> Permutations:
        """Return the distribution behind `forward`, which has `ITG`'s results and `precedence`."""
        return Permutations(straight, inverted, pairs, padding_mask, Options(window=self.window))

    def forward(
        self,
        straight: Score,
        inverted: Score,
        padding_mask: Tensor | None = None,
        *,
        pairs: Tensor | None = None,
    ) -> Tensor:
        """Return the permutation matrix of each sequence.

        Args:
            straight: (batch, n + 1, n + 1) at [s, t], of a node that keeps the order of the two
                parts of words s .. t - 1. -inf forbids. Or (batch, n + 1, n + 1, n + 1) at
                [s, k, t], where the second part starts at word k.
            inverted: likewise, of one that swaps them. Either may be one number for all nodes.
            padding_mask: (batch, n) True at the padding, which must come last.
            pairs: (batch, n, n) at [i, j], added if word i ends up before word j. With it, both
                `straight` and `inverted` may be numbers.

        Returns:
            (batch, place, word), so that `matrix @ x` is reordered. Zero in the padding, and for
            a sequence whose permutations are all forbidden.
        """
        dist = self.distribution(straight, inverted, padding_mask, pairs=pairs)
        if self.mode == "expected":
            return dist.marginals
        return dist.rsample() if self.mode == "sample" else dist._straight_through(dist.argmax)
