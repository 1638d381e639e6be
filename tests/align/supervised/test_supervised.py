"""Learning from gold links, and starting from a word list."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from conftest import DEVICE, ROOT
from corpora import PAIRS, SAMPLE, cipher

from itg_torch import ITG, Aligner, InputError
from itg_torch.align.settings import Settings
from itg_torch.align.supervised.scorer import WORD_FEATURES, Features, Padded, Scorer, _GuidedChart
from itg_torch.align.supervised.targets import link_matrices
from itg_torch.chart.forest.guided_kernel import Search
from itg_torch.formats import configs
from itg_torch.formats.links import Links

QUICK = {"scorer": {"steps": 250, "width": 16}}


def with_particles(pairs):
    """A particle follows every third target word. The gold's convention links it too."""
    text, gold = [], []
    for (source, target), links in zip(*cipher(pairs, longest=6), strict=True):
        words, gold_links = [], []
        for i, j in sorted(links, key=lambda link: link[1]):
            for word in [target[j], "wa"][: 1 + (len(words) % 3 == 0)]:
                gold_links.append((i, len(words)))
                words.append(word)
        text.append((source, words))
        gold.append(sorted(gold_links))
    return text, gold


def test_learns_the_conventions_of_the_gold(tmp_path):
    text, gold = with_particles(300)
    examples = [(*pair, links) for pair, links in zip(text[:40], gold, strict=False)]
    state = torch.get_rng_state()
    models = Aligner.train(text), Aligner.train(text, QUICK, gold=examples)
    before, after = (
        sum(a.links == links for a, links in zip(model.align(text[200:]), gold[200:], strict=True))
        for model in models
    )
    assert before < 50 < 90 < after
    assert torch.equal(state, torch.get_rng_state())
    models[1].save(tmp_path / "model")
    assert Aligner.load(tmp_path / "model").align(text[5:9]) == models[1].align(text[:20])[5:9]


def test_gold_that_misleads_is_doubted_while_there_is_little():
    text, _ = cipher(100, longest=6)
    wrong = [(source, target, [(0, len(target) - 1)]) for source, target in text[:2]]
    models = Aligner.train(text), Aligner.train(text, QUICK, gold=wrong)
    before, after = ([result.links for result in model.align(text)] for model in models)
    assert before == after
    trusting = Aligner.train(text, {"scorer": QUICK["scorer"] | {"doubt": 0.0}}, gold=wrong)
    assert before != [result.links for result in trusting.align(text)]


def test_a_network_that_never_beats_its_start_changes_nothing():
    text, gold = with_particles(60)
    examples = [(*pair, links) for pair, links in zip(text[:9], gold, strict=False)]
    eager = {"attachment": {"bias": 5.0}}  # which the untrained network knows nothing of
    wild = eager | {"scorer": {"steps": 6, "learning_rate": 0.99, "doubt": 0.0}}
    before, after = Aligner.train(text, eager), Aligner.train(text, wild, gold=examples)
    assert [x.links for x in before.align(text)] == [x.links for x in after.align(text)]


def random_features(n, m):
    chance = np.random.default_rng(n)
    traits = [chance.random((words, WORD_FEATURES), np.float32) for words in (n, m)]
    symbols = [chance.integers(0, 99, (words, 2)) for words in (n, m)]
    return Features(chance.random((n, m, 12), np.float32), traits, symbols)


def test_the_scorers_chart_has_the_gradient_of_the_dense_one():
    link, rules = torch.randn(1, 5, 6, requires_grad=True), torch.randn(2, requires_grad=True)
    pairs, search = Padded.of([random_features(5, 6)], None), Search(0.1, 100.0, 999, 0.0, 0.0)
    pruned = _GuidedChart.apply(link, rules, torch.ones_like(link), search, pairs)[0]
    dense = ITG(link[0], straight=rules[0], inverted=rules[1]).log_partition
    torch.testing.assert_close(*(torch.autograd.grad(x, (link, rules)) for x in (pruned, dense)))


