"""ITG alignment from token vectors, or from their similarities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import softmax

from itg_torch.align.alignment import Alignment, fields_by_pair
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.stage import Decoded
from itg_torch.chart.forest.guided import parse_guided
from itg_torch.chart.forest.guided_kernel import MAX_WORDS
from itg_torch.formats import configs
from itg_torch.runtime.errors import InputError

WordIds = Sequence[Sequence[int | None]] | Any


def align_embeddings(
    source: Any = None,
    target: Any = None,
    *,
    similarity: Any = None,
    source_word_ids: WordIds = None,
    target_word_ids: WordIds = None,
    words: Sequence[tuple[Sequence[str], Sequence[str]]] | None = None,
    temperature: float = 0.45,
    threshold: float = 0.1,
) -> list[Alignment]:
    """Find one-to-one links, their probabilities and a tree for each pair of a batch.

    Two words are as similar as the mean over their subwords. A softmax in each direction turns the
    similarities into probabilities, whose geometric mean scores and prunes the ITG.

    Args:
        source: (batch, n, d) vectors, as a tensor, an array or a list of unpadded matrices.
            They are compared by their cosine.
        target: (batch, m, d) likewise.
        similarity: (batch, n, m) on any scale, in place of the vectors.
        source_word_ids: for each sentence, each vector's word, or None or -1 for padding and
            special tokens. By default each vector is a word, and vectors of zeros are padding.
        target_word_ids: likewise.
        words: each pair's tokens, for the results. By default they are named by position.
        temperature: of the softmax, in standard deviations of the pair's similarities.
        threshold: a link needs about this much probability to be worth making.

    Returns:
        An `Alignment` for each pair, whose score is the mean of each word's best similarity.
    """
    if (source is None) != (target is None) or (source is None) == (similarity is None):
        raise InputError("give either source and target vectors, or similarity.")
    if not temperature > 0 or not 0 <= threshold <= 1:
        raise InputError("temperature must be positive, and threshold between 0 and 1.")
    given = [similarity, source, target, source_word_ids, target_word_ids, words]
    sizes = {len(part) for part in given if part is not None}
    if len(sizes) > 1:
        raise InputError(f"the arguments have batch sizes {sorted(sizes)}. Give one entry a pair.")
    itg = configs.load(Settings, "default", None).itg
    results = []
    for pair in range(sizes.pop()):
        inputs: list[Any] = [None if part is None else part[pair] for part in given]
        try:
            matrix, present = _word_similarities(*inputs)
        except InputError as error:
            raise InputError(f"pair {pair + 1:,}: {error}") from None
        tokens = [
            list(side) for side in inputs[-1] or (map(str, range(size)) for size in present.shape)
        ]
        if not matrix.size:
            results.append(Alignment(tokens[0], tokens[1]))
            continue
        scaled = matrix / (temperature * max(matrix.std(), 1e-12))
        posterior = np.zeros(present.shape)
        posterior[present] = np.sqrt(softmax(scaled, 0) * softmax(scaled, 1)).ravel()
        shapes = np.array([[0, *present.shape]])
        flat = posterior.ravel()
        search = itg.search()._replace(floor=max(threshold / 4, 0.01), straight=0.0)
        parses = parse_guided(shapes, flat, itg.sharpness * (flat - threshold), search)
        score = np.concatenate([matrix.max(0), matrix.max(1)]).mean(keepdims=True)
        fields = next(fields_by_pair(shapes, Decoded(parses.marks, parses.marginals, score)))
        results.append(Alignment(tokens[0], tokens[1], *fields))
    return results


def _matrix(name: str, values: Any) -> np.ndarray:
    matrix = torch.as_tensor(values).detach().cpu().double().numpy()
    if matrix.ndim != 2:
        raise InputError(f"{name} has {matrix.ndim + 1} axes. Give 3, with the batch first.")
    return matrix


def _word_ids(ids: Any, size: int, vectors: np.ndarray | None) -> np.ndarray:
    """Return the word of each vector, or -1 for padding and special tokens."""
    if ids is None:
        return np.arange(size) if vectors is None else np.where(vectors.any(1), np.arange(size), -1)
    numbers = [-1 if word is None else int(word) for word in ids]
    if len(numbers) > size:
        raise InputError(f"there are {len(numbers)} word ids for {size} vectors. Give one each.")
    return np.array(numbers + [-1] * (size - len(numbers)), np.int64)


def _word_similarities(
    similarity: Any, source: Any, target: Any, source_ids: Any, target_ids: Any, words: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the similarities of the words that have vectors, and a mask of those among all
    words.
    """
    a = b = None
    if similarity is None:
        a, b = _matrix("source", source), _matrix("target", target)
        if a.shape[1] != b.shape[1]:
            raise InputError(
                f"the vectors have {a.shape[1]} and {b.shape[1]} entries. Use one encoder."
            )
        norms = [np.maximum(np.linalg.norm(x, axis=1), 1e-300) for x in (a, b)]
        matrix = (a / norms[0][:, None]) @ (b / norms[1][:, None]).T
    else:
        matrix = _matrix("similarity", similarity)
    ids = _word_ids(source_ids, len(matrix), a), _word_ids(target_ids, matrix.shape[1], b)
    sizes = [int(side.max(initial=-1)) + 1 for side in ids]
    if words is not None:
        if any(
            isinstance(side, str) or len(side) < size
            for side, size in zip(words, sizes, strict=True)
        ):
            raise InputError(f"there are vectors for {sizes} words. Give lists of as many tokens.")
        sizes = [len(side) for side in words]
    if max(sizes) > MAX_WORDS:
        raise InputError(
            f"a side has {max(sizes):,} words, over the limit of {MAX_WORDS:,}. Split it."
        )
    matrix = matrix[ids[0] >= 0][:, ids[1] >= 0]
    if not np.isfinite(matrix).all():
        raise InputError("a value is NaN or infinite. If it is padding, give it the word id None.")
    rows, columns = (
        np.arange(size)[:, None] == side[side >= 0] for side, size in zip(ids, sizes, strict=True)
    )
    means = [side[side.any(1)] / side.sum(1)[side.any(1), None] for side in (rows, columns)]
    return means[0] @ matrix @ means[1].T, rows.any(1)[:, None] & columns.any(1)
