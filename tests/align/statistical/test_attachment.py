"""One-to-many links."""

import math

import numpy as np
from numpy.testing import assert_allclose

from itg_torch.align.statistical import attachment
from itg_torch.chart.forest import guided_kernel


def test_attachment_matches_its_definition():
    rng, (n, m) = np.random.default_rng(1), (6, 12)
    leaves = {1: 2, 2: 0, 7: 4, 11: 5}  # by generated word
    posterior, traits = rng.random((n, m), np.float32), rng.random((n + m, 5), np.float32)
    weights = attachment.AttachmentWeights(0.3, *rng.normal(size=11) / 2)
    similarity = rng.normal(size=(n, m)).astype(np.float32)
    wanted = np.zeros((n, m))
    for j in set(range(m)) - set(leaves):
        options = [(weights.threshold, None)]
        for k in (min(k for k in leaves if k > j), max((k for k in leaves if k < j), default=-9)):
            if abs(k - j) <= attachment.REACH:
                i, word = leaves[k], traits[n + j]
                rival = i - np.sign(k - j)
                features = [
                    1,
                    posterior[i, j],
                    posterior[:, j].sum() - posterior[i, j],
                    abs(k - j) - 1,
                ]
                features += [
                    traits[i, 0],
                    traits[i, 4] * (1 - posterior[i, j]),
                    max(traits[i, 1], word[1]),
                    *(word[[3, 2]] if k > j else word[2:4]),
                ]
                features += [rival in set(range(n)) - set(leaves.values()), similarity[i, j]]
                options.append((1 / (1 + math.exp(-np.dot(weights[1:], features))), i))
        if max(options)[1] is not None:
            wanted[max(options)[1], j] = max(options)[0]
    assert wanted.any()
    for backward, turn in enumerate((np.asarray, np.transpose)):
        marks = np.zeros((n, m), np.uint8)
        marks[list(leaves.values()), list(leaves)] = guided_kernel.IN_TREE
        out = guided_kernel.Parses(
            np.zeros(n * m, np.float32), turn(marks).flatten(), np.zeros(1), np.zeros(2)
        )
        shapes = np.array([[0, *turn(marks).shape]])
        by_word_pair = turn(posterior).flatten(), turn(similarity).flatten()
        cells = np.flatnonzero(out.marks)
        work = np.empty((2, 1000), np.int64)
        attachment.attach(
            shapes, cells, backward, *by_word_pair, traits[:n], traits[n:], weights, out, work
        )
        assert_allclose(out.marginals, turn(wanted).flatten(), atol=1e-5)
