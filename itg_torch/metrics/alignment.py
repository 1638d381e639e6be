"""Alignment error rate, precision and recall (Och and Ney 2003), summed over a corpus."""

from collections.abc import Iterable
from typing import NamedTuple

from itg_torch.formats.links import Link, Links


class AlignmentScore(NamedTuple):
    """Counts of links. The rates are fractions, and a rate over no links counts as perfect."""

    predicted: int
    sure: int
    sure_found: int
    possible_found: int

    @property
    def precision(self) -> float:
        return self.possible_found / self.predicted if self.predicted else 1.0

    @property
    def recall(self) -> float:
        return self.sure_found / self.sure if self.sure else 1.0

    @property
    def f1(self) -> float:
        both = self.precision + self.recall
        return 2 * self.precision * self.recall / both if both else 0.0

    @property
    def aer(self) -> float:
        size = self.predicted + self.sure
        return 1 - (self.sure_found + self.possible_found) / size if size else 0.0


def score_links(predicted: Iterable[Iterable[Link]], gold: Iterable[Links]) -> AlignmentScore:
    rows = [
        (len(links), len(sure), len(links & sure), len(links & possible))
        for links, (sure, possible) in zip(map(set, predicted), gold, strict=True)
    ]
    return AlignmentScore(*(sum(row[column] for row in rows) for column in range(4)))
