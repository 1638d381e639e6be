"""Kernels against their reference implementations, and those against enumeration."""

import itertools
import math
from collections import Counter, defaultdict

import enumeration as truth
import numpy as np
import pytest
import torch
from conftest import DEVICE
from corpora import PAIRS, cipher
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from itg_torch import ITG, Tree
from itg_torch.chart.pruned import guided_kernel
from itg_torch.chart.pruned.tic_tac_toe_tensor import tic_tac_toe
from itg_torch.models import attachment, em, shards, word_pairs
from itg_torch.models.directional_kernel import BACK, END, FAR, START
from itg_torch.models.vocabulary import _spell, normalise, stem
from itg_torch.pipeline.training import Training
from itg_torch.runtime.run import Run


def trained(pairs, config=None):
    training = Training(pairs, config, False, Run())
    (shard,) = training.shards
    (batch,) = shard.batches(training.model.lexicon.ratios(shard))
    return training, batch


def matrices(batch, by_cell):
    return [by_cell[first : first + n * m].reshape(n, m) for first, n, m in batch.shapes]


@pytest.mark.parametrize(
    "config", ["ibm1", {"model": "ibm1"}, "hmm", {"model": "sitg", "sitg": {"exact_length": 7}}]
)
def test_tensor_e_steps_match_the_kernels(config):
    uneven = [(a, b + b[:3]) for a, b in cipher(12, longest=40)[0]]
    training, batch = trained(PAIRS + uneven, config)
    kernel, reference = (training.model.expect(batch, device) for device in (None, DEVICE))
    assert_allclose(kernel.link_counts, reference.link_counts, atol=2e-5)
    assert_allclose(kernel.scores, reference.scores, atol=1e-5)
    for name, counts in kernel.counts.items():
        assert_allclose(counts, reference.counts[name], atol=2e-3, rtol=1e-4)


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


def test_unpruned_sitg_em_raises_the_likelihood():
    plain = {"stems": [], "backoff": 1e-4, "spelling": 0, "leave_out": 0, "prune": 0}
    config = {"model": "sitg", "lexicon": plain, "sitg": {"iterations": 0, "beam": 0}}
    training, _ = trained(PAIRS, config)
    model, likelihoods = training.model, []
    for _ in range(5):
        (batch,) = (
            b for shard in training.shards for b in shard.batches(model.lexicon.ratios(shard))
        )
        likelihoods.append(model.expect(batch, None).scores @ batch.shapes[:, 1:].sum(1))
        model = em.iterate(model, training.shards, Run(), "")
    assert (np.diff(likelihoods) > 0).all()


def test_lexicon_follows_its_formula():
    training, batch = trained(PAIRS)
    lexicon, settings = training.model.lexicon, training.model.settings.lexicon
    counts, tokens = lexicon.counts.toarray(), batch.tokens_by_cell()
    words = [side.indices[token] for side, token in zip(batch.sides, tokens, strict=True)]
    for given_side in range(2):
        conditioning, other = lexicon.vocabularies[given_side], lexicon.vocabularies[1 - given_side]
        ratio = 1 + settings.spelling * (batch.similarity[batch.slots] / 255)
        for level in range(len(conditioning.levels)):
            e, f = (
                conditioning.units[words[given_side], level],
                other.units[words[1 - given_side], level],
            )
            total = conditioning.by_unit(lexicon.linked[given_side])[e]
            total *= 1 - settings.leave_out / conditioning.by_unit(conditioning.frequency)[e]
            count = counts[f, e] if given_side else counts[e, f]
            probability = other.by_unit(other.frequency)[f] / other.tokens
            ratio = (count / probability + settings.backoff * ratio) / (total + settings.backoff)
        assert_allclose(batch.ratios[batch.slots, given_side], ratio, rtol=1e-5)


def test_slots_number_each_word_pair_once():
    training, batch = trained(PAIRS)
    (shard,) = training.shards
    source, target = (
        side.tokens[t] for side, t in zip(batch.sides, batch.tokens_by_cell(), strict=True)
    )
    assert (np.searchsorted(shard.starts, shard.slots, "right") - 1 == source).all()
    assert (shard.partners[shard.slots] == target).all()
    assert len(shard.partners) == len(set(zip(source, target, strict=True)))


def test_cutting_into_shards_and_batches_changes_only_rounding(monkeypatch):
    whole = Training(PAIRS, None, False, Run()).model.lexicon.counts
    monkeypatch.setattr(shards, "SHARD_CELLS", 700)
    monkeypatch.setattr(shards, "BATCH_CELLS", 100)
    cut = Training(PAIRS, None, False, Run(threads=2)).model.lexicon.counts
    assert_allclose(cut.toarray(), whole.toarray(), atol=1e-3)


