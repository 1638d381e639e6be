"""Small corpora for tests."""

import itertools
import random

from conftest import ROOT

from itg_torch.align.statistical import em
from itg_torch.align.training import Training
from itg_torch.corpus.files import read_joint
from itg_torch.runtime.run import Run

SAMPLE = ROOT / "examples" / "sample.en-es"
PAIRS = list(read_joint(SAMPLE))
UNPRUNED = {"pops": 30_000, "stack": 30_000}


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


def random_system(from_text, seed, weights, order):
    """From the words a to f to the words u to z."""
    rng, table = random.Random(seed), []
    for s, t in itertools.combinations(range(7), 2):
        for _ in range(2 if t - s == 1 else rng.random() < 1.2 / (t - s)):
            source, target = "abcdef"[s:t], rng.choices("uvwxyz", k=rng.randint(1, 3))
            scores = f"{rng.random()} 1 {rng.random()} 1"
            table.append(f"{' '.join(source)} ||| {' '.join(target)} ||| {scores}")
    text = "\n".join(" ".join(rng.choices("uvwxyz", range(1, 7), k=5)) for _ in range(20))
    weights = f"TranslationModel0= 0.3 0 0.2 0\nLM0= 1\nWordPenalty0= -1.5\n{weights}"
    return from_text(table, text, weights, order)


def trained(pairs, config=None):
    training = Training(pairs, config, False, Run())
    (shard,) = training.shards
    (batch,) = shard.batches(training.model.lexicon.ratios(shard))
    return training, batch


def matrices(batch, by_word_pair):
    return [by_word_pair[first : first + n * m].reshape(n, m) for first, n, m in batch.shapes]


def iterated(model, shards):
    return em.maximised(model, *em.expected_counts(model, shards, Run(), ""), Run())
