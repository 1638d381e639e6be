"""Scores of tags and chunks, as in CoNLL-2000."""

from collections.abc import Sequence

import numpy as np

from itg_torch.formats.chunks import Chunked


def chunk_scores(predicted: Sequence[Chunked], gold: Sequence[Chunked]) -> dict[str, float]:
    """Score tags and chunks, in percent. A chunk is right if its kind and both its ends are."""
    totals = np.zeros(6)
    for guess, true in zip(predicted, gold, strict=True):
        tags, labels = (
            sum(map(str.__eq__, a, b))
            for a, b in ((guess.tags, true.tags), (guess.labels, true.labels))
        )
        shared = len(set(guess.chunks) & set(true.chunks))
        totals += len(true), len(guess.chunks), len(true.chunks), tags, labels, shared
    words, found, wanted = np.maximum(totals[:3], 1)
    tags_right, labels_right, right = 100 * totals[3:]
    return {
        "tag accuracy": tags_right / words,
        "label accuracy": labels_right / words,
        "precision": right / found,
        "recall": right / wanted,
        "F1": 2 * right / (found + wanted),
    }
