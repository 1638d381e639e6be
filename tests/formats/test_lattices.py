"""Lattices in PLF."""

import numpy as np
import pytest

from itg_torch import InputError
from itg_torch.formats.lattices import as_lattices, format_plf


def test_plf_keeps_odd_words():
    line = r"""((('don\'t',0.5,1),("a\\b",.25,1)),(('(,)',1e0,1),),)"""
    (lattice,) = as_lattices("written", map(format_plf, as_lattices("file", [line])))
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
