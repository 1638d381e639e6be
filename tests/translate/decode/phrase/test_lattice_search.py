"""Translating lattices."""

import ast
import random

import pytest
from corpora import PAIRS, UNPRUNED, random_system

from itg_torch import Translator
from itg_torch.formats.text import read_lines


def random_plf(rng):
    nodes = [
        [
            (rng.choice([*"abcdefg", "*EPS*"]), -rng.random(), jump)
            for jump in (1, rng.randint(1, 5 - at))
        ]
        for at in range(5)
    ]
    return repr(tuple(map(tuple, nodes)))


def spelt(nodes, at=0):
    if at == len(nodes):
        return [([], 0)]
    return [
        ([word] * (word != "*EPS*") + rest, score + more)
        for word, score, jump in nodes[at]
        for rest, more in spelt(nodes, at + jump)
    ]


@pytest.mark.parametrize("reordering", ["monotone", "free", "itg"])
@pytest.mark.parametrize("seed", range(4))
def test_a_lattice_scores_as_its_best_path(from_text, seed, reordering):
    translator = random_system(from_text, seed, "InputFeature0= 0.7", 3)
    line, search = random_plf(random.Random(seed)), UNPRUNED | {"reordering": reordering}
    every = [path for path in spelt(ast.literal_eval(line)) if path[0]]
    alone = translator.translate([words for words, _ in every], search)
    best = max(
        (r.score + 0.7 * weight, r.source) for r, (_, weight) in zip(alone, every, strict=True)
    )
    (result,) = translator.translate([line], search, lattice=True)
    assert (result.score, result.source) == (pytest.approx(best[0]), best[1])


def test_a_long_lattice_is_translated_in_pieces(from_text):
    translator = from_text(["a ||| x ||| 1 1 1 1 ||| 0-0"], "x", "LM0= 1")
    long = "(" + "(('a',0.5,1),('b',0.5,1),)," * 150 + ")"
    leap = "((('a',0.9,150),('b',0.1,1),)," + "(('b',1,1),)," * 149 + ")"
    results = translator.translate([long, leap, ""], {"reordering": "monotone"}, lattice=True)
    assert [result.target for result in results] == [["x"] * 150, ["x"], []]
    assert results[0].links == [(i, i) for i in range(150)]


def test_real_lattices(data):
    lines = list(read_lines(data / "formats" / "plf" / "callhome.es.plf"))
    results = Translator.build(PAIRS).translate(lines, {"pops": 30, "stack": 10}, lattice=True)
    for line, result in zip(lines, results, strict=True):
        nodes, reached = ast.literal_eval(line or "()"), {0}
        for word in result.source:
            reached = {
                at + arc[2] for at in reached - {len(nodes)} for arc in nodes[at] if arc[0] == word
            }
        assert len(nodes) in reached


def test_a_narrow_beam_still_translates_one_whole_path():
    translator, rng = Translator.build(PAIRS), random.Random(0)
    for _ in range(20):
        line = random_plf(rng).replace("'a'", "'the'").replace("'b'", "'dog'")
        (result,) = translator.translate([line], {"pops": 2, "stack": 1}, lattice=True)
        assert result.source in [words for words, _ in spelt(ast.literal_eval(line))]