@pytest.mark.parametrize("device", [None, f"{DEVICE}:0"])
def test_padding_changes_neither_the_scorers_loss_nor_its_gradient(device):
    scorer = Scorer(configs.load(Settings, "default", QUICK), torch.Generator()).to(device)
    gold = Links(frozenset([(0, 1), (1, 0)]), frozenset([(0, 1), (1, 0), (2, 2)]))

    def gradient(*some):
        pairs = Padded.of(some, device)
        wanted = torch.tensor(link_matrices([gold] * len(some), *pairs.grid.shape[1:3]))
        loss = scorer.loss(pairs, scorer(pairs), wanted.to(device))
        parts = loss, *torch.autograd.grad(loss, list(scorer.parameters()))
        return torch.cat([part.flatten() for part in parts])

    wide, tall = random_features(3, 7), random_features(6, 4)
    apart = gradient(wide) + gradient(tall)
    torch.testing.assert_close(gradient(wide, tall), apart, rtol=1e-3, atol=1e-3)


def test_training_from_the_command_line_is_repeatable(itg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for side in range(2):
        (tmp_path / str(side)).write_text("".join(f"{pair[side]}\n" for pair in PAIRS[5:8]))
    (tmp_path / "links").write_text("0-0 1-1 2-2 3?3\n" * 3)
    (tmp_path / "quick").write_text("[scorer]\nsteps = 5\n")
    for threads in (1, 2):
        torch.set_num_threads(threads)
        command = f"train -i {SAMPLE} --gold 0 1 links --config quick --threads {threads}"
        assert itg(f"{command} --save m{threads}").status == 0
    assert (tmp_path / "m1").read_bytes() == (tmp_path / "m2").read_bytes()
    assert itg("align 0 1 --model m1").out.startswith("0-0 1-1 2-2")
    (tmp_path / "links").write_text("0-0\n0-0 9-1\n0-0\n")
    assert "links, pair 2: the link 9-1" in itg(f"{command} --save m").err
    (tmp_path / "links").write_text("0-0\n")
    assert "links has links for 1 pair but the text has 3" in itg(f"{command} --save m").err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gold": [("a", "b", "0-0")]}, "fewer than 2"),
        ({"gold": [("a", "b")]}, "source, target, links"),
        ({"gold": [("a", "b", [(0, -1)])]}, "gold pair 1: the link"),
        ({"gold": [("a", "b", "0-0")] * 2, "config": "ibm1"}, "cannot learn from gold"),
        ({"config": {"model": "supervised"}}, "needs gold"),
        ({"lexicon": ["ab"]}, "the lexicon holds"),
    ],
)
def test_bad_hints_are_named(options, message):
    with pytest.raises(InputError, match=message):
        Aligner.train(PAIRS, **options)


def test_a_word_list_places_words_that_the_text_lacks():
    pair = ("the shiny moon .", "la abc xyz .")
    assert not {(1, 2), (2, 1)} & set(Aligner.train(PAIRS).align([pair])[0].links)
    aligner = Aligner.train(PAIRS, lexicon=[("Moon", "abc"), ("shiny", "xyz", 0.9)])
    assert {(1, 2), (2, 1)} <= set(aligner.align([pair])[0].links)


def test_other_threads_keep_their_settings_and_their_random_numbers():
    text, gold = with_particles(12)
    examples = [(*pair, links) for pair, links in zip(text, gold, strict=True)]
    seen = []

    def look(name, done, total):
        if name == "Learning from the gold":
            with ThreadPoolExecutor(1) as new_thread:
                seen.append((new_thread.submit(torch.get_num_threads).result(), torch.rand(1)))

    torch.set_num_threads(3)
    Aligner.train(text, {"scorer": {"steps": 6}}, gold=examples, progress=look)
    torch.manual_seed(0)
    assert seen == [(3, torch.rand(1)) for _ in range(4)]
    assert torch.get_num_threads() == 3


def test_long_pairs_get_the_same_probabilities_on_any_number_of_threads():
    aligner = Aligner.load(ROOT / "tests" / "stored" / "1" / "supervised.itg")
    pair = [" ".join(side) for side in zip(*PAIRS[:21], strict=True)]
    results = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append(aligner.align([pair])[0].posteriors.tolist())
    assert results[0] == results[1]
