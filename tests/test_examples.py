"""The scripts in `examples/` learn, from small made-up data."""

import random
import re
import runpy
import subprocess
import sys
from types import SimpleNamespace

import pytest
from conftest import ROOT
from corpora import cipher
from ranks import needs_loopback, two_ranks

EXAMPLES = ROOT / "examples"


def one_process(*arguments):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)


def figures(done):
    """Read the first number on each line, by the words before its colon."""
    assert done.returncode == 0, done.stderr
    found = re.findall(r"^(.+): \D*([\d.]+)", done.stdout, re.MULTILINE)
    assert len(found) == len(dict(found))  # only one rank prints
    return {name: float(value) for name, value in found}


def pharaoh(links):
    return " ".join(f"{i}-{j}" for i, j in links)


def expression(rng, operators):
    """Make the infix and the postfix of a random tree."""
    if not operators:
        return [str(rng.randrange(10))] * 2
    on_left, sign = rng.randrange(operators), rng.choice("+-*/")
    left, right = expression(rng, on_left), expression(rng, operators - 1 - on_left)
    return f"( {left[0]} {sign} {right[0]} )", f"( {left[1]} {right[1]} {sign} )"


@needs_loopback
def test_a_latent_reordering_carries_over_to_longer_expressions(tmp_path):
    rng = random.Random(0)
    for part, sizes in ("train", [1, 2, 3] * 200), ("test", [3] * 50), ("longer", [5] * 50):
        lines = ("\t".join(expression(rng, size)) + "\n" for size in sizes)
        (tmp_path / f"{part}.tsv").write_text("".join(lines))
    right = figures(two_ranks(EXAMPLES / "arithmetic.py", tmp_path, "--steps=100", "--seeds=1"))
    assert right["Reorderer, test"] > 90
    assert right["Reorderer, longer"] > 50 > right["Transformer, longer"]


@pytest.mark.parametrize("launch", [one_process, pytest.param(two_ranks, marks=needs_loopback)])
def test_the_neural_aligner_learns_with_no_gold(tmp_path, launch):
    for seed, (part, size) in enumerate([("train", 300), ("dev", 20), ("test", 40)]):
        text, gold = cipher(size, longest=8, words=30, seed=seed)
        for side, suffix in enumerate(("src", "tgt")):
            lines = (" ".join(pair[side]) + "\n" for pair in text)
            (tmp_path / f"{part}.{suffix}").write_text("".join(lines))
        (tmp_path / f"{part}.gold").write_text("".join(pharaoh(links) + "\n" for links in gold))
    rates = figures(launch(EXAMPLES / "neural_aligner.py", tmp_path, "--seeds=1"))
    assert list(rates) == ["Model 1", "HMM", "ITG"]
    assert max(rates.values()) < 10


def test_the_neural_grammar_learns():
    example = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "neural_grammar.py")))
    text, gold = cipher(100, longest=5, words=12)
    for learn in (example.by_gradient, example.by_em):
        assert example.error_rate(learn(text, len(text), 3), list(map(pharaoh, gold))) < 5
    assert example.error_rate([[(0, 0), (1, 2), (2, 2)]], ["0-0 1-1 1?2"]) == pytest.approx(40)
