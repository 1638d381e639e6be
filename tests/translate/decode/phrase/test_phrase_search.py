"""Phrase-based search, against enumeration, the exact programs and Moses's own output."""

import itertools
import math

import numpy as np
import pytest
from corpora import PAIRS, UNPRUNED, random_system
from enumeration import separable

from itg_torch import Translator
from itg_torch.formats import moses
from itg_torch.formats.lattices import Lattice
from itg_torch.formats.text import read_lines


@pytest.mark.parametrize(
    ("reordering", "counts"),
    [
        ("monotone", (1, 1)),
        ("ibm:1", (16, 32)),  # (k + 1)! (k + 1)^(n - k - 1)
        ("ibm:2", (54, 162)),
        ("limit:2", None),
        ("itg", (90, 394)),
        ("itg-coverage", (92, 422)),
        ("free", (120, 720)),
    ],
)
def test_each_constraint_admits_its_orders(from_text, reordering, counts):
    translator = from_text(["x ||| x ||| 1 1 1 1"], "x", "LM0= 1")
    results = translator.translate(
        ["a b c d e", "a b c d e f"], UNPRUNED | {"reordering": reordering, "best": 1000}
    )
    found = [
        [tuple("abcdef".index(w) for w in result.target) for result in (r, *r.alternatives)]
        for r in results
    ]
    if reordering == "limit:2":
        assert set(found[1]) == set(filter(within_two, itertools.permutations(range(6))))
    else:
        assert tuple(map(len, found)) == counts
    assert reordering != "itg" or all(map(separable, found[1]))


def within_two(order):
    for step, i in enumerate(order):
        gap, last = min(order[step:]), order[step - 1] + 1 if step else 0
        if abs(i - last) > 2 or (i != gap and i + 1 - gap > 2):
            return False
    return True


@pytest.mark.parametrize("reordering", ["monotone", "ibm:1", "ibm:2", "itg"])
@pytest.mark.parametrize("seed", range(4))
def test_an_unpruned_beam_agrees_with_the_exact_programs(from_text, seed, reordering):
    translator = random_system(
        from_text, seed, "Inversion0= 0.4" * (reordering == "itg"), 2 + seed % 2
    )
    beam, exact = (
        translator.translate(
            ["a b c d e f"], UNPRUNED | {"reordering": reordering, "method": method}
        )[0]
        for method in ("beam", "dp")
    )
    assert (beam.score, exact.exact) == (pytest.approx(exact.score), True)


def test_the_search_ranks_paths_as_their_features_do():
    config = {
        "model": {"templates": True, "classes": 12},
        "weights": {"Inversion0": [0.1]},
        "search": UNPRUNED | {"reordering": "free", "table_limit": 2},
    }
    system, words = Translator.build(PAIRS, config=config)._system, ["the", "red", "zzz", "cat"]
    paths = system.search(Lattice.of_sentence(words), 50)
    assert paths.choices.phrases.features[:, 7].any()  # some options are templates
    spans = paths.choices.spans
    steps = [(span, o) for span, options in enumerate(spans.options) for o in range(*options)]

    def sequences(left):
        fitting = [(step, set(range(*spans.nodes[step[0]]))) for step in steps]
        found = [
            [s, *rest]
            for s, covered in fitting
            if covered <= left
            for rest in sequences(left - covered)
        ]
        return found if left else [[]]

    every = np.array([row + [(-1, -1)] * (4 - len(row)) for row in sequences(set(range(4)))])
    scores = system.model.features(paths.choices, every[..., 0], every[..., 1]) @ system.weights
    assert paths.features @ system.weights == pytest.approx(np.sort(scores)[::-1][:50])


def test_totals_match_moses(data):
    kit = data / "moses"
    translator = Translator.from_moses(
        kit / "phrase-table.gz", kit / "lm.arpa.gz", kit / "weights.txt"
    )
    ours, theirs = {}, {}
    for name, reordering in (("monotone", "monotone"), ("limit6", "limit:6")):
        results = translator.translate(
            read_lines(kit / "input.txt"), {"reordering": reordering, "pops": 5000, "stack": 1000}
        )
        ours[name] = [result.score for result in results]
        theirs[name] = [
            float(line.split("|||")[3]) for line in read_lines(kit / f"moses.{name}.nbest")
        ]
    assert ours["monotone"] == pytest.approx(theirs["monotone"], abs=1e-3)
    assert sum(ours["limit6"]) >= sum(theirs["limit6"]) - 0.01
    assert len(moses.read_table(data / "formats/phrase-table/esen.nc.phrase-table").source) > 1000


def test_a_total_of_a_worked_example(file):
    """Moses's features: natural logarithms, -1 a word, +1 a phrase, and -100 for a copied word."""
    table = "a ||| x ||| 0.5 0.25 0.8 0.1\nb c ||| y z ||| 0.2 1 0.4 1\n"
    unigrams = "".join(f"-2\t{word}\t-0.5\n" for word in ("<unk>", "<s>", "</s>", *"xyz"))
    lm = f"\\data\\\nngram 1=6\nngram 2=3\n\\1-grams:\n{unigrams}"
    lm += "\\2-grams:\n-0.1\t<s> y\n-0.2\ty z\n-0.3\tz x\n\\end\\\n"
    weights = "TranslationModel0= .1 .2 .3 .4\nLM0= 1\nWordPenalty0= -.5\nPhrasePenalty0= .2\n"
    files = file(table, "table"), file(lm, "lm"), file(weights + "Distortion0= .3", "weights")
    (result,) = Translator.from_moses(*files).translate(["a b c d"])
    phrases = np.log([0.5 * 0.2, 0.25, 0.8 * 0.4, 0.1]) @ [0.1, 0.2, 0.3, 0.4]
    language = (-0.1 - 0.2 - 0.3 - 2.5 - 2.5) * math.log(10)
    wanted = phrases + language + 0.5 * 4 + 0.2 * 3 - 0.3 * (1 + 3 + 2) - 100
    assert (str(result), result.score) == ("y z x d", pytest.approx(wanted))
