"""Spans, labels and tags, carried to the translation."""

import itertools
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from corpora import PAIRS
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array

from itg_torch import Aligner, Alignment, InputError
from itg_torch.align.projection.spans import ProjectionWeights, Projector

SOURCE, TARGET = "the black cat drinks cold milk .", "el gato negro bebe leche fría ."
LINKS = [(0, 0), (1, 2), (2, 1), (3, 3), (4, 5), (5, 4), (6, 6)]
PAIR = Alignment(SOURCE.split(), TARGET.split(), LINKS)


def test_spans_keep_their_order_their_labels_and_their_nesting():
    spans = [(4, 5), (0, 3, "NP"), (1, 2), (0, 7), (1, 2, "again")]
    assert PAIR.project(spans) == [(5, 6), (0, 3, "NP"), (2, 3), (0, 7), (2, 3, "again")]
    assert Alignment(["a", "b"], ["x"], [(0, 0)]).project([(1, 2)]) == [None]


def test_a_stray_link_does_not_stretch_a_span():
    links = [(k, k) for k in range(8)] + [(0, 7)]
    assert Alignment(list("abcdefgh"), list("stuvwxyz"), links).project([(0, 2)]) == [(0, 2)]


def test_posteriors_place_a_word_that_has_no_link():
    def projected(posterior):
        cells = np.array([0, 4]), np.array([1, posterior], np.float32)
        pair = Alignment(["a", "b"], ["x", "y", "z"], [(0, 0)], _cells=cells)
        return pair.project([(1, 2)]), pair.project("a <i>b</i>")

    assert projected(0.6) == ([(1, 2)], "x <i>y</i> z")
    assert projected(0.05) == ([None], "x <i>y</i> z")


def test_the_tree_decides_between_like_spans():
    posteriors, links = np.eye(2, 5)[:, [0, 2, 3, 4, 1]], [(0, 0), (0, 4), (1, 1), (1, 2), (1, 3)]
    posteriors[0, 4] = 1
    for leaf in (0, 4):
        projector = Projector(coo_array(posteriors), links, [(0, leaf), (1, 2)])
        assert projector.best((0, 1), np.ones(5, bool))[1] == (leaf, leaf + 1)


@pytest.mark.parametrize("seed", range(20))
def test_the_best_span_is_that_of_enumeration(seed):
    rng = np.random.default_rng(seed)
    mass, free = rng.random((4, 7)) ** 6, rng.random(7) < 0.8
    weights = ProjectionWeights(link=0, node=0)
    inside = mass[1:3].sum(0)
    gain = inside - weights.outside * (mass.sum(0) - inside) - weights.word
    spans = [
        (u, v)
        for u, v in itertools.combinations(range(8), 2)
        if free[u:v].all() and min(inside[u], inside[v - 1]) > weights.least
    ]
    wanted = max(spans, key=lambda span: gain[slice(*span)].sum(), default=None)
    assert Projector(coo_array(mass), [], [], weights).best((1, 3), free)[1] == wanted


@pytest.mark.parametrize(
    ("labels", "wanted"),
    [
        ("O B-A I-A O B-B B-B O", "O B-A I-A O B-B B-B O"),
        ("O I-A O O O I-B O", "O O B-A O B-B O O"),
        ("B-A I-A E-A O S-B O O", "B-A I-A E-A O O S-B O"),
        ("O B L O U O O", "O B L O O U O"),
    ],
)
def test_labels_keep_their_scheme(labels, wanted):
    assert PAIR.project(labels.split()) == wanted.split()


@pytest.mark.parametrize(
    ("tagged", "wanted"),
    [
        ('the <a x="a>b"><b>black</b> cat</a> drinks', 'el <a x="a>b">gato <b>negro</b></a> bebe'),
        ("the <b> black </b> cat drinks", "el gato <b>negro</b> bebe"),
        ("the <b>bl</b>ack cat drinks", "el gato <b>negro</b> bebe"),
        ("the black cat<br>drinks", "el gato negro<br> bebe"),
        ('<x id="1"/>the black cat <!-- c -->drinks', '<x id="1"/>el gato negro <!-- c -->bebe'),
        ("the <1>black</1> <2>cat</2></i> drinks", "el <2>gato</2> <1>negro</1></i> bebe"),
        ("the <b>black <i>cat</b> drinks</i>", "el <b>gato negro</b> <i>bebe</i>"),
    ],
)
def test_tags(tagged, wanted):
    assert PAIR.project(f"{tagged} cold milk .") == f"{wanted} leche fría ."


