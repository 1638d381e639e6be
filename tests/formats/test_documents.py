"""XLIFF, TMX and PO as parallel text, with the faults that real ones have."""

import pytest

from itg_torch import InputError
from itg_torch.corpus.files import read_joint


def xliff(unit):
    return f"<xliff><file><body><trans-unit>{unit}</trans-unit></body></file></xliff>"


def segments(*texts):
    """Each text may start with its `mid` and a colon."""
    parts = (text.rpartition(":") for text in texts)
    named = ((f' mid="{mid}"' if mid else "", text) for mid, _, text in parts)
    return " ".join(f'<mrk mtype="seg"{mid}>{text}</mrk>' for mid, text in named)


@pytest.mark.parametrize(
    ("sources", "target", "wanted"),
    [
        (["1:a", "2:b"], "", [("a", ""), ("b", "")]),
        (["1:a", "2:b"], segments("1:", "2:"), [("a", ""), ("b", "")]),
        (["1:a", "2:b"], segments("2:y"), [("a", ""), ("b", "y")]),
        (["1:<x/>", "2:b"], segments("1:<x/>", "2:y"), [("", ""), ("b", "y")]),
        (["a", "b"], segments("x", "y"), [("a", "x"), ("b", "y")]),
        (["1:a", "1:b"], segments("1:x", "1:y"), [("a", "x"), ("b", "y")]),
        (["1:a", "2:b"], segments("x", "y"), [("a", "x"), ("b", "y")]),
        (["1:a"], segments("1:x", "2:y"), [("whole", "x y")]),
        (["a", "b"], segments("x"), [("whole", "x")]),
        (["1:a", "2:b"], "x y", [("whole", "x y")]),
    ],
)
def test_no_segment_vanishes_or_merges(file, sources, target, wanted):
    source = f"<source>whole</source><seg-source>{segments(*sources)}</seg-source>"
    assert list(read_joint(file(xliff(f"{source}<target>{target}</target>")))) == wanted


@pytest.mark.parametrize(
    ("code", "wanted"),
    [
        ("<ph>\n</ph>", "a b"),
        ('<x equiv-text="&#9;"/>', "a b"),
        ("<ph>&lt;w:tab/&gt;</ph>", "a b"),
        ("<ept>&lt;/li></ept><bpt>&lt;li></bpt>", "a  b"),
        ("<ph><![CDATA[<br>]]></ph>", "a b"),
        ('<cp hex="000B"/>', "a b"),
        ("\x0b", "a b"),
        ("&#x1F;", "a b"),
        ("&#55357;", "a b"),
        ("<ph>&lt;bold></ph>", "ab"),
        ("<!-- c --><?d?>", "ab"),
        ('<mrk mtype="x-sdl-deleted">c<g>d</g></mrk>', "ab"),
        ("<del>c</del><ins>&#233;</ins>", "aéb"),
    ],
)
def test_what_parts_words_and_what_is_no_text(file, code, wanted):
    assert list(read_joint(file(xliff(f"<source>a{code}b</source>")))) == [(wanted, "")]


def test_original_data_belongs_to_its_unit(file):
    segment = '<segment><source>a<ph dataRef="d"/>b</source></segment>'
    units = (
        f'<unit><originalData><data id="d">{data}</data></originalData>{segment}</unit>'
        for data in ("&lt;br/>", "%s")
    )
    document = f"<xliff><file>{''.join(units)}</file></xliff>"
    assert list(read_joint(file(document))) == [("a b", ""), ("ab", "")]


@pytest.mark.parametrize("header", ["*all*", "es"])
def test_the_first_unit_may_name_the_source_language(file, header):
    sides = '<tuv lang="es"><seg>x</seg></tuv><tuv lang="en"><seg>a</seg></tuv>'
    units = f'<tu srclang="en">{sides}</tu><tu>{sides}</tu>'
    assert (
        list(read_joint(file(f'<tmx><header srclang="{header}"/>{units}</tmx>')))
        == [("a", "x")] * 2
    )


CATALOGUE = r"""msgid ""
msgstr "Language: ru\n"
"Content-Type: text/plain; charset=KOI8-R\n"
msgctxt "c"
msgid "a \"b\"\n"
  "c\\n"
msgstr "дом\x21"
#| msgid "old"
msgid "d"
msgid_plural "e"
msgstr[0] "x"
msgstr[1] "y"
msgstr[2] ""
#~ msgid "f"
#~ msgstr "z"
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_catalogue(file, newline):
    path = file(CATALOGUE.replace("\n", newline).encode("koi8-r"))
    pairs = [('a "b" c\\n', "дом!"), ("d", "x"), ("e", "y"), ("e", "")]
    assert list(read_joint(path)) == list(read_joint(path, columns=("en", "Russian"))) == pairs
    assert list(read_joint(path, columns=("msgstr", "msgid"))) == [x[::-1] for x in pairs]
    with pytest.raises(InputError, match="do not fit --columns"):
        list(read_joint(path, columns=("en", "de")))
