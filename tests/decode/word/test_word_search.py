"""The word decoders against enumeration, the system as a user runs it, and the metrics."""

import itertools
import json
import math
import random

import pytest
import sacrebleu
from conftest import DEVICE
from corpora import PAIRS, SAMPLE
from enumeration import separable

from itg_torch import InputError, Translator
from itg_torch.decode.settings import SearchSettings
from itg_torch.decode.word import agenda, tensor
from itg_torch.decode.word.sentence import Choice, pose
from itg_torch.formats.corpus import number_sentences
from itg_torch.lm.kneser_ney import estimate
from itg_torch.lm.model import LanguageModel
from itg_torch.metrics.translation import all_metrics, nist, paired_bootstrap

WORDS, RULES = list("abcdefg"), (-0.2, -0.9)
SEARCHES = [
    SearchSettings(
        method=method, heuristic=heuristic, hooks=hooks, beam=0, max_items=10**6, piece=9
    )
    for method in ("astar", "cyk")
    for heuristic in ("uniform", "paper", "dual")
    for hooks in (False, True)
]


def random_problem(seed, length, order):
    rng = random.Random(seed)
    text = number_sentences(rng.choices(WORDS, range(1, 8), k=rng.randint(1, 6)) for _ in range(25))
    choices = [
        Choice(position, tuple(rng.choices([*WORDS, "unseen"], k=size)), rng.uniform(-2, 2 * size))
        for position in range(length)
        for size in rng.sample([0, 1, 1, 2, 3], rng.randint(1, 3))
    ]
    return choices, LanguageModel(estimate(text, order))


def scores_of(outputs, model):
    """Each output is choices in their order, with the deleted words anywhere."""
    text = number_sentences(
        [word for choice in output for word in choice.words] for output in outputs
    )
    for output, language in zip(outputs, model.score(text), strict=True):
        order = [choice.position for choice in output if choice.words]
        rules = sum(RULES[b < a] for a, b in itertools.pairwise(order))
        total = sum(choice.score for choice in output) + rules + language * math.log(10)
        yield total if separable(order) else -math.inf


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("seed", range(15))
def test_exact_searches_agree_with_enumeration(seed, order):
    choices, model = random_problem(seed, 1 + seed % 5, order)
    by_word = [
        list(group) for _, group in itertools.groupby(choices, lambda choice: choice.position)
    ]
    best = max(
        scores_of(
            [p for some in itertools.product(*by_word) for p in itertools.permutations(some)], model
        )
    )
    for settings in SEARCHES:
        found = agenda.search(pose(choices, RULES, model), settings)
        assert [found.score, *scores_of([found.choices], model)] == pytest.approx([best, best]), (
            settings
        )


@pytest.mark.parametrize("order", [2, 3])
def test_exact_searches_agree_on_longer_sentences(order):
    sentences = [
        pose(c, RULES, m)
        for c, m in (random_problem(s, 11 - order - s % 4, order) for s in range(12))
    ]
    results = [
        [agenda.search(sentence, settings) for sentence in sentences] for settings in SEARCHES
    ]
    if order == 2:
        results.append(tensor.search(sentences, DEVICE))
        for seed, found in enumerate(results[-1]):
            choices, model = random_problem(seed, 9 - seed % 4, 2)
            used = {choice.position for choice in found.choices}
            deleted = [c for c in choices if not c.words and c.position not in used]
            assert next(scores_of([found.choices + deleted], model)) == pytest.approx(found.score)
    for found in results[1:]:
        assert [f.score for f in found] == pytest.approx([f.score for f in results[0]])
    work = [sum(f.combinations for f in found) for found in results]
    assert work[6] > work[2] > work[4]  # CYK, then A* with the paper's estimate, then with ours
    assert order == 3 or work[6] > work[7]  # hooks


@pytest.mark.parametrize("settings", SEARCHES[2:4] + SEARCHES[8:10], ids=str)
def test_a_beam_saves_work_and_scores_honestly(settings):
    choices, model = random_problem(0, 9, 3)
    exact, narrow = (
        agenda.search(pose(choices, RULES, model), settings.model_copy(update={"beam": b}))
        for b in (0, 0.3)
    )
    assert narrow.combinations < exact.combinations
    assert next(scores_of([narrow.choices], model)) == pytest.approx(narrow.score)
    assert narrow.score <= exact.score + 1e-9


