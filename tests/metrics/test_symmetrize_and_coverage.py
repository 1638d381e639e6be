"""Symmetrising links, and which of them an ITG can produce."""

from itertools import permutations

import enumeration as truth
import pytest

from itg_torch.metrics.coverage import Verdict, judge
from itg_torch.metrics.symmetrize import symmetrize


@pytest.mark.parametrize(
    ("method", "added"),
    [
        ("intersect", []),
        ("grow-diag", [(1, 2), (2, 2)]),
        ("grow-diag-final-and", [(1, 2), (2, 2), (5, 5)]),
        ("grow-diag-final", [(1, 2), (2, 2), (3, 7), (5, 5), (5, 6)]),
        ("union", [(0, 3), (1, 2), (2, 2), (3, 7), (5, 5), (5, 6)]),
    ],
)
def test_symmetrize_a_worked_example(method, added):
    shared = [(0, 0), (3, 3)]  # (1, 2) has a neighbour only after (2, 2) is in
    forward, backward = [(1, 2), (5, 5), (0, 3)], [(2, 2), (5, 6), (3, 7)]
    assert symmetrize(shared + forward, shared + backward, method) == sorted(shared + added)


def test_symmetrize_and_coverage_commands(itg, tmp_path):
    (tmp_path / "back").write_text("0-0 2-1\n\n")
    assert (
        itg(f"symmetrize - {tmp_path}/back --swap --method intersect", "1-2 1-1\n0-0\n").out
        == "1-2\n\n"
    )
    report = itg("coverage -", "0-0\n0-0 0-1\n0-1 1-3 2-0 3-2\n0-0\n\n").out
    assert [line.split()[-1] for line in report.splitlines()] == [
        "50.0%",
        "25.0%",
        "0.0%",
        "25.0%",
        "75.0%",
    ]


def test_coverage_agrees_with_the_forbidden_patterns():
    for order in permutations(range(5)):
        assert (judge(list(enumerate(order))) == Verdict.WORDS) == truth.separable(order)
    assert judge([(0, 0), (0, 5), (3, 6)]) == Verdict.PHRASES
    assert judge([(0, 0), (0, 2), (1, 1)]) == Verdict.GAP
