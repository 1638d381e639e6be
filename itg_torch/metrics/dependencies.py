"""Unlabelled attachment scores."""

from collections.abc import Iterable, Sequence


def attachment_scores(
    predicted: Iterable[Sequence[int]], gold: Iterable[Sequence[int]]
) -> tuple[float, float]:
    """Return the fractions of words with the right head, and with an arc that is right in either
    direction.
    """
    directed = undirected = words = 0
    for heads, wanted in zip(predicted, gold, strict=True):
        for word, (head, right) in enumerate(zip(heads, wanted, strict=True), 1):
            directed += head == right
            undirected += head == right or (head > 0 and wanted[head - 1] == word)
        words += len(wanted)
    return directed / max(words, 1), undirected / max(words, 1)