def test_build_and_translate(itg, tmp_path):
    (tmp_path / "en").write_text("the black dog drinks cold milk .\n")
    (tmp_path / "es").write_text("el perro negro bebe leche fría .\n")
    build = f"build -i {SAMPLE} --dev {tmp_path}/en {tmp_path}/es --config configs/word-itg.toml"
    assert itg(f"{build} --save {tmp_path}/system").status == 0
    command, text = f"translate --system {tmp_path}/system", "the white dog eats Zorblax .\n\n"
    for options in (
        "",
        " --search cyk --no-hooks --beam 0.001",
        " --search tensor",
        " --heuristic paper",
    ):
        assert itg(command + options, text) == (0, "el perro blanco come Zorblax .\n\n", "")
    assert itg(f"{command} --format tree", text).out.startswith(
        "[ the/el < white/blanco dog/perro >"
    )
    assert json.loads(itg(f"{command} --format jsonl", "dog").out)["exact"]
    assert "'search.method'" in itg(f"{command} --search greedy").err
    assert "is of kind 'translator'" in itg(f"align -i {SAMPLE} --model {tmp_path}/system").err


def test_long_sentences_and_a_small_budget_lose_nothing(caplog):
    translator = Translator.build(PAIRS, config={"system": "word-itg", "table": {"order": 3}})
    words = [f"w{number}" for number in range(90)]
    (long,) = translator.translate([words])
    assert (sorted(long.target), long.exact) == (sorted(words), False)
    sentence = " ".join(source for source, _ in PAIRS[:3])
    (hard,) = translator.translate([sentence], {"method": "cyk", "max_items": 10_000})
    assert (hard.exact, "leche" in hard.target, "line 1 outgrew" in caplog.text) == (
        False,
        True,
        True,
    )
    with pytest.raises(InputError, match="bigram"):
        translator.translate(["dog"], {"method": "tensor"})


OUTPUTS = ["a b c d e", "x y z"]
REFERENCES = [["a b d c e f", "x y z"], ["a b c d g h i", "q"]]


def test_metrics_of_a_worked_example():
    scores = {metric.name: metric.score(OUTPUTS) for metric in all_metrics(REFERENCES)}
    assert scores["BLEU"] == sacrebleu.corpus_bleu(OUTPUTS, REFERENCES, tokenize="none").score
    assert scores["chrF"] == sacrebleu.corpus_chrf(OUTPUTS, REFERENCES).score
    assert (scores["WER"], scores["PER"]) == (100 * 3 / 9, 100 * 1 / 9)
    # a says 1 bit, b 2 bits, and b after a 1 bit; two thirds of the length halves the score
    assert nist([["a b a c"]]).score(["a b x y"]) == pytest.approx(3 / 4 + 1 / 3)
    assert nist([["a b c"]]).score(["a b"]) == pytest.approx(math.log2(3) / 2)


def test_bootstrap_tells_a_real_difference_from_none():
    wanted = [target for _, target in PAIRS]
    spoilt = [
        [f"{line} x" if n % 2 == side else line for n, line in enumerate(wanted)]
        for side in range(2)
    ]
    for metric in all_metrics([wanted]):
        assert paired_bootstrap(metric, wanted, spoilt[0], 200) < 0.01
        assert paired_bootstrap(metric, *spoilt, 200) > 0.2
        assert paired_bootstrap(metric, wanted, wanted, 20) == 1


def test_evaluate_translations(itg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, lines in zip(("out", "one", "two"), [OUTPUTS, *REFERENCES], strict=True):
        (tmp_path / name).write_text("\n".join(lines))
    record = json.loads(
        itg("evaluate out --reference one --reference two --baseline one --json").out
    )
    assert (record["wer"], record["wer_baseline"], "nrefs:2" in record["bleu_signature"]) == (
        33.3333,
        0,
        True,
    )
    assert "has 1 line and one has 2" in itg("evaluate - --reference one", "a\n").err
