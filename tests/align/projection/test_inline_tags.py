"""Inline tags, carried to the translation without harm to it or to them."""

import itertools
import re
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from itg_torch import Alignment
from itg_torch.corpus.tokens import tokenize
from itg_torch.formats.markup import marked_line

SOURCE, TARGET = "the black cat drinks cold milk .", "el gato negro bebe leche fría ."
PAIR = Alignment(
    SOURCE.split(), TARGET.split(), [(0, 0), (1, 2), (2, 1), (3, 3), (4, 5), (5, 4), (6, 6)]
)


def projected(tagged, target, links):
    """The links are between the tokens of the two texts, as a Pharaoh line."""
    source = marked_line(tagged).plain.text
    links = sorted(tuple(map(int, link.split("-"))) for link in links.split())
    return Alignment(tokenize(source), tokenize(target), links, _given=(source, target)).project(
        tagged
    )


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


@pytest.mark.parametrize(
    "markup",
    [
        "<!-- a <i>b</i> < c -->",
        "<?pi a > b?>",
        '<ph x="1">&lt;img alt="<sub>a <ph>b</ph></sub>"&gt;</ph>',
        "<ph>{0}</ph>",
        "<SCRIPT>if (a<b && c>'</i>') go();</SCRIPT>",
        "<style>p > b { color: red }</style>",
        '<x equiv-text="<b>"/>',
    ],
)
def test_what_is_no_text_is_carried_in_one_piece(markup):
    assert PAIR.project(SOURCE.replace("drinks", f"{markup}drinks")) == TARGET.replace(
        "bebe", f"{markup}bebe"
    )


@pytest.mark.parametrize(
    ("opening", "closing"),
    [
        ('<bx id="1" rid="r"/>', '<ex id="2" rid="r"/>'),
        ('<bx id="1"/>', '<ex id="2"/>'),
        ('<sc id="1"/>', '<ec startRef="1"/>'),
        ('<sm id="1"/>', '<em startRef="1"/>'),
        ('<bpt i="1">{\\b </bpt>', '<ept i="1">}</ept>'),
        ('<a title="1 < 2">', "</a>"),
        ("<ph>", "</ph>"),  # DITA's, which holds words
    ],
)
def test_paired_codes_move_together(opening, closing):
    found = PAIR.project(SOURCE.replace("cat", f"{opening}cat{closing}"))
    assert found == TARGET.replace("gato", f"{opening}gato{closing}")


WHOLE = """&amp; &#x26; {name} {0:N2} {{count}} ${x} %s %1$s %(n)d %.2f %USER% $HOME a.b@c.org
    https://a.org/b_(c)?d=1&amp;e=ñ#f www.a.org/東京""".split()


@pytest.mark.parametrize("whole", [*WHOLE, "{First name}", "{{ a.b }}", "caf&eacute;s"])
def test_no_tag_cuts_a_reference_a_placeholder_or_an_address(whole):
    for token in range(1, 1 + len(tokenize(whole))):
        found = projected("a <b>b</b><x/> c", f"x {whole}.", f"0-0 1-{token}")
        assert found.replace("<x/>", "") == f"x <b>{whole}</b>."
        assert whole in found


@pytest.mark.parametrize(
    ("tagged", "target", "links", "wanted"),
    [
        ("<b>%1$s</b> %2$s", "%2$s %1$s", "0-0 1-1 2-2 3-3", "%2$s <b>%1$s</b>"),
        ("<b>Acme</b> accounts", "Acme-Konten", "0-0 1-0", "<b>Acme</b>-Konten"),
        ("open <b>Acme</b>", "Acme를 여세요", "0-1 1-0", "<b>Acme</b>를 여세요"),
        ("<b>cat</b> <i>food</i>", "Katzenfutter", "0-0 1-0", "<[bi]><[bi]>Katzenfutter</.></.>"),
        ("hit <b>Save</b>", "「保存」を押す", "0-5 1-1", "<b>「保存」</b>を押す"),
        ('hit "<b>Save</b>"', "「保存」を押す", "0-5 2-1", "「<b>保存</b>」を押す"),
        (
            "hit <b>Save all</b>",
            "“Alles sichern” klicken",
            "0-4 1-2",
            "“<b>Alles sichern</b>” klicken",
        ),
        ("<i>a</i> <b>b c</b>", "x y z", "0-1 1-0 2-2", "<b>x <i>y</i> z</b>"),
        (
            "<a>a</a> <a>b c</a>",
            "x y z",
            "0-1 1-0 2-2",
            "(<a>x</a> <a>y</a> z|x <a>y</a> <a>z</a>)",
        ),
        ("<dt>a</dt><dd>b</dd>", "y x", "0-1 1-0", "<dd>y</dd> <dt>x</dt>"),
    ],
)
def test_the_text_tells_where_a_tag_ends(tagged, target, links, wanted):
    wanted = wanted.replace("$", r"\$")
    assert re.fullmatch(wanted, projected(tagged, target, links))


