"""Spans and labels, carried to the translation."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from corpora import PAIRS
from hypothesis import given
from hypothesis import strategies as st

from itg_torch import Aligner, Alignment, InputError
from itg_torch.align.projection import choice
from itg_torch.formats.labels import SCHEMES, labelled_spans, labels_of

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
        pair = Alignment(["a", "b", "c"], ["x", "y", "z"], [(0, 0)], _cells=cells)
        return pair.project([(1, 2)]), pair.project("a <i>b</i> c")

    assert projected(0.6) == ([(1, 2)], "x <i>y</i> z")
    assert projected(0.05) == ([None], "x <i>y</i> z")


def test_the_tree_decides_between_like_spans():
    links = [(0, 0), (0, 4), (1, 1), (1, 2), (1, 3)]
    for leaf in (0, 4):
        in_tree = [link in ((0, leaf), (1, 2)) for link in links]
        pair = Alignment(["a", "b"], list("vwxyz"), links, _in_tree=in_tree)
        assert pair.project([(0, 1)]) == [(leaf, leaf + 1)]


def test_an_attached_article_is_left_out_of_a_name():
    links = [(0, 0), (1, 1), (1, 2)]
    pair = Alignment(["ask", "Parliament"], ["pregunta", "al", "Parlamento"], links)
    pair = replace(pair, _in_tree=[True, False, True])
    assert pair.project([(1, 2)]) == [(2, 3)]


def test_a_word_that_is_copied_needs_no_link():
    pair = Alignment("we saw Xanadu".split(), "Xanadu vimos".split(), [(1, 1)])
    assert pair.project([(2, 3)]) == [(0, 1)]


@pytest.mark.parametrize("seed", range(30))
def test_the_choice_of_spans_is_the_best_of_an_enumeration(seed):
    rng = np.random.default_rng(seed)
    parents = [int(rng.integers(-1, k)) for k in range(4)]
    runs = np.array(list(itertools.combinations(range(6), 2)))
    options = [
        choice.Options(runs[rng.permutation(len(runs))[:3]], -np.sort(7 * rng.random(3)))
        for _ in parents
    ]
    gains = [
        {None: 0} | {tuple(x): 8 + p for x, p in zip(spans.tolist(), logs, strict=True)}
        for spans, logs in options
    ]

    def nests(spans):
        words = [set(range(*span)) if span else set() for span in spans] + [set(range(6))]
        sisters = (
            x for x in itertools.combinations(range(4), 2) if len({parents[k] for k in x}) < 2
        )
        is_within = all(words[k] <= words[parent] for k, parent in enumerate(parents))
        return is_within and not any(words[a] & words[b] for a, b in sisters)

    allowed = filter(nests, itertools.product(*gains))
    best = max(allowed, key=lambda spans: sum(map(dict.get, gains, spans)))
    assert choice.choose(options, parents) == list(best)


@pytest.mark.parametrize(
    ("labels", "wanted"),
    [
        ("O B-A I-A O B-B B-B O", "O B-A I-A O B-B B-B O"),
        ("O I-A O O O I-B O", "O O I-A O I-B O O"),
        ("O I-A O I-A O O O", "O O I-A B-A O O O"),
        ("O I-A E-A O O E-B O", "O I-A E-A O E-B O O"),
        ("O E-A I-A O O I-B O", "O E-A I-A O I-B O O"),
        ("B-A I-A E-A O S-B O O", "B-A I-A E-A O O S-B O"),
        ("O B L O U O O", "O B L O O U O"),
    ],
)
def test_labels_keep_their_scheme(labels, wanted):
    assert PAIR.project(labels.split()) == wanted.split()


@pytest.mark.parametrize("scheme", SCHEMES)
@given(st.lists(st.tuples(st.integers(1, 3), st.sampled_from(["", "-A", "-B"])), max_size=6))
def test_every_scheme_reads_back_what_it_writes(scheme, runs):
    edges = np.cumsum([0, *(size for size, _ in runs)]).tolist()
    spans = [
        (*x, kind) for x, (_, kind) in zip(itertools.pairwise(edges), runs, strict=True) if kind
    ]
    read = labelled_spans(labels_of(spans, edges[-1], scheme))
    has_joint = any(a[1:] == (b[0], b[2]) for a, b in itertools.pairwise(spans))
    assert (read == spans) == (scheme != "IO" or not has_joint)


def test_a_scheme_can_be_named():
    labels = "O I-A O I-A O O O".split()
    assert PAIR.project(labels, scheme="IO") == "O O I-A I-A O O O".split()
    assert PAIR.project(labels, scheme="biluo") == "O O U-A U-A O O O".split()


def test_spans_of_characters():
    source, target = "The  black cat: {n}!", "¡El gato-negro: {n}!"
    (pair,) = Aligner.train(PAIRS).align([(source, target)], tokenize=True)
    pair = replace(pair, links=[(0, 1), (1, 2), (2, 2)], _cells=None, _in_tree=[])
    spans = [(5, 14, "PET"), {"start": 17, "end": 18, "text": "n", "id": 7}, (3, 5)]
    assert pair.project(spans, characters=True) == [
        (4, 14, "PET"),
        {"start": 16, "end": 19, "text": "{n}", "id": 7},
        None,
    ]


@pytest.mark.parametrize(
    ("annotation", "options"),
    [
        ([(0, 1)], {"scheme": "IO"}),
        (["O"] * 7, {"scheme": "XYZ"}),
        (["O"] * 7, {"characters": True}),
        (SOURCE, {"characters": True}),
        ([(0, 99)], {"characters": True}),
    ],
)
def test_an_option_that_does_not_apply_is_refused(annotation, options):
    with pytest.raises(InputError, match=r"scheme|character"):
        PAIR.project(annotation, **options)


@st.composite
def marked_pairs(draw):
    n, m = draw(st.integers(1, 6)), draw(st.integers(0, 6))
    cells = list(itertools.product(range(n), range(m)))
    links = sorted(draw(st.sets(st.sampled_from(cells)))) if cells else []
    ends = st.lists(st.integers(0, n), min_size=2, max_size=2).map(sorted)
    spans = draw(st.lists(ends, max_size=6))
    return Alignment(["w"] * n, [f"t{j}" for j in range(m)], links), spans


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


def test_a_whole_document_is_projected_without_a_dense_matrix():
    words = [f"w{number}" for number in range(100_000)]
    links = [(i, i + 1) for i in range(len(words) - 1)]
    assert Alignment(words, words, links).project([(70, 73)]) == [(71, 74)]
