"""Exact bigram ITG decoding with hooks, as batched tensor operations: O(n^3 v^3) for v words.

This is the factorisation in Figure 3 of Zhang and Gildea (2006a), without their A*.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart.scores import NEVER
from itg_torch.chart.semirings import Tropical
from itg_torch.decode.word import agenda_kernel
from itg_torch.decode.word.agenda_kernel import END, LEFT, NONE, RIGHT, START
from itg_torch.decode.word.sentence import Found, Sentence


def _max_plus(a: Tensor, b: Tensor) -> Tensor:
    """(..., i, k) by (..., k, j)."""
    return (
        Tropical()
        .product(a.flatten(0, -3)[None], b.flatten(0, -3)[None])[0]
        .unflatten(0, a.shape[:-2])
    )


def hook(inside: Tensor, bigram: Tensor) -> Tensor:
    """Maximise out the last word against each word that may follow (Huang, Zhang and Gildea 2005).

    Args:
        inside: (batch, spans, first, last).
        bigram: (batch, last, next).

    Returns:
        (batch, spans, first, next).
    """
    return _max_plus(inside.flatten(1, 2), bigram).view_as(inside)


class _Chart:
    """By width: (batch, spans, first, last) best scores, their hooks, and deleting the span."""

    def __init__(self, leaves: Tensor, deleted: Tensor, bigram: Tensor, rules: Tensor) -> None:
        self.bigram, self.rules = bigram, rules
        self.inside, self.hooks, self.silent = {1: leaves}, {}, {1: deleted[..., None, None]}
        straight, inverted = rules[:, :, None, None, None].unbind(1)
        for width in range(2, leaves.shape[1] + 1):
            self.hooks[width - 1] = hook(self.inside[width - 1], bigram)
            (left, right), (left_hook, right_hook), (no_left, no_right) = (
                self.children(table, width) for table in (self.inside, self.hooks, self.silent)
            )
            kept = _max_plus(left_hook.transpose(2, 3).flatten(3), right.flatten(2, 3)) + straight
            swapped = (
                _max_plus(right_hook.transpose(2, 3).flatten(3), left.flatten(2, 3)) + inverted
            )
            alone = torch.maximum(left + no_right, right + no_left).amax(2)
            self.inside[width] = torch.maximum(torch.maximum(kept, swapped), alone)
            self.silent[width] = (no_left + no_right)[:, :, 0]

    @staticmethod
    def children(table: dict[int, Tensor], width: int) -> tuple[Tensor, Tensor]:
        """(batch, spans, splits, ...) the left and the right ones."""
        spans = table[1].shape[1] - width + 1
        splits = range(1, width)
        left = torch.stack([table[k][:, :spans] for k in splits], 2)
        return left, torch.stack([table[width - k][:, k:] for k in splits], 2)

    def trace(
        self, row: int, start: int, width: int, first: int, last: int
    ) -> list[tuple[int, int, int]]:
        """The (position, first, last) of the leaves under an entry, in output order."""
        if width == 1:
            return [(start, first, last)]
        ways = []
        for k in range(1, width):
            for order, (a, b) in enumerate(
                [((start, k), (start + k, width - k))[::s] for s in (1, -1)]
            ):
                one, other = self.inside[a[1]][row, a[0]], self.inside[b[1]][row, b[0]]
                joined = (
                    one[first, :, None] + self.bigram[row] + other[:, last] + self.rules[row, order]
                )
                inner = divmod(int(joined.argmax()), len(joined))
                ways.append((float(joined.max()), [(*a, first, inner[0]), (*b, inner[1], last)]))
                ways.append(
                    (float(one[first, last] + self.silent[b[1]][row, b[0]]), [(*a, first, last)])
                )
        return [leaf for part in max(ways)[1] for leaf in self.trace(row, *part)]


def search(sentences: Sequence[Sentence], device: str = "cpu") -> list[Found]:
    """The best translation of each sentence. Like lengths waste least on padding."""
    n = max(sentence.options.length for sentence in sentences)
    size = max(sentence.language.table.shape[1] for sentence in sentences)
    leaves = np.full((len(sentences), n, size, size), NEVER)
    bigram = np.full((len(sentences), size, size), NEVER)
    deleted = np.full((len(sentences), n), NEVER)
    origins = {}
    for row, (choices, options, language) in enumerate(sentences):
        words = language.table.shape[1]
        bigram[row, :words, :words] = language.table[language.row[-1]]
        score, boundaries = agenda_kernel.leaves(options, language)
        for index in np.argsort(score):  # the best option for each entry is written last
            at = choices[index].position
            first = boundaries[index, LEFT] >> 10
            last = boundaries[index, RIGHT] & NONE
            origins[row, at, first, last] = choices[index]
            if first == NONE:
                deleted[row, at] = score[index]
            else:
                leaves[row, at, first, last] = score[index]
    rules = np.array([sentence.options[-2:] for sentence in sentences])
    chart = _Chart(*(torch.tensor(x, device=device) for x in (leaves, deleted, bigram, rules)))
    found = []
    for row, sentence in enumerate(sentences):
        length = sentence.options.length
        language_model = chart.bigram[row]
        whole = (
            language_model[START, :, None] + chart.inside[length][row, 0] + language_model[:, END]
        )
        score = float(whole.max())
        nothing = float(chart.silent[length][row, 0] + language_model[START, END])
        parts = (
            chart.trace(row, 0, length, *divmod(int(whole.argmax()), size))
            if score > nothing
            else []
        )
        spans = length * (length + 1) // 2 - 1
        combinations = (spans + (length**3 - length) // 3) * sentence.language.table.shape[1] ** 3
        found.append(
            Found([origins[row, *part] for part in parts], max(score, nothing), combinations)
        )
    return found
