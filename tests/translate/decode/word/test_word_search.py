"""The word decoders against enumeration."""

import itertools
import math
import random

import pytest
from conftest import DEVICE
from enumeration import separable

from itg_torch import InputError
from itg_torch.corpus.text import number_sentences
from itg_torch.translate.decode.settings import SearchSettings
from itg_torch.translate.decode.word import agenda, tensor
from itg_torch.translate.decode.word.sentence import Choice, pose
from itg_torch.translate.lm.kneser_ney import estimate
from itg_torch.translate.lm.model import LanguageModel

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


def rescored(found, choices, model):
    """The tensor search leaves the deleted words out."""
    used = {choice.position for choice in found.choices}
    deleted = [choice for choice in choices if not choice.words and choice.position not in used]
    return next(scores_of([found.choices + deleted], model))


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
    (found,) = tensor.search([pose(choices, RULES, model)], DEVICE)
    assert [found.score, rescored(found, choices, model)] == pytest.approx([best, best])


@pytest.mark.parametrize("order", [2, 3])
def test_exact_searches_agree_on_longer_sentences(order):
    problems = [random_problem(seed, 11 - order - seed % 4, order) for seed in range(12)]
    sentences = [pose(choices, RULES, model) for choices, model in problems]
    results = [
        [agenda.search(sentence, settings) for sentence in sentences] for settings in SEARCHES
    ]
    results.append(tensor.search(sentences, DEVICE))
    for found, problem, sentence in zip(results[-1], problems, sentences, strict=True):
        assert rescored(found, *problem) == pytest.approx(found.score)
        assert tensor.search([sentence], DEVICE) == [found]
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


def test_the_tensor_search_may_delete_every_word():
    model = random_problem(0, 1, 3)[1]
    choices = [Choice(0, (), -1.0), Choice(1, (), -2.0)]
    for more in ([], [Choice(1, ("a",), -99.0)]):
        (found,) = tensor.search([pose(choices + more, RULES, model)], DEVICE)
        assert found.choices == []
        assert found.score == pytest.approx(next(scores_of([choices], model)))


def test_the_tensor_search_refuses_a_chart_past_its_limit(monkeypatch):
    monkeypatch.setattr(tensor, "MAX_ENTRIES", 100)
    choices, model = random_problem(0, 9, 3)
    with pytest.raises(InputError, match="for a sentence of 9 words"):
        tensor.search([pose(choices, RULES, model)])
