"""Phrase extraction, against its definition and Moses's own table."""

import itertools
import math
import random
from collections import Counter

import numpy as np
import pytest
from corpora import SAMPLE

from itg_torch.formats import moses
from itg_torch.formats.text import read_lines
from itg_torch.translate.phrases import extraction
from itg_torch.translate.phrases.corpus import link_text
from itg_torch.translate.phrases.table import PhraseTable


def table_of(pairs, longest=7):
    parts = extraction.extract(link_text((*pair, None) for pair in pairs), longest)
    return [line for part in parts for line in moses.table_lines(part)]


def test_extraction_matches_its_definition_in_any_memory(monkeypatch):
    rng, pairs, wanted = random.Random(0), [], Counter()
    for _ in range(40):
        source, target = (
            rng.choices(["a", "b", "é", "|||"], k=rng.randint(0, 6)) for _ in range(2)
        )
        links = [link for link in np.ndindex(len(source), len(target)) if rng.random() < 0.15]
        pairs.append((source, target, links))
        for (s, t), (u, v) in itertools.product(
            *(itertools.combinations(range(len(x) + 1), 2) for x in (source, target))
        ):
            inside = [(s <= i < t, u <= j < v) for i, j in links]
            if max(t - s, v - u) <= 3 and (True, True) in inside and all(a == b for a, b in inside):
                wanted[
                    moses.escape(" ".join(source[s:t])), moses.escape(" ".join(target[u:v]))
                ] += 1
    lines = table_of(pairs, 3)
    rows = [line.split(" ||| ") for line in lines]
    assert {(row[0], row[1]): int(row[4].split()[2]) for row in rows} == wanted
    assert lines == sorted(lines)
    monkeypatch.setattr(extraction, "PART_ROWS", 40)
    assert table_of(pairs, 3) == lines


def test_phrases_from_trees(itg, tmp_path):
    itg(f"train -i {SAMPLE} --save {tmp_path}/model")
    command = f"extract -i - --model {tmp_path}/model"
    once, twice = (
        itg(command + more, "the red house ||| la casa roja").out.splitlines()
        for more in ("", f" --model {tmp_path}/model")
    )
    assert [line.split(" ||| ")[:2] for line in once] == [
        ["house", "casa"],
        ["red house", "casa roja"],
        ["red", "roja"],
        ["the", "la"],
    ]
    assert [line.replace("1 1 1 ||| |||", "2 2 2 ||| |||") for line in once] == twice


def test_the_table_equals_moses(itg, data):
    kit = data / "moses" / "extract"
    ours = itg(f"extract {kit}/train.ja {kit}/train.en --links {kit}/train.align").out.splitlines()
    for line, theirs in zip(ours, read_lines(kit / "phrase-table.gz"), strict=True):
        (a, b) = line.split(" ||| "), theirs.strip().split(" ||| ")
        assert a[:2] + a[3:] == b[:2] + b[3:]
        assert all(
            math.isclose(float(x), float(y), rel_tol=2e-5)
            for x, y in zip(a[2].split(), b[2].split(), strict=True)
        )


def test_orientation_counts_of_a_worked_example():
    """By the nearest linked target word: next, further on, swapped or further back."""
    pairs = [
        ("a b c d", "A C B D", [(0, 0), (2, 1), (1, 2), (3, 3)]),
        ("a b c", "C A B", [(2, 0), (0, 1), (1, 2)]),
        ("a x b", "A y B", [(0, 0), (2, 2)]),  # unaligned words between do not count
    ]
    text = link_text((a.split(), b.split(), links, None) for a, b, links in pairs)
    (entries,) = extraction.extract(text, 1)
    rows = zip(entries.source, entries.orientations.tolist(), strict=True)
    assert {entries.words[word]: counts for (word,), counts in rows} == {
        "a": [2, 0, 0, 1, 2, 1, 0, 0],
        "b": [2, 0, 1, 0, 1, 2, 0, 0],
        "c": [0, 2, 0, 0, 0, 0, 1, 1],
        "d": [0, 1, 0, 0, 1, 0, 0, 0],
    }
    overall = np.array([5, 4, 2, 2, 5, 4, 2, 2]) / 13  # every count, and one more
    table = PhraseTable.of([entries])
    assert np.exp(table.orientations[0]) == pytest.approx((entries.orientations[0] + overall) / 4)
    assert table.straight == pytest.approx([9 / 13])


def test_scores_of_a_worked_example():
    """w(x|a) = 2/3, w(y|a) = 1/3, w(y|b) = 1, w(a|x) = 1, w(a|y) = w(b|y) = 1/2, w(z|null) = 1."""
    pairs = [
        (["a", "b"], ["x", "y"], [(0, 0), (0, 1), (1, 1)]),
        (["a"], ["x", "z"], [(0, 0)]),
    ]
    assert table_of(pairs) == [
        "a b ||| x y ||| 1 0.375 1 0.444444 ||| 0-0 0-1 1-1 ||| 1 1 1 ||| |||",
        "a ||| x z ||| 1 1 0.5 0.666667 ||| 0-0 ||| 1 2 1 ||| |||",
        "a ||| x ||| 1 1 0.5 0.666667 ||| 0-0 ||| 1 2 1 ||| |||",
    ]


def test_mslr_counts_an_unlinked_neighbour_as_further_on(itg, file, tmp_path):
    text, links = file("a b ||| A the B\n", "text"), file("0-0 1-2\n", "links")
    table = f"--reordering-table {tmp_path}/rt --reordering-type wbe-mslr-forward-fe"
    itg(f"extract -i {text} --links {links} --longest 1 {table}")
    scores = (tmp_path / "rt").read_text().splitlines()[0].split(" ||| ")[2].split()
    assert list(map(float, scores)) == pytest.approx([1 / 6, 1 / 6, 1 / 6, 1 / 2], abs=1e-5)