def similarity(a, b):
    out = np.zeros(1, np.uint8)
    spellings = [np.frombuffer(bytearray(_spell(word)), np.uint8)[None] for word in (a, b)]
    word_pairs.compare_spellings(np.arange(2), np.zeros(1, np.int32), *spellings, out, (0, 1))
    return out[0]


@given(st.text("abc", min_size=1, max_size=31), st.text("abc", min_size=1, max_size=31))
def test_similarity_comes_from_the_longest_common_subsequence(a, b):
    table = np.zeros((len(a) + 1, len(b) + 1), int)
    for i, j in np.ndindex(len(a), len(b)):
        table[i + 1, j + 1] = (
            table[i, j] + 1 if a[i] == b[j] else max(table[i, j + 1], table[i + 1, j])
        )
    rise = max(table[-1, -1] / max(len(a), len(b)) - 0.4, 0) / 0.6
    wanted = 255 if a == b else 255 * rise**3 * np.clip((table[-1, -1] - 2) / 3, 0, 1)
    assert abs(similarity(a, b) - wanted) <= 0.501


def test_words_are_matched_across_case_forms_and_scripts():
    assert normalise("STRAẞE") == normalise("straße") == "strasse"
    assert normalise("E\u0301te\u0301") == normalise("é\xadté") == "été"
    assert normalise("２０２４") == "2024"
    assert [stem("école", 3), stem("中华人民", 3), stem("中华人民", 5)] == ["eco", "中", "中华"]
    assert similarity("pablo", "пабло") == 255


def test_tic_tac_toe_matches_its_definition():
    odds = torch.randn(4, 5, dtype=torch.float64).mul(3).exp()
    mask = tic_tac_toe(torch.nn.functional.pad(odds, (0, 2, 0, 1))[None], torch.tensor([5]), 0.01)[
        0
    ]
    for s, t in itertools.combinations(range(5), 2):
        inside = odds[s:t].sum(0)
        outside = odds.sum(0) - inside
        merit = {
            (u, v): math.prod(1 + (inside[j] if u <= j < v else outside[j]) for j in range(5))
            for u, v in itertools.combinations(range(6), 2)
        }
        kept = {span for span, value in merit.items() if value >= 0.01 * max(merit.values())}
        assert set(map(tuple, mask[s, t].nonzero().tolist())) == kept


def parse(posterior, score, search):
    size, shapes = posterior.size, np.array([[0, *posterior.shape]])
    out = guided_kernel.Parses(
        np.zeros(size, np.float32), np.zeros(size, np.uint8), np.zeros(1), np.zeros(2)
    )
    flat = (x.astype(np.float32).ravel() for x in (posterior, score))
    guided_kernel.parse_pairs(np.arange(1), shapes, *flat, search, out)
    return out


def test_guided_chart_without_cell_pruning_is_the_chart_of_its_candidates():
    posterior, score = np.random.default_rng(0).random((2, 7, 8)).astype(np.float32) ** 3
    posterior[2] = posterior[:, 5] = 0
    out = parse(posterior, score, guided_kernel.Search(0.2, 100.0, 1000, 0.5, -0.5))
    dist = ITG(
        torch.tensor(np.where(posterior > 0.2, score, truth.NEVER)), straight=0.5, inverted=-0.5
    )
    assert_allclose(out.marginals, dist.marginals.flatten(), atol=1e-6)
    assert_allclose(out.marks, guided_kernel.IN_TREE * dist.argmax.flatten())
    assert_allclose(out.log_totals[0], dist.log_partition, rtol=1e-6)


@given(st.permutations(range(25)), st.sampled_from([1, 300]))
def test_guided_chart_finds_a_tree_for_any_order_and_budget(order, budget):
    posterior = np.full((25, 25), 0.03)
    posterior[range(25), order] = 0.9
    out = parse(posterior, 8 * (posterior - 0.4), guided_kernel.Search(0.02, 1.2, budget, 0.0, 0.0))
    links = [divmod(cell, 25) for cell in np.flatnonzero(out.marks).tolist()]
    assert Tree.from_links(links, 25, 25).links == links
    assert sum(order[i] == j for i, j in links) >= 5  # any order has a monotone part this long


def test_attachment_matches_its_definition():
    rng, (n, m) = np.random.default_rng(1), (6, 12)
    leaves = {1: 2, 2: 0, 7: 4, 11: 5}  # by generated word
    posterior, traits = rng.random((n, m), np.float32), rng.random((n + m, 5), np.float32)
    weights = attachment.Weights(0.3, *rng.normal(size=10) / 2)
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
                features += [rival in set(range(n)) - set(leaves.values())]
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
        attachment.attach(
            shapes, backward, turn(posterior).flatten(), traits[:n], traits[n:], weights, out
        )
        assert_allclose(out.marginals, turn(wanted).flatten(), atol=1e-5)
