"""Chunks, rules and lattices: against the paper's figure, definitions and enumeration."""

import ast
import itertools
import math
import random
from collections import Counter

import numpy as np
import pytest
from corpora import PAIRS, SAMPLE, UNPRUNED, random_system

from itg_torch import InputError, Translator
from itg_torch.formats.chunks import Chunked, chunks_of, read_chunked
from itg_torch.formats.corpus import number_sentences
from itg_torch.formats.lattices import as_lattices, format_plf, parse_plf
from itg_torch.formats.reorderings import read_reorderings, rule_lines
from itg_torch.formats.text import read_lines
from itg_torch.lm.kneser_ney import estimate
from itg_torch.lm.model import LanguageModel
from itg_torch.metrics.chunks import chunk_scores
from itg_torch.phrases.corpus import link_text
from itg_torch.reorder import rules
from itg_torch.reorder.reorderer import Reorderer
from itg_torch.reorder.viterbi import viterbi

CHUNKS = SAMPLE.with_name("sample.chunks")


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
    lattice = parse_plf(line)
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


def test_plf_keeps_odd_words():
    line = r"""((('don\'t',0.5,1),("a\\b",.25,1)),(('(,)',1e0,1),),)"""
    lattice = parse_plf(format_plf(parse_plf(line)))
    assert lattice.labels == ["don't", "a\\b", "(,)"]
    assert np.exp(lattice.scores[:, 0]) == pytest.approx([0.5, 0.25, 1])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a plain sentence", "character 1"),
        ("((('a',1,1),),", "does not continue"),
        ("((('a',1,0),),)", "cycle"),
        ("((('a',1,1),),(('b',1,-1),),)", "cycle"),
        ("((('a',1,2),),)", "past the last node"),
        ("((('a',1,1),),(),)", "no path"),
        ("((('a',__import__('os'),1),),)", "character 3"),
        ("(" + "(('a',1,1),)," * 5000 + ")", "over 5,000 nodes"),
    ],
    ids=range(8),
)
def test_a_bad_lattice_is_named(line, message):
    with pytest.raises(InputError, match=f"file, line 2: .*{message}"):
        list(as_lattices("file", ["()", line]))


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


def test_viterbi_matches_enumeration():
    rng = np.random.default_rng(0)
    scores, transitions = rng.normal(size=(9, 3)), rng.normal(size=(3, 3))

    def best(sentence):
        every = map(np.array, itertools.product(range(3), repeat=len(sentence)))
        return max(
            every, key=lambda y: sentence[range(len(y)), y].sum() + transitions[y[:-1], y[1:]].sum()
        )

    found = viterbi(scores.copy(), transitions, np.array([0, 1, 1, 4, 9]))
    assert found.tolist() == [y for sentence in np.split(scores, [1, 4]) for y in best(sentence)]


@pytest.mark.parametrize(
    "text",
    [
        "a D B-NP\ndog N I-NP\nsaw V O\nbig A B-NP\ncats N I-NP\n",
        "[NP a/D dog/N ] saw/V [NP big/A cats/N]",
        "( (S (NP-SBJ (D a) (N dog))\n (VP (V saw) (NP (NP (A big) (N cats)) (-NONE- *)))))",
        "".join(
            f"{at}\t{word}\t_\t{tag}\t_\t_\t{head}\t_\t_\t_\n"
            for at, word, tag, head in zip(
                "12345", ["a", "dog", "saw", "big", "cats"], "DNVAN", "23053", strict=True
            )
        ),
    ],
)
def test_every_format_gives_the_same_chunks(tmp_path, text):
    (tmp_path / "text").write_text(text)
    (sentence,) = read_chunked(tmp_path / "text")
    assert sentence.bracketed() == "[NP a/D dog/N ] saw/V [NP big/A cats/N ]"


def test_chunks_are_scored_whole():
    gold, guess = (
        Chunked("abcd", "NNNN", chunks_of(labels.split()))
        for labels in ("B-X I-X B-Y O", "I-X I-X B-Y I-Y")
    )
    assert list(chunk_scores([guess], [gold]).values()) == [100, 75, 50, 50, 50]


def test_from_chunker_to_translation(itg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert itg(f"chunker train {CHUNKS} --save chunker").status == 0
    tagged = itg("chunker tag --chunker chunker", "The white DOG eats .\n\n").out
    assert tagged == "The/DT [ADJP white/JJ ] [NP DOG/NN ] [VP eats/VBZ ] ./.\n\n"
    assert "F1 100.00" in itg(f"chunker evaluate {CHUNKS} --chunker chunker").out
    itg(f"rules -i {SAMPLE} --chunker chunker --min-count 2 -o rules --lm lm")
    command = "reorder --rules rules --lm lm --chunker chunker"
    assert itg(f"{command} --format text", "the white dog eats .").out == "the dog white eats .\n"
    itg(f"{command} -o plf", "the white $dog$ eats .")
    itg("plot --lattice plf -o picture.svg")
    assert ">$dog$<" in (tmp_path / "picture.svg").read_text()
    build = f"build -i {SAMPLE} --config configs/chunk-lattice.toml --save system"
    assert "Give --chunker" in itg(build).err
    assert itg(f"{build} --chunker chunker").status == 0
    wanted = "el perro blanco come . ||| 0-0 1-2 2-1 3-3 4-4\n\n"
    assert itg("translate --system system --format links", "the white dog eats .\n\n").out == wanted
    assert (
        itg(
            "translate --system system --format links --chunked",
            tagged.replace("The", "the").replace("DOG", "dog"),
        ).out
        == wanted
    )
    assert "Give --lattice" in itg("translate plf --system system").err
    assert itg("reorder --system system --format text", "a red cat").out == "a cat red\n"
