"""Moses's reordering tables and jumps, against worked examples and enumeration."""

import ast
import itertools
import math
import random

import moses_rules
import numpy as np
import pytest
from corpora import UNPRUNED
from enumeration import separable

from itg_torch import Translator

WORDS = "abcde"
RANGES = [(s, t) for s in range(5) for t in range(s, min(s + 2, 5))]


@pytest.fixture
def system(file):
    def make(table, features="", weights="", more="", **files):
        for name, text in files.items():
            file(text, name)
        file("".join(f"{source} ||| {target} ||| 1\n" for source, target in table), "pt")
        ini = f"[feature]\nPhraseDictionaryMemory name=T path=pt\n{features}\n{more}\n"
        return Translator.load(file(f"{ini}[weight]\nT= 1\n{weights}", "moses.ini"))

    return make


def test_a_worked_example(system):
    """B comes first, from further on; then A is swapped; then the copy of c is further on."""
    table = (
        "a ||| A ||| .1 .8 .1 .2 .3 .5\nb ||| B ||| .3 .1 .6 .1 .7 .2\nz ||| Z ||| 1 1 1 1 1 1\n"
    )
    feature = "LexicalReordering name=R type=wbe-msd-bidirectional-fe-allff path=rt"
    translator = system(["aA", "bB"], feature, "R= 1 1 1 1 1 1", rt=table)
    (result,) = translator.translate(["a b c"], {"best": 6})
    found = {str(r): r.features["R"] for r in (result, *result.alternatives)}
    assert found["B A c"] == pytest.approx(np.log([1, 0.8, 0.6, 1, 0.7, 0.5]))
    assert found["A B c"] == pytest.approx(np.log([0.1 * 0.3, 1, 1, 0.2 * 0.1, 1, 1]))
    assert (str(result), result.score) == (
        "B A c",
        pytest.approx(math.log(0.6 * 0.7 * 0.8 * 0.5) - 100),
    )


def sequences(left):
    fitting = [(s, t) for s, t in RANGES if set(range(s, t + 1)) <= left]
    found = [[(s, t), *rest] for s, t in fitting for rest in sequences(left - set(range(s, t + 1)))]
    return found if left else [[]]


def is_admitted(ranges, reordering):
    if reordering == "ibm:1":
        return all(sum(b < a for b in ranges[k:]) <= 1 for k, a in enumerate(ranges))
    if reordering == "itg":
        return separable([sorted(ranges).index(r) for r in ranges])
    limit = {"monotone": 0, "limit:3": 3, "free": 9}[reordering]
    for k, (first, last) in enumerate(ranges):
        gap, before = min(ranges[k:])[0], ranges[k - 1][1] if k else -1
        if abs(first - before - 1) > limit or (first != gap and last + 1 - gap > limit):
            return False
    return True


def reordering_features(ranges, name, rows):
    unit, kind, direction, _, collapse = name.split("-")
    size = len(moses_rules.NAMES[kind])
    rules = [moses_rules.backward] * (direction != "forward")
    rules += [moses_rules.forward] * (direction != "backward")
    values = np.zeros((len(rules), size))
    for (which, rule), step in itertools.product(enumerate(rules), range(len(ranges))):
        if ranges[step] in rows and (rule is moses_rules.backward or step + 1 < len(ranges)):
            column = moses_rules.column(kind, rule(ranges, step, unit == "hier"))
            offset = which * (1 if collapse == "collapseff" else size)  # as in Moses's LRModel.cpp
            values[which, column] += math.log(rows[ranges[step]][offset + column])
    return values.sum(1) if collapse == "collapseff" else values.ravel()


@pytest.mark.parametrize(
    "names",
    [
        *([f"wbe-{kind}-{direction}-fe-allff"]
          for kind in ("msd", "mslr", "monotonicity")
          for direction in ("backward", "forward", "bidirectional")),
        ["phrase-leftright-bidirectional-f-collapseff"],
        ["hier-mslr-bidirectional-fe-allff"],
        ["wbe-msd-bidirectional-fe-allff", "hier-msd-forward-f-allff"],
    ],
    ids="+".join,
)  # fmt: skip
def test_every_path_scores_and_ranks_as_in_enumeration(system, tmp_path, names):
    rng = random.Random(str(names))
    spelt = {(s, t): (" ".join(WORDS[s : t + 1]), f"{s}-{t}") for s, t in RANGES}
    tables, weights, files, features = [], [], {}, []
    for number, name in enumerate(names):
        width = len(moses_rules.NAMES[name.split("-")[1]]) * (1 + ("bidirectional" in name))
        rows = {r: [rng.uniform(0.05, 1) for _ in range(width)] for r in rng.sample(RANGES, 8)}
        tables.append(rows)
        weights.append([rng.uniform(0.1, 1) for _ in reordering_features([(0, 0)], name, rows)])
        files[f"r{number}"] = "".join(
            " ||| ".join([*spelt[r][: 1 + ("-fe-" in name)], " ".join(map(str, row))]) + "\n"
            for r, row in rows.items()
        )
        features.append(f"LexicalReordering type={name} path=r{number}")
    lines = (f"LexicalReordering{k}= {' '.join(map(str, w))}" for k, w in enumerate(weights))
    system(spelt.values(), "\n".join(features), "\n".join(lines), **files).save(tmp_path / "saved")
    translator = Translator.load(tmp_path / "saved")
    wanted = {
        tuple(ranges): [reordering_features(ranges, *x) for x in zip(names, tables, strict=True)]
        for ranges in sequences(set(range(5)))
    }
    totals = {key: sum(map(np.dot, values, weights)) for key, values in wanted.items()}
    for reordering in ("monotone", "limit:3", "ibm:1", "itg", "free"):
        search = UNPRUNED | {"reordering": reordering, "best": 1000}
        (best,) = translator.translate([" ".join(WORDS)], search)
        results = [best, *best.alternatives]
        scores = [totals[key] for key in totals if is_admitted(key, reordering)]
        assert [r.score for r in results] == pytest.approx(sorted(scores, reverse=True), abs=1e-5)
        for result in results[::7]:
            key = tuple((int(word[0]), int(word[2])) for word in result.target)
            for number, values in enumerate(wanted[key]):
                assert result.features[f"LexicalReordering{number}"] == pytest.approx(
                    values, abs=1e-5
                )
    (exact,) = translator.translate([" ".join(WORDS)], {"reordering": "monotone", "method": "dp"})
    in_order = (total for key, total in totals.items() if is_admitted(key, "monotone"))
    assert exact.score == pytest.approx(max(in_order), abs=1e-5)


