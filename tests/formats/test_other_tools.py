"""Files as GIZA++, fast_align, KenLM, cdec and the treebanks have them. Model-written inputs."""

import json
import math

import numpy as np
import pytest

from itg_torch import InputError
from itg_torch.corpus.files import read_joint
from itg_torch.corpus.text import number_sentences
from itg_torch.formats import arpa
from itg_torch.formats.chunks import read_chunked
from itg_torch.formats.lattices import Lattice, as_lattices, plf_lines
from itg_torch.formats.links import read_links
from itg_torch.formats.treebanks import read_trees
from itg_torch.translate.lm.model import LanguageModel


def links_in(path):
    return [sorted(pair.sure) for pair in read_links(path)]


def test_the_parts_of_a_threaded_giza_run(file):
    def parts(*numbers):
        return file(
            "".join(f"# Sentence pair ({n}) x\nt\nNULL ({{ }}) s ({{ {n} }})\n" for n in numbers)
        )

    assert links_in(parts(2, 4, 1, 3)) == [[(0, j)] for j in range(4)]
    with pytest.raises(InputError, match=r"line 4: .*number 3, but there is no number 2"):
        links_in(parts(1, 3))
    with pytest.raises(InputError, match="line 7: pair number 1 comes twice"):
        links_in(parts(1, 2, 1))


@pytest.mark.parametrize(
    "text",
    [
        " ||| -11\n0-1 1-0 ||| -7.5e-01\n",
        "a ||| x |||  ||| -inf\na b ||| y x ||| 0-1 1-0 ||| -3\n",
        "source\ttarget\tlinks\na\tx\t\na b\ty x\t0-1 1-0\n",
    ],
)
def test_links_beside_scores_or_under_a_header(file, text):
    assert links_in(file(text)) == [[], [(0, 1), (1, 0)]]


def test_text_beside_links_and_a_score(file):
    assert list(read_joint(file("a ||| x ||| 0-0 ||| -3.5\n"))) == [("a", "x")]


BOTH = """\\data\\
ngram 1=5
ngram 2=3

\\1-grams:
-2\t<unk>\t-0.3
-99\t<s>\t-0.1
-1\t</s>
-3\t<UNK>\t-0.4
-1\ta\t-0.2

\\2-grams:
-0.5\ta <UNK>
-0.7\ta <unk>
-0.6\t<UNK> a

\\end\\
"""


def test_the_unknown_word_in_both_cases_scores_as_in_kenlm(file):
    kenlm = pytest.importorskip("kenlm")
    lines = ["new", "a new a", "<UNK> new"]
    ours = LanguageModel(arpa.read(file(BOTH))).score(number_sentences(map(str.split, lines)))
    assert ours == pytest.approx(list(map(kenlm.Model(str(file(BOTH))).score, lines)))
    with pytest.raises(InputError, match="listed twice"):
        arpa.read(file(BOTH.replace("-3\t<UNK>", "-3\t<unk>")))


@pytest.mark.parametrize("kind", ["iARPA", "qARPA 2 256 256"])
def test_irstlms_other_forms_are_refused(file, kind):
    with pytest.raises(InputError, match=f"line 2: .*{kind[:5]}.*compile-lm"):
        arpa.read(file(f"\n{kind}\n{BOTH}"))


def test_a_word_with_a_space_takes_the_head_of_its_top_token(itg, file):
    def conllu(name, *words):
        rows = (f"{n}\t{w}\t_\tX\t_\t_\t{h}\t_\t_\t_\n" for n, (w, h) in enumerate(words, 1))
        return file("".join(rows), name)

    gold = conllu("gold", ("about", 2), ("12 500", 3), ("cats", 0), (".", 3))
    for heads, wanted in (((2, 3, 4, 0, 4), 100), ((3, 4, 2, 0, 4), 100), ((4, 1, 2, 0, 4), 50)):
        found = conllu("found", *zip(["about", "12", "500", "cats", "."], heads, strict=True))
        assert json.loads(itg(f"evaluate {found} {gold} --json").out)["uas"] == wanted


@pytest.mark.parametrize("mark", ["-DOCSTART- -X- -X- O\n\n", "-DOCSTART-\n", "-DOCSTART- O\n\n"])
def test_document_marks(file, mark):
    assert read_chunked(file(f"{mark}a DT B-NP O\n\n" * 2)) == [["a"]] * 2


@pytest.mark.parametrize("tree", ["( (S (DT a) (NN cat)))\n", "( (S (DT a)\n  (NN cat)))\n\n"])
def test_the_banners_of_joined_treebank_files(file, tree):
    path = file(f"*x*x*x*x*\n*x*  Copyright (C) :-)  *x*\n*x*x*x*x*\n\n{tree}" * 2)
    assert [t.words for t in read_trees(path)] == read_chunked(path) == [["a", "cat"]] * 2


@pytest.mark.parametrize("arc", ["('a',{'x':0.5},1)", "('a=',0.5,x=1,1)"])
def test_named_features_on_an_arc_are_refused(arc):
    with pytest.raises(ValueError, match="named features"):
        next(as_lattices("file", [f"(({arc},),)"]))


def test_the_scale_of_a_lattice_never_changes_in_silence(caplog):
    def read(*rows):
        lines = [f"((('a',{a},1),('b',{b},1),),)" for a, b in rows]
        return np.array([lattice.scores[:, 0] for lattice in as_lattices("file", lines)])

    assert read((0, -1), (0, 2e-7), (0, 0)) == pytest.approx(
        np.array([[0, -1], [0, 0], [0, 0]]), abs=1e-6
    )
    assert read((1, 0.5), (0, 1))[:, 1] == pytest.approx([math.log(0.5), 0])
    assert not caplog.text
    read((0, -1), (0.5, 0.5), (1, 1))
    assert ["line 2: its scores are read as probabilities" in m for m in caplog.messages] == [True]


def test_what_moses_needs_of_written_lattices_is_said(caplog):
    def leap(size):
        line = f"((('a',1,{size}),('b',1,1),)," + "(('b',1,1),)," * (size - 1) + ")"
        return next(as_lattices("file", [line]))

    list(plf_lines([leap(20), Lattice.of_sentence("a" * 30)]))

    assert not caplog.text
    list(plf_lines([leap(25), Lattice.of_sentence([]), Lattice.of_sentence(["a|b"]), leap(22)]))
    for said in ("-max-phrase-length 25", "line 2 is empty", "line 3 has '|'"):
        assert said in caplog.text


def test_the_advised_phrase_length_covers_seven_words(caplog):
    nodes = "".join(f"(('a',1,1),('b',1,{min(4, 40 - node)}),)," for node in range(40))
    list(plf_lines(as_lattices("file", [f"({nodes})"])))
    assert "-max-phrase-length 28" in caplog.text
