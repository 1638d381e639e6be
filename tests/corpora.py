"""Small corpora for tests."""

import random

from conftest import ROOT

from itg_torch.formats.parallel import read_joint

SAMPLE = ROOT / "examples" / "sample.en-es"
PAIRS = list(read_joint(SAMPLE))


def cipher(pairs, longest=12, words=60, seed=0):
    """Word-for-word translations with some neighbours swapped, and their true links."""
    rng, text, gold = random.Random(seed), [], []
    for _ in range(pairs):
        source = rng.sample(range(words), rng.randint(1, longest))
        order = list(range(len(source)))
        for i in range(0, len(order) - 1, 2):
            if rng.random() < 0.3:
                order[i : i + 2] = order[i + 1], order[i]
        text.append(
            ([f"{w}s" for w in source], [f"{(source[i] * 7 + 1) % words}tt" for i in order])
        )
        gold.append(sorted((i, j) for j, i in enumerate(order)))
    return text, gold