@st.composite
def marked_pairs(draw):
    n, m = draw(st.integers(1, 6)), draw(st.integers(0, 6))
    cells = list(itertools.product(range(n), range(m)))
    links = sorted(draw(st.sets(st.sampled_from(cells)))) if cells else []
    ends = st.lists(st.integers(0, n), min_size=2, max_size=2).map(sorted)
    spans = draw(st.lists(ends, max_size=6))
    return Alignment(["w"] * n, [f"t{j}" for j in range(m)], links), spans


@given(marked_pairs())
def test_any_tags_come_out_whole_and_well_nested(marked):
    pair, spans = marked
    places = [[] for _ in range(len(pair.source) + 1)]
    for number, (start, stop) in enumerate(spans):  # in any order, so that some cross
        places[start].append(f"<e{number}>")
        places[stop].append(f"</e{number}>")
    tagged = " w ".join(map("".join, places))
    result = pair.project(tagged)
    assert "".join(ElementTree.fromstring(f"<r>{result}</r>").itertext()) == " ".join(pair.target)
    assert sorted(re.findall("<.*?>", result)) == sorted(re.findall("<.*?>", tagged))


@given(marked_pairs())
def test_any_spans_come_out_nested_or_apart(marked):
    pair, spans = marked
    spans = [span for span in spans if span[0] < span[1]]
    found = [item for item in zip(spans, pair.project(spans), strict=True) if item[1]]
    for ((s, t), (u, v)), ((s2, t2), (u2, v2)) in itertools.permutations(found, 2):
        is_apart = v <= u2 or v2 <= u
        assert is_apart or u <= u2 < v2 <= v or u2 <= u < v <= v2
        assert is_apart or not (t <= s2 or t2 <= s)


def test_the_targets_text_stays_as_it_was():
    target = " ¡El  gato negro,\xa0&amp; más!\n"
    aligner = Aligner.train(PAIRS, tokenize=True)
    (result,) = aligner.align([("The black cat, and more!", target)])
    wanted = target.replace("negro", "<b>negro</b>")
    assert result.project("The <b>black</b> cat, and more!") == wanted


@pytest.mark.parametrize(
    ("annotation", "message"),
    [
        ([(2, 8)], "no span of the source's 7 tokens"),
        ([(2, 2)], "no span"),
        ([{0: 1, 1: 2}], "no span"),
        (["O"], "1 label for 7 tokens"),
        (["PER"] * 7, "not a label"),
        ("the <b>white</b> cat", "not the source"),
        ("<b/>" * 3000, "over 2,000 tags"),
    ],
    ids=range(7),
)
def test_what_does_not_fit_is_refused(annotation, message):
    with pytest.raises(InputError, match=message):
        PAIR.project(annotation)


def test_the_command(itg, file, model):
    text = f"{SOURCE} ||| {TARGET}\n\nthe cat ||| \n"
    command = f"project -i - --model {model}"
    spans = file('[[4, 5, "cold"], [0, 3]]\n\n[[0, 1]]\n')
    assert itg(f"{command} --spans {spans}", text).out == '[[5, 6, "cold"], [0, 3]]\n[]\n[null]\n'
    labels = file("O B-X O O O O O\n\nO B-X\n")
    assert itg(f"{command} --labels {labels}", text).out == "O O B-X O O O O\n\n\n"
    assert (
        "line 3: there are 2 labels"
        in itg(f"{command} --labels {labels}", f"{text[:-5]}s ||| x").err
    )
    assert "ends after 3 sentences" in itg(f"{command} --labels {labels}", text * 2).err
    tagged = "\n".join(f"{a.replace('black', '<b>black</b>')}\t{b}" for a, b in PAIRS)
    assert itg("project -i - --tags", tagged).out.split("\n")[2] == PAIR.project(
        SOURCE.replace("black", "<b>black</b>")
    )


def test_a_whole_document_is_projected_without_a_dense_matrix():
    words = [f"w{number}" for number in range(100_000)]
    links = [(i, i + 1) for i in range(len(words) - 1)]
    assert Alignment(words, words, links).project([(70, 73)]) == [(71, 74)]