def test_a_target_gets_only_the_tags_that_it_lacks():
    tagged = '<a href="en">a</a> <b>b</b>'
    whole = '<b>y</b> <a href="es">x</a>'
    assert projected(tagged, whole, "") == whole
    assert projected(tagged, 'y <a href="es">x</a>', "1-0") == whole


@pytest.mark.parametrize(
    "start", ["<!--", "<?", "<script>", "<a b='", '<a ="<a x" ', "<ph>", "{", "a."]
)
def test_what_never_ends_is_read_through(start):
    """A scan from each start to the end of the line would take hours."""
    target = start * (1500 if start.endswith(">") else 30_000)
    assert projected("<b>a</b>", target, "0-0").replace("<b>", "").replace("</b>", "") == target


@st.composite
def with_elements(draw, words, kinds):
    """Put elements round some words. Codes may overlap each other, and the rest are nested."""
    places = [[] for _ in range(len(words) + 1)]
    ends = st.lists(st.integers(0, len(words)), min_size=2, max_size=2).map(sorted)
    nested = []
    for number, (start, stop) in enumerate(
        sorted(draw(st.lists(ends, max_size=5)), key=lambda x: -x[1])
    ):
        opening, closing = (x.replace("N", str(number)) for x in draw(st.sampled_from(kinds)))
        if closing.startswith("</"):
            if any(stop > s > start or (stop > s >= start and t < stop) for s, t in nested):
                continue
            nested.append((start, stop))
        if start == stop:
            places[start].append((1, 0, opening + closing))
        else:
            places[start].append((2, number, opening))
            places[stop].append((0, -number, closing))
    tags = ["".join(tag for *_, tag in sorted(place)) for place in places]
    return " ".join(tag + word for tag, word in zip(tags, [*words, ""], strict=True))


CARRIED = [
    ("<gN>", "</gN>"),
    ('<bx id="N"/>', '<ex id="N"/>'),
    ('<ph id="N">&lt;br&gt;</ph>', ""),
    ("<!-- N < -->", ""),
]
WORDS = [
    "w",
    "Word",
    "a-b",
    "(",
    ")",
    "「",
    "」",
    "語",
    "。",
    "&amp;",
    "{n}",
    "%1$s",
    "http://a.b/c",
]


@settings(max_examples=300)
@given(st.data())
def test_whatever_the_links_the_markup_is_whole(data):
    source, words = (data.draw(st.lists(st.sampled_from(WORDS), max_size=6)) for _ in range(2))
    tagged = data.draw(with_elements(source, CARRIED))
    target = data.draw(with_elements(words, [("<ownN>", "</ownN>")]))
    sizes = len(tokenize(marked_line(tagged).plain.text)), len(tokenize(target))
    cells = [f"{i}-{j}" for i, j in itertools.product(*map(range, sizes))]
    links = data.draw(st.sets(st.sampled_from(cells))) if cells else []
    found = projected(tagged, target, " ".join(links))

    ElementTree.fromstring(f"<r>{found}</r>")
    carried = re.compile(r"</?g\d>|<[be]x .*?>|<ph.*?</ph>|<!--.*?-->")
    assert sorted(carried.findall(found)) == sorted(carried.findall(tagged))
    assert carried.sub("", found) == target
    assert all(found.count(word) >= words.count(word) for word in WORDS[-4:])
    for number in re.findall(r'<bx id="(\d)', found):
        assert found.index(f'<bx id="{number}') < found.index(f'<ex id="{number}')


@settings(max_examples=200)
@given(st.data())
def test_an_element_whose_word_has_a_link_is_never_empty(data):
    n, m = data.draw(st.integers(1, 5)), data.draw(st.integers(1, 5))
    tagged = data.draw(with_elements([f"s{i}" for i in range(n)], CARRIED[:1]))
    links = data.draw(st.sets(st.tuples(st.integers(0, n - 1), st.integers(0, m - 1))))
    target = " ".join(f"t{j}" for j in range(m))
    found = projected(tagged, target, " ".join(f"{i}-{j}" for i, j in links))
    before, after = (ElementTree.fromstring(f"<r>{text}</r>") for text in (tagged, found))
    for element in before.iterfind(".//*"):
        if any(f"s{i}" in "".join(element.itertext()) for i, _ in links):
            assert "".join(after.find(f".//{element.tag}").itertext())
