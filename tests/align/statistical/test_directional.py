"""Model 1 and the HMM, against the textbook and against sums over paths."""

import itertools
from collections import Counter, defaultdict

import numpy as np
from corpora import PAIRS, iterated, matrices, trained
from numpy.testing import assert_allclose

from itg_torch.align.statistical import hmm_kernel
from itg_torch.align.statistical.hmm_kernel import END, FAR, START
from itg_torch.align.statistical.trellis import BACK


def test_hmm_matches_a_sum_over_paths():
    training, batch = trained([("a b c d e f g h i j k", "x y z"), *PAIRS], "hmm")
    model, n = training.model, 11
    jump, null, stay = (
        model.parameters[name][0].astype(float) for name in ("jump", "null", "stay")
    )
    source, target = (side.indices for side in batch.sides)
    ratios = matrices(batch, batch.ratios[batch.slots, 0])[0]

    def weight(row, distance):
        return jump[row, BACK + distance if 0 <= BACK + distance < FAR else FAR]

    def step(j, old, new):
        weights = [
            weight(target[j], i - old) * (stay[source[old]] if i == old else 1) for i in range(n)
        ]
        return weights[new] / sum(weights)

    posterior, total = np.zeros((n, 3)), 0.0
    for places in itertools.product(range(n), repeat=3):
        for nulls in itertools.product([False, True], repeat=3):
            p = weight(START, places[0] + 1) * weight(END, n - places[2])
            for j, i in enumerate(places):
                if nulls[j]:
                    p *= null[target[j]] * model.lexicon.null_ratios[1][target[j]]
                    p *= j == 0 or i == places[j - 1]
                else:
                    p *= (
                        (1 - null[target[j]])
                        * ratios[i, j]
                        * (step(j, places[j - 1], i) if j else 1)
                    )
            total += p
            posterior[places, range(3)] += p * ~np.array(nulls)
    assert_allclose(
        matrices(batch, model.posteriors(batch, None).links[0])[0], posterior / total, atol=1e-5
    )


def test_model1_matches_the_textbook():
    pairs = [(a.split(), b.split()) for a, b in PAIRS]
    unigram = Counter(f for _, target in pairs for f in target)
    table = defaultdict(lambda: unigram)
    for _ in range(4):
        totals = {e: sum(table[e].values()) for e in {None, *(e for s, _ in pairs for e in s)}}
        counts, posteriors = defaultdict(Counter), []
        for source, target in pairs:
            prior = np.array([0.9 / len(source)] * len(source) + [0.1])[:, None]
            p = prior * [[table[e][f] / totals[e] for f in target] for e in [*source, None]]
            posteriors.append(p / p.sum(0))
            for (i, j), share in np.ndenumerate(posteriors[-1]):
                counts[[*source, None][i]][target[j]] += share
        table = counts
    plain = {
        "stems": [],
        "backoff": 1e-4,
        "spelling": 0,
        "leave_out": 0,
        "null_backoff": 1e-4,
        "prune": 0,
    }
    config = {
        "model": "ibm1",
        "lexicon": plain,
        "ibm1": {"agreement": False, "iterations": 3, "null": 0.1},
    }
    training, batch = trained(pairs, config)
    for ours, wanted in zip(
        matrices(batch, training.model.expect(batch, None).link_counts), posteriors, strict=True
    ):
        assert_allclose(ours, wanted[:-1], atol=1e-3)


