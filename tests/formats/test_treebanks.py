"""Penn-style trees and CoNLL-U."""

import numpy as np
import pytest

from itg_torch import Aligner, InputError
from itg_torch.formats.treebanks import read_trees

CONLLU = "# text\n1-2\tab\t_\t_\t_\t_\t_\n1\ta\t_\t_\t_\t_\t2\n"
CONLLU += "2\tb\t_\t_\t_\t_\t3\n3\tc\t_\t_\t_\t_\t0\n\n"


@pytest.mark.parametrize(
    "text",
    [
        "(S (NP (D a) (N b)) (V c))\n",
        "( (S\n  (NP a b (-NONE- *))\n  c))\n\n",
        "( ( a b ) c )",
        CONLLU,
    ],
)
def test_treebank_formats(tmp_path, text):
    (tmp_path / "trees").write_text(text)
    (tree,) = read_trees(tmp_path / "trees")
    assert (tree.words, {(s, t) for s, t in tree.spans if t - s > 1}) == (
        ["a", "b", "c"],
        {(0, 2), (0, 3)},
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(S a b c\n", "line 1: .* never closed"),
        ("(S a b c)\n)\n", "line 2: .* closes nothing"),
        ("(S a b)\n", "the tree has 2 words, but line 1 of the text has 3"),
        ("(S a b c)\n(S a)\n", "has 2 sentences but the text has 1"),
        ("", "ends after 0 sentences"),
        (CONLLU.replace("\t0\n", "\t1\n"), "do not form a tree"),
        (CONLLU.replace("\t0\n", "\t_\n"), "line 5"),
    ],
)
def test_bad_brackets_are_named(tmp_path, text, message):
    (tmp_path / "trees").write_text(text)
    with pytest.raises(InputError, match=message):
        Aligner.train([("a b c", "x")], source_brackets=tmp_path / "trees")


def test_real_treebanks(data):
    trees = read_trees(data / "syntax" / "ud" / "en_pud-ud-test.conllu")
    following = [head == word + 1 for tree in trees for word, head in enumerate(tree.heads, 1)]
    assert (len(trees), 100 * np.mean(following)) == (1000, pytest.approx(30.6, abs=0.1))


def test_conllu_gives_the_heads_of_words_alone(file):
    rows = ["1-2 du _", "1 de 3", "2 le 3", "2.1 gone _", "3 pain 0", "4 . 3"]
    lines = ["{}\t{}\t_\tX\t_\t_\t{}\t_\t_\t_\n".format(*row.split()) for row in rows]
    trees = read_trees(file("".join(["# newdoc\n# sent_id = 1\n", *lines, "\n"]) + CONLLU))
    assert [tree.heads for tree in trees] == [[3, 3, 0, 3], [2, 3, 0]]