def test_default_scores_and_what_an_exact_program_leaves_out(system, caplog):
    feature = "LexicalReordering name=R type=monotonicity-f path=rt default-scores=0.5,0.25"
    translator = system(["aA", "bB"], feature, "R= 1 1", rt="a ||| 0.125 0.125\n")
    (result,) = translator.translate(["a b c"], {"reordering": "monotone"})
    assert result.features["R"] == pytest.approx([math.log(0.125 * 0.5 * 0.5), 0])
    assert not caplog.text
    translator.translate(["a b"], {"reordering": "itg", "method": "dp"})
    assert "cannot score 'R'" in caplog.text


def test_early_distortion_is_that_of_its_four_cases(system):
    table = [(" ".join(WORDS[s : t + 1]), f"{s}-{t}") for s, t in RANGES]
    translator = system(table, "Distortion", "Distortion0= 0.3", "[early-distortion-cost]\n1")
    (best,) = translator.translate([" ".join(WORDS)], UNPRUNED | {"best": 1000})
    results = [best, *best.alternatives]
    costs = [
        moses_rules.early_distortion([(int(word[0]), int(word[2])) for word in result.target])
        for result in results
    ]
    assert [result.features["Distortion0"] for result in results] == [[-cost] for cost in costs]
    assert costs == sorted(map(moses_rules.early_distortion, sequences(set(range(5)))))


@pytest.mark.parametrize("seed", range(6))
def test_early_distortion_in_a_lattice_counts_nodes(system, seed):
    rng = random.Random(seed)
    stops = [sorted({a + 1, rng.randint(a + 1, 4)}) for a in range(4)]
    line = repr(tuple(tuple((f"{a}{b}", 1, b - a) for b in to) for a, to in enumerate(stops)))
    table = [(word, word) for node in ast.literal_eval(line) for word, *_ in node]
    more = "[inputtype]\n2\n[early-distortion-cost]\n1"
    translator = system(table, "Distortion", "Distortion0= 1", more)
    (best,) = translator.translate([line], UNPRUNED | {"best": 1000})
    results = [best, *best.alternatives]
    costs = [
        moses_rules.early_distortion([(int(a), int(b) - 1) for a, b in result.target])
        for result in results
    ]
    assert [result.score for result in results] == [-cost for cost in costs]
    assert costs == sorted(costs)


@pytest.mark.parametrize(("limit", "is_used"), [(2, False), (3, True)])
def test_a_phrase_in_a_lattice_may_jump_max_phrase_length_nodes(system, limit, is_used):
    table = [("a", "A"), ("b", "B"), ("c", "C"), ("a b", "D")]
    more = f"[inputtype]\n2\n[max-phrase-length]\n{limit}"
    line = "((('a',1,2),('c',1,1),),(('c',1,1),),(('b',1,1),),)"
    (best,) = system(table, "Distortion", "Distortion0= 1", more).translate([line], {"best": 99})
    assert ("D" in map(str, [best, *best.alternatives])) == is_used


@pytest.mark.parametrize("limit", [0, 2, 9])
@pytest.mark.parametrize("seed", range(6))
def test_jumps_in_a_lattice_are_its_shortest_paths(system, seed, limit):
    rng = random.Random(seed)
    stops = [sorted({a + 1, rng.randint(a + 1, 5)}) for a in range(5)]
    line = repr(tuple(tuple((f"{a}{b}", 1, b - a) for b in to) for a, to in enumerate(stops)))

    def paths(a, b):
        found = (
            [[(a, c), *rest] for c in stops[a] if c <= b for rest in paths(c, b)] if a < b else []
        )
        return found if a < b else [[]]

    def distance(a, b):
        return min(map(len, paths(*sorted((a, b)))))

    wanted = {}
    for order in itertools.chain(*map(itertools.permutations, paths(0, 5))):
        jumps = [distance(b, a) for (_, b), (a, _) in itertools.pairwise([(0, 0), *order])]
        gaps = [min(order[k:])[0] for k in range(len(order))]
        backs = [distance(gap, b) for gap, (a, b) in zip(gaps, order, strict=True) if gap != a]
        if max(jumps + backs) <= limit:
            wanted[" ".join(f"{a}{b}" for a, b in order)] = -sum(jumps)
    table = [(word, word) for node in ast.literal_eval(line) for word, *_ in node]
    more = f"[inputtype]\n2\n[distortion-limit]\n{limit}"
    (best,) = system(table, "Distortion", "Distortion0= 1", more).translate(
        [line], UNPRUNED | {"best": 1000}
    )
    results = [best, *best.alternatives]
    assert {str(result): result.features["Distortion0"][0] for result in results} == wanted
    assert [result.score for result in results] == sorted(wanted.values(), reverse=True)