def test_hmm_counts_and_m_step_match_a_sum_over_paths():
    """Every class learns its jumps and its nulls by relative frequency, with the stated priors."""
    pairs = [("a b c d e f g h i j k", "x y x"), ("c a", "y z")]
    training, batch = trained(pairs, {"model": "hmm", "hmm": {"iterations": 1, "classes": 3}})
    model, settings = training.model, training.model.settings
    jump, null, stay = (model.parameters[k][0].astype(float) for k in ("jump", "null", "stay"))
    jumps, nulls, words, stays, due = np.zeros(jump.shape), *np.zeros((4, 3))
    sentences = (np.split(side.indices, side.offsets[1:-1]) for side in batch.sides)
    every_ratio = matrices(batch, batch.ratios[batch.slots, 0])
    for source, target, ratios in zip(*sentences, every_ratio, strict=True):
        n, m, given = len(source), len(target), np.minimum(source, 2)

        def column(distance):
            return BACK + distance if 0 <= BACK + distance < FAR else FAR

        paths = []
        for places, unlinked in itertools.product(
            itertools.product(range(n), repeat=m), itertools.product([False, True], repeat=m)
        ):
            used = [(START, column(places[0] + 1)), (END, column(n - places[-1]))]
            p, leaving = jump[used[0]] * jump[used[1]], []
            for j, (i, kind) in enumerate(zip(places, target, strict=True)):
                old = places[j - 1]
                if unlinked[j]:
                    p *= null[kind] * model.lexicon.null_ratios[1][kind] * (j == 0 or i == old)
                    continue
                p *= (1 - null[kind]) * ratios[i, j]
                if j:
                    weights = jump[kind, [column(new - old) for new in range(n)]]
                    weights[old] *= stay[given[old]]
                    p *= weights[i] / weights.sum()
                    used.append((kind, column(i - old)))
                    leaving.append((given[old], i == old, jump[kind, BACK] / weights.sum()))
            paths.append((p, used, unlinked, leaving))
        total = sum(p for p, *_ in paths)
        for p, used, unlinked, leaving in paths:
            np.add.at(jumps, tuple(zip(*used, strict=True)), p / total)
            np.add.at(nulls, target, np.array(unlinked) * p / total)
            np.add.at(words, target, p / total)
            for kind, stayed, chance in leaving:
                stays[kind] += stayed * p / total
                due[kind] += chance * p / total

    learnt = iterated(model, training.shards).parameters
    prior, flatten = settings.hmm.backoff, settings.hmm.flatten
    pooled = jumps[:3].sum(0) + 0.1
    for row, counts in enumerate(jumps):
        wanted = (counts + prior * pooled / pooled.sum()) / (counts.sum() + prior)
        wanted = (1 - flatten) * wanted + flatten / 17
        far = wanted[FAR] / 20  # far jumps share their count among so many places
        assert_allclose(learnt["jump"][0, row], [*np.maximum(wanted[:FAR], far), far], rtol=1e-4)
    wanted_null = (nulls + prior * settings.ibm1.null) / (words + prior)
    assert_allclose(learnt["null"][0], wanted_null, rtol=1e-4)
    assert_allclose(learnt["stay"][0], (stays + 1) / (due + 1), rtol=1e-4)


def test_posteriors_depend_neither_on_the_other_pairs_nor_on_segments(monkeypatch):
    """The kernel pads pairs into groups. Not one bit of a result may show that."""
    random = np.random.default_rng(0)
    words = [f"w{k}" for k in range(30)]
    lengths = [
        (1, 1),
        (1, 30),
        (40, 2),
        (16, 32),
        (33, 17),
        (70, 65),
        *random.integers(1, 41, (37, 2)),
    ]
    pairs = [[random.choice(words, size).tolist() for size in sizes] for sizes in lengths]
    training, batch = trained(pairs, "hmm")
    together = training.model.posteriors(batch, None)
    for pair, (first, stop) in enumerate(itertools.pairwise(batch.word_pairs)):
        sides = tuple(side.cut(pair, pair + 1) for side in batch.sides)
        offsets = np.array([0, stop - first])
        alone = batch._replace(sides=sides, word_pairs=offsets, places=batch.places[first:stop])
        links, scores, _ = training.model.posteriors(alone, None)
        assert np.array_equal(links, together.links[:, first:stop])
        assert scores == together.scores[pair]
    whole = training.model.expect(batch, None)
    monkeypatch.setattr(hmm_kernel, "SEGMENT_WORD_PAIRS", 1)
    cut = training.model.expect(batch, None)
    np.testing.assert_equal(tuple(cut), tuple(whole))
    monkeypatch.setattr(hmm_kernel, "LONG_WORD_PAIRS", 300)
    np.testing.assert_equal(tuple(training.model.expect(batch, None)), tuple(whole))
    reference = training.model.expect(batch, "cpu")
    assert_allclose(cut.link_counts, reference.link_counts, atol=1e-4)
    for name, counts in reference.counts.items():
        assert_allclose(cut.counts[name], counts, rtol=1e-3, atol=1e-3)
