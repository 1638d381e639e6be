"""Rules and their lattices, against the paper's figure, definitions and enumeration."""

import ast
import itertools
import math
import random
from collections import Counter

import numpy as np
import pytest

from itg_torch.corpus.text import number_sentences
from itg_torch.formats.chunks import Chunked, chunks_of
from itg_torch.formats.lattices import as_lattices
from itg_torch.formats.reorderings import read_reorderings, rule_lines
from itg_torch.translate.lm.kneser_ney import estimate
from itg_torch.translate.lm.model import LanguageModel
from itg_torch.translate.phrases.corpus import link_text
from itg_torch.translate.reorder import rules
from itg_torch.translate.reorder.reorderer import Reorderer


def paths(lattice, node=0):
    """Each path's arcs."""
    arcs = np.flatnonzero(lattice.start == node)
    return [[a, *rest] for a in arcs for rest in paths(lattice, lattice.stop[a])] or [[]]


def orders(lattice):
    return sorted(tuple(lattice.word[path].tolist()) for path in paths(lattice))


def test_figure_3_of_the_paper(itg, tmp_path):
    (tmp_path / "rules").write_text(
        "NP NP ||| 0 1\nNP NP ||| 1 0\nNP v ||| 0 1\nNP v ||| 1 0\n"
        "NP NP v ||| 0 1 2\nNP NP v ||| 1 2 0\nNP NP v ||| 2 0 1 ||| 9\n"
    )
    sentence = "[NP 0/n 1/n] [NP 2/n 3/c 4/n 5/n ] 6/v\n\n"
    command = f"reorder --rules {tmp_path}/rules --chunked"
    line, empty = itg(command, sentence).out.splitlines()
    (lattice,) = as_lattices("file", [line])
    found = sorted("".join(lattice.labels[arc] for arc in path) for path in paths(lattice))
    assert (found, empty) == (["0123456", "0162345", "2345016", "2345601", "6012345"], "()")
    assert all(0 < p <= 1 <= jump for node in ast.literal_eval(line) for _, p, jump in node)
    assert "discounts" not in itg(command, sentence).err
    best = "6 0 1 2 3 4 5"
    assert itg(f"{command} --format order", sentence).out == f"{best} ||| {best}\n\n"


def random_corpus(seed, sentences=60):
    rng, rows = random.Random(seed), []
    for _ in range(sentences):
        n = rng.randint(0, 7)
        labels = rng.choices(["B-X", "I-X", "O"], [1, 1, 3], k=n)
        source = Chunked(rng.choices("uvw", k=n), rng.choices("ab", k=n), chunks_of(labels))
        links = [link for link in enumerate(rng.sample(range(7), n)) if rng.random() < 0.85]
        rows.append((source, ["t"] * 7, links, None))
    return rows


def learnt(rows, level, longest=4):
    units = rules.Units.of([row[0] for row in rows], link_text(rows).corpus, level)
    return rules.learn(units, longest, 1, 0)


@pytest.mark.parametrize("level", ["chunk", "pos"])
def test_rules_match_their_definition(level, tmp_path):
    rows, wanted = random_corpus(0), Counter()
    for source, _, links, _ in rows:
        units = source.units(level)
        sets = [[j for i, j in links if start <= i < stop] for start, stop, _ in units]
        keys = [
            next((np.mean(partners) for partners in sets[k:] if partners), 99)
            for k in range(len(sets))
        ]
        for s, t in itertools.combinations(range(len(units) + 1), 2):
            inside = sorted((min(partners), max(partners)) for partners in sets[s:t] if partners)
            outside = [j for partners in sets[:s] + sets[t:] for j in partners]
            if t - s > 4 or not inside or any(a[1] > b[0] for a, b in itertools.pairwise(inside)):
                continue
            if not any(inside[0][0] < j < inside[-1][1] for j in outside):
                order = sorted(range(t - s), key=keys[s:t].__getitem__)
                wanted[" ".join(u[2] for u in units[s:t]), " ".join(map(str, order))] += 1
    lines = list(rule_lines(learnt(rows, level)))
    fields = [line.split(" ||| ") for line in lines[2:]]
    assert {(row[0], row[1]): int(row[2]) for row in fields} == wanted
    (tmp_path / "rules").write_text("\n".join(lines))
    assert sorted(rule_lines(read_reorderings(tmp_path / "rules"))) == sorted(lines)


def coverages(table, tags, at=0):
    found = {(at, *rest) for rest in coverages(table, tags, at + 1)} if at < len(tags) else {()}
    for left, order in table:
        if tags[at : at + len(left)] == left:
            rests = coverages(table, tags, at + len(left))
            found |= {(*(at + k for k in order), *rest) for rest in rests}
    return found


@pytest.mark.parametrize("seed", range(3))
def test_a_lattice_holds_every_coverage_once_with_its_weight(seed):
    rows = random_corpus(seed, 25)
    rows = [
        (s, t, list(enumerate(random.Random(str(s)).sample(range(len(s)), len(s)))), None)
        for s, t, *_ in rows
    ]
    learnt_rules, model = (
        learnt(rows, "chunk"),
        LanguageModel(estimate(number_sentences(r[0] for r in rows), 3)),
    )
    fields = [line.split(" ||| ") for line in list(rule_lines(learnt_rules))[2:]]
    table = [(row[0].split(), list(map(int, row[1].split()))) for row in fields]
    for sentence, *_ in random_corpus(seed + 9, 12):
        units, lattice = (
            sentence.units("chunk"),
            Reorderer(learnt_rules, model, None).lattice(sentence, 999),
        )
        wanted = coverages(table, [unit[2] for unit in units])
        assert orders(lattice) == sorted(
            tuple(i for k in order for i in range(*units[k][:2])) for order in wanted
        )
        for path in paths(lattice) if sentence else ():
            (score,) = model.score(number_sentences([[lattice.labels[arc] for arc in path]]))
            assert lattice.scores[path, 0].sum() == pytest.approx(score * math.log(10), abs=1e-4)
        small = Reorderer(learnt_rules, model, None).lattice(sentence, 2)
        assert len(small.word) <= 2 * len(sentence)
        assert tuple(range(len(sentence))) in orders(small)


def test_independent_moves_are_stored_side_by_side(tmp_path):
    (tmp_path / "rules").write_text("a b ||| 1 0\n")
    sentence = Chunked(["x"] * 40, "ab" * 20, [])
    lattice = Reorderer(read_reorderings(tmp_path / "rules"), None, None).lattice(sentence, 9)
    assert len(lattice.word) == 80  # for 2^20 orders


def test_rule_weights_of_a_worked_example(file):
    """A block's probability is its mean over the rules around it, and counts once for each unit.

    A sequence of k tags that was seen c times weighs 3^k c / (c + 5).
    """
    text = "a b ||| 1 0 ||| 4\na b ||| 0 1 ||| 1\na b c ||| 1 0 2 ||| 3\na b c ||| 2 1 0 ||| 12\n"
    lattice = Reorderer(read_reorderings(file(text)), None, None).lattice(
        Chunked("xyz", "abc", []), 99
    )
    short, long = 9 * 5 / 10, 27 * 15 / 20
    stay = 0.2 * short / (short + long)  # for a, and for b
    swap = (0.8 * short + 0.2 * long) / (short + long)
    weights = {
        tuple(lattice.word[path].tolist()): math.exp(lattice.scores[path, 1].sum())
        for path in paths(lattice)
    }
    wanted = {(0, 1, 2): stay**2 * 0.2, (1, 0, 2): swap**2 * 0.2, (2, 1, 0): 0.8**3}
    assert weights == pytest.approx(wanted)
